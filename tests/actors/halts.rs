//! An operator halts a class or an app.

use torpor_runtime::IncidentKind;

use super::*;

async fn swarm(runtime: &TestRuntime) -> Vec<Actor> {
    let listed = runtime
        .app("probe")
        .actors(Some("swarm"), &Paging::default().limit(1000))
        .await
        .unwrap()
        .items;
    listed
        .iter()
        .map(|actor| runtime.probe("swarm", &actor.name))
        .collect()
}

#[tokio::test]
async fn halt_stops_a_storm_across_a_restart_and_loses_none_of_its_messages() {
    let mut runtime = start("").await;
    runtime
        .probe("swarm", "x")
        .ok("multiply", json!({"depth": 8}))
        .await;
    runtime.app("probe").halt("swarm").await.unwrap();
    runtime.settle().await;
    let at_halt = swarm(&runtime).await.len();
    assert!(at_halt < 511, "the storm ran its course");

    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(swarm(&runtime).await.len(), at_halt);
    let answer = runtime
        .probe("counter", "a")
        .ok("increment", json!({}))
        .await;
    assert_eq!(answer, 1);

    runtime.app("probe").unhalt("swarm").await.unwrap();
    runtime.settle().await;
    let all = swarm(&runtime).await;
    assert_eq!(all.len(), 511);
    for actor in all {
        assert_eq!(actor.fields().await["visits"], 1);
    }
    let changes: Vec<_> = audited(&runtime, "settings.change").await;
    let halted: Vec<_> = changes
        .iter()
        .map(|entry| &entry["details"]["changes"]["halted"]["to"])
        .collect();
    assert_eq!(halted, [&json!(["swarm"]), &json!([])]);
}

#[tokio::test]
async fn halted_app_refuses_calls_and_keeps_its_messages_alarms_intents_and_runs_for_later() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start(&reaching(&mock, &["job"])).await;
    let app = runtime.app("probe");
    let bell = runtime.probe("bell", "a");
    let book = runtime.probe("book", "a");
    bell.ok("arm", json!({"ms": 1000})).await;
    book.ok(
        "enqueue",
        json!({"trigger": "stubborn", "input": null, "delay_ms": 1000}),
    )
    .await;
    let working = script(&runtime, json!([{"get": mock.url}, {"get": mock.url}])).await;
    mock.wait_for(1).await;

    app.halt("*").await.unwrap();
    mock.release();
    let keyed = runtime.probe("counter", "a").idempotency_key("k");
    let error = keyed.err("increment", json!({})).await;
    assert_error(&error, "halted", &["`counter`", "torpor control unhalt"]);
    say(&runtime.probe("peer", "ear"), "kept").await;
    let new = script(&runtime, json!([{"step": "s"}])).await;
    runtime.advance(2 * HOUR).await;
    assert_eq!(heard(&runtime, "ear").await, Value::Null);
    assert_eq!(bell.fields().await["rings"].take(), json!(0));
    assert_eq!((book.kinds().await.len(), mock.requests().len()), (0, 1));
    assert_eq!(
        [status(&working).await, status(&new).await],
        [Status::Pending; 2]
    );

    app.unhalt("*").await.unwrap();
    runtime.settle().await;
    assert_eq!(heard(&runtime, "ear").await, json!(["kept"]));
    assert_eq!(bell.fields().await["rings"].take(), json!(1));
    assert_eq!((book.kinds().await.len(), mock.requests().len()), (1, 2));
    assert_eq!(
        [status(&working).await, status(&new).await],
        [Status::Completed; 2]
    );
    assert_eq!(keyed.ok("increment", json!({})).await, 1);
}

#[tokio::test]
async fn run_that_calls_a_halted_class_waits_and_spends_no_attempt() {
    let runtime = start("").await;
    runtime.app("probe").halt("counter").await.unwrap();
    let run = script(&runtime, json!([{"bump": "a"}])).await;
    runtime.advance(600 * SECOND).await;
    assert_eq!(status(&run).await, Status::Suspended);
    runtime.app("probe").unhalt("counter").await.unwrap();
    runtime.advance(30 * SECOND).await;
    assert_eq!(run.output::<Value>().await.unwrap(), json!([1]));
    assert_eq!(run.info().await.unwrap().attempt, 1);
}

#[tokio::test]
async fn message_that_calls_a_halted_class_waits_and_holds_up_no_other_sender() {
    let runtime = start("").await;
    let ear = runtime.probe("peer", "ear");
    runtime.app("probe").halt("counter").await.unwrap();
    ear.send("bump", json!({"counter": "a"}), SendOptions::default())
        .await
        .unwrap();
    say(&ear, "behind").await;
    runtime
        .probe("peer", "other")
        .ok("tell", json!({"to": "ear", "texts": ["past"]}))
        .await;
    runtime.advance(HOUR).await;
    assert_eq!(heard(&runtime, "ear").await, json!(["past"]));
    let page = ear.dead_letters(&Paging::default()).await.unwrap();
    assert_eq!(page.items.len(), 0);

    runtime.app("probe").unhalt("counter").await.unwrap();
    runtime.advance(30 * SECOND).await;
    assert_eq!(heard(&runtime, "ear").await, json!(["past", "behind"]));
    assert_eq!(runtime.probe("counter", "a").fields().await["count"], 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn storm_raises_one_incident_and_a_long_chain_of_messages_raises_none() {
    let runtime = start("[actors.swarm]\nlimits = { wakes_per_minute = 10000 }").await;
    let app = runtime.app("probe");
    runtime
        .probe("swarm", "chain")
        .ok("echo", json!({"times": 2500}))
        .await;
    runtime.advance(60 * SECOND).await;
    let incidents = async || app.incidents(&Paging::default()).await.unwrap().items;
    assert_eq!(incidents().await.len(), 0);

    runtime
        .probe("swarm", "x")
        .ok("multiply", json!({"depth": 14}))
        .await;
    eventually("the storm is noticed", async || {
        !incidents().await.is_empty()
    })
    .await;
    app.halt("swarm").await.unwrap();
    runtime.settle().await;
    let [incident] = &incidents().await[..] else {
        panic!("there are several")
    };
    assert_eq!(incident.kind, IncidentKind::Anomaly);
    assert_eq!(incident.context["class"], "swarm");
    assert!(
        incident.message.contains("torpor control halt probe/swarm"),
        "{}",
        incident.message
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn command_line_halts_a_class_or_an_app_and_says_what_is_left() {
    let runtime = start("").await;
    let client = Client::of(&runtime).await;
    let control = |action: &str, scope: &str| {
        tokio::task::block_in_place(|| client.cli(&["control", action, scope]))
    };
    assert!(
        control("halt", "probe/nobody")
            .unwrap_err()
            .contains("nobody")
    );
    assert!(
        control("halt", "probe/counter/a")
            .unwrap_err()
            .contains("isolate")
    );
    control("halt", "probe/counter").unwrap();
    control("halt", "probe").unwrap();
    assert_eq!(
        control("unhalt", "probe/counter").unwrap(),
        "Still halted: *"
    );

    let (status, problem) = client
        .post("probe/actors/counter/a/call/increment", "")
        .await;
    assert_eq!((status, &problem["code"]), (503, &json!("halted")));
    assert_eq!(control("unhalt", "probe").unwrap(), "Nothing is halted");
    assert_eq!(
        client
            .post("probe/actors/counter/a/call/increment", "")
            .await,
        (200, json!(1))
    );
}
