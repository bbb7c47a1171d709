//! The world model: deadlocks, anomalies, causes and run events.

use futures_util::StreamExt;

use super::*;

async fn incidents(runtime: &TestRuntime, kind: IncidentKind) -> Vec<torpor_runtime::Incident> {
    let all = runtime
        .app("probe")
        .incidents(&Paging::default())
        .await
        .unwrap()
        .items;
    all.into_iter()
        .filter(|incident| incident.kind == kind)
        .collect()
}

#[tokio::test]
async fn runs_that_wait_on_each_other_are_a_deadlock_and_a_long_healthy_wait_is_none() {
    let mut runtime = start("pools.gpu.slots = 1").await;
    script(
        &runtime,
        json!([{"spawn": [{"spawn": [{"signal": "go"}]}, "join_all"]}, "join_all"]),
    )
    .await;
    let holder = runtime
        .probe("agent", "a")
        .start("occupy", ())
        .await
        .unwrap();
    runtime.settle().await;
    let hoarder = runtime
        .probe("agent", "a")
        .start("hoard", ())
        .await
        .unwrap();
    runtime.advance(1000 * HOUR).await;
    assert_eq!(incidents(&runtime, IncidentKind::Deadlock).await.len(), 0);

    let pair = [
        script(&runtime, json!(["join_named"])).await,
        script(&runtime, json!(["join_named"])).await,
    ];
    signal(&runtime, &pair[0], "id", json!(pair[1])).await;
    runtime.advance(HOUR).await;
    signal(&runtime, &pair[1], "id", json!(pair[0])).await;
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    let found = incidents(&runtime, IncidentKind::Deadlock).await;
    assert_eq!(found.len(), 1);
    assert_eq!(
        found[0].context["cycle"],
        json!([format!("run:{}", pair[1]), format!("run:{}", pair[0])])
    );

    signal(&runtime, holder.id(), "go", json!(null)).await;
    runtime.advance(HOUR).await;
    let found = run(&runtime, hoarder.id()).incidents().await.unwrap();
    assert!(found[0].message.contains("slot:gpu"), "{found:?}");
    let world = runtime.app("probe").world().await.unwrap();
    let child = list(&runtime, RunFilter::default().parent(hoarder.id()))
        .await
        .remove(0)
        .id;
    let hoarder = format!("run:{}", hoarder.id());
    let child = format!("run:{child}");
    for edge in [
        ("spawned_by", &*child, &*hoarder),
        ("blocked_by", &hoarder, &child),
        ("blocked_by", &child, "pool:gpu"),
        ("blocked_by", "pool:gpu", &hoarder),
        ("caused", "principal:host", &hoarder),
    ] {
        assert!(
            world
                .edges
                .iter()
                .any(|found| (found.kind, &*found.from, &*found.to) == edge),
            "{edge:?} in {:#?}",
            world.edges
        );
    }
    assert_eq!(world.runs.len(), 7);
    assert_eq!(world.pools[0].in_flight, 1);
    assert_eq!(world.pools[0].waiting, 1);
}

#[tokio::test]
async fn a_cycle_through_one_of_several_joined_runs_is_a_deadlock() {
    let runtime = start("").await;
    let mut ops = vec![json!({"spawn": [{"signal": "go"}]}); 20];
    ops.extend([json!({"spawn": ["join_named"]}), json!("join_all")]);
    let parent = script(&runtime, json!(ops)).await;
    runtime.advance(HOUR).await;
    let edges = runtime.app("probe").world().await.unwrap().edges;
    assert_eq!(
        edges
            .iter()
            .filter(|edge| edge.kind == "blocked_by")
            .count(),
        21
    );
    assert_eq!(incidents(&runtime, IncidentKind::Deadlock).await.len(), 0);

    let children = list(&runtime, RunFilter::default().parent(&parent)).await;
    let child = &children
        .iter()
        .find(|child| child.waiting_on == ["signal:id"])
        .unwrap()
        .id;
    signal(&runtime, child, "id", json!(parent)).await;
    runtime.advance(HOUR).await;
    let found = incidents(&runtime, IncidentKind::Deadlock).await;
    assert_eq!(
        found[0].context["cycle"],
        json!([format!("run:{child}"), format!("run:{parent}")])
    );
}

#[tokio::test]
async fn ten_times_the_usual_tool_calls_or_wakes_raise_an_incident() {
    let provider = model::start(model::follow_prompt).await;
    let runtime =
        agents::start_for(&provider, "", "[actors.bell]\nlimits.wakes_per_minute = 2").await;
    for (calls, expected) in [(2, 0); 5].into_iter().chain([(19, 0), (50, 1)]) {
        agents::call(
            &runtime,
            json!(vec![json!(["add", {"a": 1, "b": 2}]); calls]),
        )
        .await;
        assert_eq!(
            incidents(&runtime, IncidentKind::Anomaly).await.len(),
            expected,
            "{calls}"
        );
    }
    for (name, repeats) in [("calm", 15), ("restless", 100)] {
        runtime
            .probe("bell", name)
            .ok("arm", json!({"ms": 0, "repeats": repeats}))
            .await;
    }
    runtime.advance(SECOND).await;
    let agents: Vec<_> = incidents(&runtime, IncidentKind::Anomaly)
        .await
        .into_iter()
        .filter(|one| one.run.is_none())
        .map(|one| one.actor)
        .collect();
    assert_eq!(agents, ["bell/restless"]);
}

#[tokio::test]
async fn why_leads_from_an_effect_or_an_outside_job_back_to_the_first_trigger() {
    let provider = model::start(model::follow_prompt).await;
    let outside = Mock::start(|_| Reply::Text(r#"{"job_id": "render-42"}"#.into())).await;
    let more = format!(
        "tools = ['render']\n\
         [tools.render]\n\
         url = '{0}/render'\n\
         ends_by_signal = true\n\
         [actors.job]\n\
         egress = ['{0}']\n\
         [schedules.nightly]\n\
         every = '1h'\n\
         start = 'job/script'\n\
         payload.ops = [{{ spawn = [{{ get = '{0}/x' }}, {{ emit = ['t', 'hi'] }}] }}]\n\
         [subscriptions.react]\n\
         topic = 't'\n\
         start = 'agent/chat'\n\
         with.prompt = \"'[[\\\"render\\\", {{}}]]'\"",
        outside.url
    );
    let runtime = agents::start_for(&provider, "", &more).await;
    runtime.advance(HOUR).await;
    let app = runtime.app("probe");
    let why = async |id: &str| {
        app.why(id)
            .await
            .unwrap()
            .into_iter()
            .map(|link| link.kind)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let chain = why(outside.requests()[0].headers()["idempotency-key"]
        .to_str()
        .unwrap())
    .await;
    assert_eq!(chain, "effect run run schedule principal");
    assert_eq!(
        why("render-42").await,
        "job run subscription run run schedule principal"
    );
    let world = app.world().await.unwrap();
    assert_eq!(world.runs[0].current_tool.as_deref(), Some("render"));
    assert_eq!(world.runs[0].tool_calls, 1);
    assert!(world.edges.iter().any(|edge| edge.to == "job:render-42"));

    let by_turn = app
        .acting_as("desk")
        .unwrap()
        .actor("job", "a")
        .ok("start", json!({"ops": []}))
        .await;
    runtime.settle().await;
    assert_eq!(why(by_turn.as_str().unwrap()).await, "run actor principal");
    assert_eq!(
        info(&runtime, by_turn.as_str().unwrap()).await.principal,
        "desk"
    );
    app.acting_as("editor")
        .unwrap()
        .topic("t")
        .emit(json!({}))
        .await
        .unwrap();
    runtime.settle().await;
    let heard = list(&runtime, RunFilter::default().handler("chat")).await;
    let mut firsts = Vec::new();
    for run in heard {
        firsts.push(app.why(&run.id).await.unwrap().pop().unwrap().id);
    }
    assert!(firsts.contains(&"editor".into()), "{firsts:?}");
    let error = app.why("nothing").await.unwrap_err();
    assert_error(&error, "not_found", &["no job"]);
}

#[tokio::test]
async fn each_ended_run_publishes_one_event_on_a_stream_that_resumes() {
    let provider = model::start(model::follow_prompt).await;
    let mut runtime = agents::start_for(&provider, "", "").await;
    let input = json!({
        "prompt": json!([["add", {"a": 1, "b": 2}]]).to_string(),
        "with": {"lingers": true},
    })
    .to_string();
    let id = runtime
        .probe("agent", "a")
        .start_json("chat", &input, StartOptions::default().job_id("j"))
        .await
        .unwrap()
        .id;
    script(&runtime, json!([{"fail": {"permanent": false}}])).await;
    runtime.advance(HOUR).await;
    let checkpoint = info(&runtime, &id).await.checkpoint.unwrap();
    assert_eq!(checkpoint.tool_calls, 1);
    assert_eq!(checkpoint.last_tool, "add");
    assert_eq!(checkpoint.last_output, "3");
    runtime.restart().await.unwrap();
    let mut rest = std::pin::pin!(runtime.app("probe").tail_run_events(2));
    signal(&runtime, &id, "go", json!(null)).await;
    let event = rest.next().await.unwrap().unwrap();
    let usage = info(&runtime, &id).await.usage;
    assert_eq!(event.seq, 2);
    assert_eq!(event.run, id);
    assert_eq!(event.job_id.as_deref(), Some("j"));
    assert_eq!(event.duration_ms, 3_600_000);
    assert_eq!(event.tokens_in, usage.tokens_in);
    assert_eq!(
        json!(event.tool_calls),
        json!([
            {
                "tool": "add",
                "input": r#"{"a":1,"b":2}"#,
                "output": "3",
                "is_error": false,
                "duration_ms": 0,
            },
        ])
    );
    let all = runtime
        .app("probe")
        .run_events(0, &Paging::default())
        .await
        .unwrap()
        .items;
    assert_eq!((all.len(), all[0].retries), (2, 3));
}

#[tokio::test]
async fn low_priority_starts_are_turned_away_before_the_queue_is_full() {
    let mock = crate::runs::flaky(0).await;
    let runtime =
        crate::runs::start_for(&mock, "limits = { queued_runs = 20, concurrent_runs = 1 }").await;
    let input = json!({"ops": [get(&mock, "hold")]}).to_string();
    let start = async |priority| {
        runtime
            .probe("job", "a")
            .start_json("script", &input, StartOptions::default().priority(priority))
            .await
    };
    start(4).await.unwrap();
    mock.wait_for(1).await;
    runtime.jump(4 * SECOND);
    for _ in 0..8 {
        start(2).await.unwrap();
    }
    // One run has left the queue in four seconds, and three more must.
    let refusal = start(4).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Overloaded);
    assert_eq!(refusal.retry_after(), Some(12 * SECOND));
    start(2).await.unwrap();
    mock.release();
    runtime.settle().await;
    start(4).await.unwrap();
}
