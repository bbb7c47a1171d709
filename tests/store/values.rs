//! Damage to the files of large values.

use super::*;

/// A text that is long enough for a file of its own, and by which that file can be found.
fn large(mark: &str) -> String {
    mark.repeat(20_000 / mark.len())
}

fn file_with(folder: &TestFolder, content: &[u8]) -> PathBuf {
    let has_content = |path: &PathBuf| {
        std::fs::read(path)
            .unwrap()
            .windows(content.len())
            .any(|part| part == content)
    };
    files_under(&folder.path("data/store/values"))
        .into_iter()
        .find(has_content)
        .unwrap()
}

/// A store in which each actor has the keys `good` and `bad`. The file of `bad` is missing for the
/// first actor, and corrupted for the others.
async fn with_damaged_values(actors: &[&str]) -> TestFolder {
    let folder = TestFolder::new();
    let server = folder.start_with_probe();
    for actor in actors {
        let entries =
            json!({"entries": {"bad": large(&format!("<{actor}>")), "good": large("good")}});
        server
            .ok(
                "POST",
                &format!("probe/actors/store/{actor}/call/put"),
                entries,
            )
            .await;
    }
    stop(server).await;
    std::fs::remove_file(file_with(&folder, format!("<{}>", actors[0]).as_bytes())).unwrap();
    for actor in &actors[1..] {
        change_file(
            &file_with(&folder, format!("<{actor}>").as_bytes()),
            |bytes| bytes[100] ^= 1,
        );
    }
    folder
}

#[tokio::test]
async fn damaged_value_is_named_and_can_be_overwritten_or_deleted_alone_or_with_its_actor() {
    let actors = ["missing", "overwritten", "deleted", "erased"];
    let folder = with_damaged_values(&actors).await;
    let server = folder.start();
    let call = async |actor: &str, method: &str, arguments: Value| {
        server
            .post(
                &format!("probe/actors/store/{actor}/call/{method}"),
                arguments,
            )
            .await
    };
    for actor in actors {
        let location = format!("the storage key \"bad\" of actor probe/store/{actor}");
        for (method, arguments) in [("get", json!({"keys": ["bad"]})), ("list", json!({}))] {
            let (_, problem) = call(actor, method, arguments).await;
            assert_eq!(problem["code"], "store_damaged");
            assert_has(problem["detail"].as_str().unwrap(), &[&location]);
        }
        assert_has(&folder.log(), &[&location]);
        assert_eq!(
            call(actor, "get", json!({"keys": ["good"]})).await.1[0],
            large("good")
        );
    }

    assert_eq!(
        call("overwritten", "put", json!({"entries": {"bad": 1}}))
            .await
            .0,
        200
    );
    assert_eq!(
        call("overwritten", "list", json!({})).await.1,
        json!(["bad", "good"])
    );
    for actor in ["missing", "deleted"] {
        assert_eq!(
            call(actor, "delete", json!({"keys": ["bad"]})).await,
            (200, json!(1))
        );
        assert_eq!(call(actor, "list", json!({})).await.1, json!(["good"]));
    }
    server
        .cli(&["actors", "delete", "probe/store/erased"])
        .unwrap();
    eventually("no damaged value is left", async || {
        server.cli(&["backup", &folder.text("backup")]).is_ok()
    })
    .await;
}

#[tokio::test]
async fn backup_and_compaction_go_on_past_damaged_values_and_the_backup_lists_them() {
    let folder = with_damaged_values(&["a", "b"]).await;
    let locations = [
        "\"bad\" of actor probe/store/a",
        "\"bad\" of actor probe/store/b",
    ];
    folder.run("compact").unwrap();
    assert_has(&folder.run("recover").unwrap(), &locations);
    let stderr = folder
        .start()
        .cli(&["backup", &folder.text("backup")])
        .unwrap_err();
    assert_has(&stderr, &locations);

    let restored = outcome(&mut torpor(&[
        "restore",
        &folder.text("backup"),
        "--data",
        &folder.text("restored"),
    ]));
    assert_has(&restored.unwrap(), &locations);
    std::fs::copy(
        folder.path("data/master-key"),
        folder.path("restored/master-key"),
    )
    .unwrap();
    let server = Server::start(&folder.path("restored"), &[]);
    let values = server
        .ok(
            "POST",
            "probe/actors/store/b/call/get",
            json!({"keys": ["bad", "good"]}),
        )
        .await;
    assert_eq!(values, json!([null, large("good")]));
}

#[tokio::test]
async fn damaged_component_is_mended_by_deploying_it_again() {
    let folder = TestFolder::new();
    stop(folder.start_with_probe()).await;
    change_file(
        &file_with(&folder, &component("tests/guests/probe")[..64]),
        |bytes| bytes[100] ^= 1,
    );
    let server = folder.start();
    let (_, problem) = server
        .post("probe/actors/counter/a/call/increment", "")
        .await;
    assert_has(
        problem["detail"].as_str().unwrap(),
        &["store_damaged", "blob probe/code/", "deploy it again"],
    );
    folder.deploy(&server);
    stop(server).await;
    let answer = folder
        .start()
        .post("probe/actors/counter/a/call/increment", "")
        .await;
    assert_eq!(answer, (200, json!(1)));
}
