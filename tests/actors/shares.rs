//! An app whose upstream has stalled takes only its share of the host, so other apps keep working.

use torpor_runtime::{Follower, StartOptions};

use super::*;

/// A runtime with the probe, and with a second copy of it as the app `hog`, which may reach the
/// mock.
async fn start_beside_hog(builder: Builder, mock: &Mock) -> TestRuntime {
    let runtime = start_with(builder, probe("")).await;
    let hog = Bundle::new("hog", reaching(mock, &["swarm", "job"]));
    runtime
        .deploy(hog.component("build/app.wasm", component("tests/guests/probe")))
        .await
        .unwrap();
    runtime
}

#[tokio::test(flavor = "multi_thread")]
async fn thousands_of_stalled_actors_stop_neither_the_alarms_nor_the_messages_of_another_app() {
    const ACTORS: u64 = 4200;
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start_beside_hog(builder().limit("wall", "1h"), &mock).await;
    let hog = runtime.app("hog");
    let followers = (0..ACTORS)
        .map(|name| Follower::new("swarm", name.to_string(), "fetch"))
        .collect();
    hog.topic("go").follow(followers).await.unwrap();
    hog.topic("go")
        .emit(json!({"url": mock.url, "mib": 0}))
        .await
        .unwrap();
    // The topic still gets a driver, and so delivers to all of its followers.
    let actors = async || {
        let mut count = 0;
        let mut paging = Some(Paging::default().limit(1000));
        while let Some(next) = paging {
            let page = hog.actors(None, &next).await.unwrap();
            count += page.items.len() as u64;
            paging = page.next.map(|cursor| next.cursor(cursor));
        }
        count
    };
    eventually(
        "the hog has more actors with a message than drivers",
        async || actors().await >= 3072,
    )
    .await;
    mock.wait_for(24).await;

    runtime
        .probe("bell", "a")
        .ok("arm", json!({"ms": 1000}))
        .await;
    runtime
        .probe("peer", "a")
        .ok("tell", json!({"to": "ear", "texts": ["hello"]}))
        .await;
    runtime.jump(SECOND);
    eventually("the alarm rings", async || {
        runtime.probe("bell", "a").fields().await["rings"] == 1
    })
    .await;
    let ear = runtime.probe("peer", "ear");
    eventually("the message is heard", async || {
        exists(&ear).await && ear.fields().await["heard"][0] == "hello"
    })
    .await;
    assert_eq!(mock.requests().len(), 24);

    mock.release();
    runtime.settle().await;
    assert_eq!(mock.requests().len() as u64, ACTORS);
}

#[tokio::test]
async fn stalled_runs_of_one_app_leave_slots_for_another_even_if_they_are_critical() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start_beside_hog(builder().run_slots(16), &mock).await;
    for _ in 0..20 {
        let critical = StartOptions::default().priority(0);
        let ops = json!({"ops": [{"get": mock.url}]});
        runtime
            .actor("hog", "job", "a")
            .start_with("script", ops, critical)
            .await
            .unwrap();
    }
    mock.wait_for(12).await;
    let run = script(&runtime, json!([{"step": "s"}])).await;
    eventually("the other app's run ends", async || {
        status(&run).await == Status::Completed
    })
    .await;
    assert_eq!(mock.requests().len(), 12);

    mock.release();
    runtime.settle().await;
    assert_eq!(mock.requests().len(), 20);
}

#[tokio::test]
async fn stalled_guests_of_one_app_leave_memory_for_another() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start_beside_hog(
        builder().limit("memory", "32MiB").guest_memory_mib(100),
        &mock,
    )
    .await;
    let fetch = |name: usize| {
        let actor = runtime.actor("hog", "swarm", name.to_string());
        spawn_call(actor, "fetch", json!({"url": mock.url, "mib": 22}))
    };
    let mut stalled = Vec::new();
    for name in 0..3 {
        stalled.push(fetch(name));
        mock.wait_for(name + 1).await;
    }
    let fourth = fetch(3);
    eventually("the fourth is answered or stalls", async || {
        fourth.is_finished() || mock.requests().len() > 3
    })
    .await;
    let answer = runtime
        .probe("hazard", "a")
        .ok("allocate", json!({"mib": 12}))
        .await;
    assert_eq!(answer, 12);
    let error = fourth.await.unwrap().unwrap_err();
    assert_error(&error, "overloaded", &["its share of `--guest-memory-mib`"]);

    mock.release();
    for call in stalled {
        call.await.unwrap().unwrap();
    }
}
