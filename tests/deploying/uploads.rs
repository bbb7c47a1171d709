//! Uploaded components and blobs: what is kept, reclaimed and repaired.

use futures_util::TryStreamExt;

use super::*;

const MIB: usize = 1 << 20;

/// The size of the store's contents, once due work is done.
async fn stored_bytes(runtime: &TestRuntime) -> usize {
    runtime.settle().await;
    runtime
        .backup()
        .try_fold(0, |total, part| async move { Ok(total + part.len()) })
        .await
        .unwrap()
}

fn random_bytes(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    bytes
}

async fn upload(client: &Client, bytes: Vec<u8>) -> Value {
    Client::answer(client.request("POST", "shop/components").body(bytes))
        .await
        .unwrap()
        .1["digest"]
        .take()
}

#[tokio::test]
async fn refused_deployment_leaves_nothing_in_the_store() {
    let runtime = TestRuntime::start_with(builder()).await.unwrap();
    let empty = stored_bytes(&runtime).await;
    let noise = Bundle::new("noise", "").component("build/app.wasm", random_bytes(8 * MIB));
    assert_eq!(
        runtime.deploy(noise).await.unwrap_err().code(),
        "invalid_component"
    );
    let error = runtime
        .deploy(shop("[actors.none]", &[]))
        .await
        .unwrap_err();
    assert_eq!(error.code(), "invalid_manifest");

    let client = Client::of(&runtime).await;
    let digest = upload(&client, random_bytes(2 * MIB)).await;
    let release = json!({"manifest": "not TOML", "components": {"build/app.wasm": digest}});
    assert_eq!(client.post("shop/versions", release).await.0, 400);
    assert_eq!(stored_bytes(&runtime).await, empty);
}

#[tokio::test]
async fn upload_that_no_version_follows_goes_and_one_that_a_version_has_stays() {
    let mut runtime = start_with(builder(), shop("", &[])).await;
    runtime
        .deploy(shop("[actors.none]", &[]))
        .await
        .unwrap_err();
    upload(&Client::of(&runtime).await, random_bytes(3 * MIB)).await;
    let with_upload = stored_bytes(&runtime).await;

    runtime.advance(2 * HOUR).await;
    assert!(stored_bytes(&runtime).await <= with_upload - 3 * MIB);
    runtime.restart().await.unwrap();
    assert_eq!(
        add(&runtime.actor("shop", "draft-cart", "a"), "tea").await,
        json!(["tea"])
    );
}

/// Cuts the storing of an artifact off after some of its chunks, and restarts.
async fn crash_while_storing(runtime: &mut TestRuntime, content: &[u8]) {
    let before = stored_bytes(runtime).await;
    eventually("a chunk is stored", async || {
        let stalled = runtime.hold_commits().await;
        let app = runtime.app("shop");
        tokio::time::timeout(SECOND / 10, app.put_artifact(content.to_vec()))
            .await
            .unwrap_err();
        drop(stalled);
        stored_bytes(runtime).await > before + MIB
    })
    .await;
    runtime.restart().await.unwrap();
}

#[tokio::test]
async fn chunks_of_a_blob_that_a_crash_cut_off_are_reclaimed_or_completed() {
    let mut runtime = start_with(builder(), shop("", &[])).await;
    let content = random_bytes(6 * MIB + 5);
    let before = stored_bytes(&runtime).await;
    crash_while_storing(&mut runtime, &content).await;
    runtime.advance(2 * HOUR).await;
    assert!(stored_bytes(&runtime).await < before + MIB / 100);

    crash_while_storing(&mut runtime, &content).await;
    let digest = runtime
        .app("shop")
        .put_artifact(content.clone())
        .await
        .unwrap();
    runtime.advance(2 * HOUR).await;
    assert!(runtime.app("shop").artifact(&digest).await.unwrap() == content);
}

#[tokio::test]
async fn deploying_a_component_again_mends_its_damaged_copy() {
    let data = tempfile::tempdir().unwrap();
    let open = async || {
        TestRuntime::start_in(TestRuntime::builder().code_cache(code_cache()), data.path())
            .await
            .unwrap()
    };
    let runtime = open().await;
    runtime.deploy(shop("", &[])).await.unwrap();
    runtime.shutdown(SECOND).await.unwrap();
    let mut folders = vec![data.path().join("store/values")];
    while let Some(folder) = folders.pop() {
        for path in std::fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            if path.is_dir() {
                folders.push(path);
                continue;
            }
            let mut bytes = std::fs::read(&path).unwrap();
            bytes[1000] ^= 1;
            std::fs::write(path, bytes).unwrap();
        }
    }

    let mut runtime = open().await;
    assert_error(
        &runtime.app("shop").info().unwrap_err(),
        "unavailable",
        &["deploy it again"],
    );
    runtime.deploy(shop("", &[])).await.unwrap();
    runtime.restart().await.unwrap();
    assert_eq!(
        add(&runtime.actor("shop", "draft-cart", "a"), "tea").await,
        json!(["tea"])
    );
}
