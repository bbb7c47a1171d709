//! A limit on the size of files makes writes fail as they do on a full disk, needs no mount, and
//! can be lifted.

use rustix::process::{Resource, getrlimit, prlimit};

use super::*;

fn start_with_little_room(folder: &TestFolder) -> Server {
    let plain = Server::command(
        &folder.path("data"),
        &["--app", &probe_dir(folder.dir.path(), "")],
    );
    let mut limited = std::process::Command::new("bash");
    limited.args(["-c", "trap '' XFSZ; ulimit -S -f 6144; exec \"$@\"", "-"]);
    limited.arg(plain.get_program()).args(plain.get_args());
    Server::spawn(
        limited.envs(
            plain
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        ),
    )
}

/// Lifts the limit. The server must recover with no request other than the readiness probe.
async fn free_space_and_await_readiness(server: &Server) {
    let readiness = async || {
        server
            .http
            .get(format!("{}/readyz", server.url))
            .send()
            .await
            .unwrap()
            .status()
    };
    eventually("it is not ready", async || readiness().await == 507).await;
    prlimit(
        Some(server.pid()),
        Resource::Fsize,
        getrlimit(Resource::Fsize),
    )
    .unwrap();
    eventually("it is ready again", async || readiness().await == 200).await;
}

#[tokio::test]
async fn server_goes_on_by_itself_once_a_checkpoint_has_room_again() {
    let folder = TestFolder::new();
    let server = start_with_little_room(&folder);
    let step = async |server: &Server, actor: u32| {
        server
            .post(
                &format!("probe/actors/store/{actor}/call/step"),
                json!({"padding": 15_000}),
            )
            .await
    };
    let mut acknowledged = 0;
    while step(&server, acknowledged).await.0 == 200 {
        acknowledged += 1;
        assert!(acknowledged < 2000, "the limit was never reached");
    }
    free_space_and_await_readiness(&server).await;
    for actor in 0..acknowledged {
        assert_eq!(step(&server, actor).await, (200, json!(2)), "actor {actor}");
    }

    drop(server);
    let server = folder.start();
    for actor in 0..=acknowledged {
        let steps = if actor < acknowledged { 2 } else { 0 };
        let found = server
            .post(&format!("probe/actors/store/{actor}/call/steps"), "")
            .await
            .1;
        assert_eq!(found, json!([steps, steps, steps]), "actor {actor}");
    }
}

#[tokio::test]
async fn server_goes_on_by_itself_once_the_log_has_room_again_and_the_failed_commit_stays_absent() {
    let folder = TestFolder::new();
    let server = start_with_little_room(&folder);
    server
        .ok(
            "POST",
            "probe/actors/store/a/call/put",
            json!({"entries": {"before": 1}}),
        )
        .await;
    let fill = server
        .post(
            "probe/actors/store/a/call/fill",
            json!({"count": 80, "size": 100_000}),
        )
        .await;
    assert_eq!(fill.1["code"], "store_full");
    assert_eq!(
        server
            .ok("POST", "probe/actors/store/a/call/list", json!({}))
            .await,
        json!(["before"])
    );
    free_space_and_await_readiness(&server).await;
    server
        .ok(
            "POST",
            "probe/actors/store/a/call/put",
            json!({"entries": {"later": 1}}),
        )
        .await;

    drop(server);
    let answer = folder
        .start()
        .ok("POST", "probe/actors/store/a/call/list", json!({}))
        .await;
    assert_eq!(answer, json!(["before", "later"]));
}
