//! Deleting an app.

use torpor_runtime::RunFilter;

use super::scene::{DATA, NAME, Scene, TOOL_FILE};
use super::search::{self, assert_has, assert_lacks, backup};
use super::{compacted, is_embedded, verified_audit, with_action};
use crate::runs::list;
use crate::support::*;

/// A text among the data of the counter example's component.
const IN_COMPONENT: &str = "increment-later";

fn counter(app: &str) -> Bundle {
    Bundle::new(app, "").component("build/app.wasm", component("examples/counter"))
}

/// A deletion removes its app's compiled code, which other tests need.
async fn copy_of_code_cache() -> tempfile::TempDir {
    drop(start("").await);
    let copy = tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap();
    for file in code_cache().read_dir().unwrap().flatten() {
        // A file that another test is writing may be gone by now.
        let _ = std::fs::hard_link(file.path(), copy.path().join(file.file_name()));
    }
    copy
}

#[tokio::test]
async fn deleted_app_leaves_only_its_audit_chain_and_its_name_deploys_as_a_new_app() {
    let scene = Scene::new().await;
    let dir = tempfile::tempdir().unwrap();
    let cache = copy_of_code_cache().await;
    let settings = builder().code_cache(cache.path());
    let runtime = TestRuntime::start_in(settings, dir.path()).await.unwrap();
    scene.deploy(&runtime).await;
    let token = scene.play(&runtime, NAME, DATA).await;
    // The keys of these apps begin or end as the probe's do.
    let neighbours = ["probe2", "aprobe"];
    for neighbour in neighbours {
        runtime.deploy(counter(neighbour)).await.unwrap();
        let actor = runtime.actor(neighbour, "counter", "a");
        actor.ok("increment-later", json!({"ms": 60_000})).await;
    }

    let app = runtime.app("probe");
    let head = app.audit_head().await.unwrap();
    app.halt("counter").await.unwrap();
    app.delete().await.unwrap();
    let gone = [NAME, DATA, TOOL_FILE, "friend", "[models.main]"];
    assert_lacks(&backup(&runtime).await, &gone);
    assert_error(&app.info().unwrap_err(), "not_found", &[]);
    assert_error(&app.delete().await.unwrap_err(), "not_found", &[]);
    let audit = verified_audit(&app).await;
    assert_lacks(json!(audit).to_string().as_bytes(), &gone);
    assert_eq!(audit[head.seq as usize - 1]["hash"], head.hash);
    assert_eq!(with_action(&audit, "app.delete").len(), 1);

    runtime.advance(48 * HOUR).await;
    assert_lacks(&backup(&runtime).await, &gone);
    for neighbour in neighbours {
        let actor = runtime.actor(neighbour, "counter", "a");
        assert_eq!(actor.fields().await["count"], 1);
    }

    assert_eq!(runtime.deploy(counter("probe")).await.unwrap().version, 1);
    assert_eq!(
        runtime
            .probe("counter", "tally")
            .ok("increment", json!({}))
            .await,
        1
    );
    assert_eq!(
        app.actors(None, &Paging::default())
            .await
            .unwrap()
            .items
            .len(),
        1
    );
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 0);
    assert_eq!(app.secrets().await.unwrap().len(), 0);
    assert_eq!(app.settings().await.unwrap(), Default::default());
    assert_eq!(app.spending().await.unwrap().active_runs, 0);
    let client = Client::of(&runtime).await;
    let request = client.http.get(format!("{}/v1/apps/probe", client.url));
    assert_eq!(
        Client::answer(request.bearer_auth(token)).await.unwrap().0,
        401
    );
    assert_eq!(
        with_action(&verified_audit(&app).await, "app.deploy").len(),
        2
    );
    if is_embedded() {
        assert_lacks(&compacted(&runtime, dir.path()).await, &gone);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn deletion_survives_a_kill_and_takes_the_compiled_code_and_the_tickets_along() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    let cache = dir.path().join("cache");
    let serve = || Server::spawn(Server::command(&data, &[]).env("TORPOR_CODE_CACHE", &cache));
    let example = built("examples/counter");
    let deploy = |server: &Server| {
        let deploy = ["deploy", "--no-build", example.to_str().unwrap()];
        tokio::task::block_in_place(|| server.cli(&deploy)).unwrap();
    };
    let actor = format!("counter/actors/counter/{NAME}");
    let increment = format!("{actor}/call/increment");

    let server = serve();
    deploy(&server);
    server.ok("POST", &increment, Value::Null).await;
    let ticket = server
        .ok("POST", &format!("{actor}/tickets"), json!({}))
        .await;
    let status_with_ticket = async |server: &Server| {
        let ticket = ticket["ticket"].as_str().unwrap();
        let url = format!("{}/v1/apps/{actor}/streams/1?ticket={ticket}", server.url);
        Client::answer(server.http.get(url)).await.unwrap().0
    };
    assert_eq!(status_with_ticket(&server).await, 404);
    assert_has(&search::folder(&cache), &[IN_COMPONENT]);
    let deletion = tokio::spawn(Client::answer(server.request("DELETE", "counter")));
    eventually("the app is gone for callers", async || {
        server.get("counter").await.0 == 404
    })
    .await;
    drop(server);
    drop(deletion.await);

    let server = serve();
    assert_eq!(server.post(&increment, "").await.0, 404);
    eventually("the deletion is on record", async || {
        let (_, audit) = server.get("counter/audit?reverse=true").await;
        audit["items"][0]["action"] == "app.delete"
    })
    .await;
    assert_lacks(&search::folder(&cache), &[IN_COMPONENT]);
    eventually("its fence is down", async || {
        server.post("counter/components", "x").await.0 == 200
    })
    .await;
    deploy(&server);
    assert_eq!(server.ok("POST", &increment, Value::Null).await, 1);
    assert_eq!(status_with_ticket(&server).await, 401);
}
