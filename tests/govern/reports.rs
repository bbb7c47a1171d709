//! What an ended run leaves: its report, scores, incidents and costs.

use torpor_runtime::{Dimension, EvaluationPoint, IncidentKind};

use super::*;

#[tokio::test]
async fn an_ended_run_has_one_report_a_typed_artifact_and_its_scores() {
    let mut runtime =
        start("[evaluators.length]\nstart = 'agent/grade'\nof = ['job', 'agent']").await;
    let id = script(
        &runtime,
        json!([{"step": "a"}, {"signal": "go"}, {"step": "b"}]),
    )
    .await;
    let error = run(&runtime, &id).report().await.unwrap_err();
    assert_error(&error, "not_found", &["has not ended"]);
    runtime.advance(5 * SECOND).await;
    signal(&runtime, &id, "go", json!(1)).await;
    let report = run(&runtime, &id).report().await.unwrap();
    assert_eq!(report.actor, "job/a");
    assert_eq!(report.outcome, RunOutcome::Completed);
    assert_eq!(report.steps, 2);
    assert_eq!(report.ended_at.since(report.started_at), 5 * SECOND);
    let artifact = run(&runtime, &id).artifact().await.unwrap();
    assert_eq!(artifact.schema["type"], "array");
    assert_eq!(Some(artifact.artifact), report.artifact.clone());

    runtime.restart().await.unwrap();
    let scores = run(&runtime, &id).scores().await.unwrap();
    assert_eq!(scores.len(), 1);
    assert_eq!(scores[0].score, 3.0);
    assert_eq!(
        scores[0].comment.as_deref(),
        Some("Completed after 2 steps and 0 tool calls.")
    );
    assert_eq!(
        json!(run(&runtime, &id).report().await.unwrap()),
        json!(report)
    );
    assert_eq!(
        list(&runtime, RunFilter::default()).await.len(),
        2,
        "an evaluator's run is not scored"
    );
}

#[tokio::test]
async fn failures_overruns_and_violations_attach_incidents_and_cost_is_attributed() {
    let provider = model::start(model::follow_prompt).await;
    let more = "limits.max_tool_calls = 2\n\
        [[actors.agent.rules]]\n\
        when = \"tool.name == 'sql'\"\n\
        deny = 'no SQL'\n\
        [tools.add]\n\
        cost_usd = 1";
    let runtime = agents::start_for(&provider, "", more).await;
    let add = json!(["add", {"a": 1, "b": 2}]);
    let violator = agents::chat(&runtime, json!([add, ["sql", {"query": "x"}]]), json!({})).await;
    let actor = app(&runtime)
        .acting_as("billing")
        .unwrap()
        .actor("agent", "b");
    let greedy = actor
        .start(
            "chat",
            json!({"prompt": json!([add, add, add]).to_string()}),
        )
        .await
        .unwrap()
        .id()
        .to_owned();
    let failed = script(&runtime, json!([{"fail": {"permanent": true}}])).await;
    let fine = script(&runtime, json!([])).await;
    for (id, expected) in [
        (&violator, &[IncidentKind::PolicyViolation][..]),
        (&greedy, &[IncidentKind::BudgetOverrun]),
        (&failed, &[IncidentKind::Failure]),
        (&fine, &[]),
    ] {
        let kinds: Vec<_> = run(&runtime, id)
            .incidents()
            .await
            .unwrap()
            .iter()
            .map(|incident| incident.kind)
            .collect();
        assert_eq!(&kinds[..], expected);
        assert_eq!(info(&runtime, id).await.incidents as usize, expected.len());
    }
    let page = app(&runtime).incidents(&Paging::default()).await.unwrap();
    assert_eq!(page.items.len(), 3);
    for (filter, count) in [
        (RunFilter::default().with_incidents(), 3),
        (RunFilter::default().outcome(RunOutcome::LimitHit), 1),
        (RunFilter::default().principal("billing"), 1),
        (
            RunFilter::default()
                .handler("script")
                .outcome(RunOutcome::Completed),
            1,
        ),
        (RunFilter::default().since(runtime.now() + SECOND), 0),
        (
            RunFilter::default()
                .verdict(Verdict::Allow)
                .before(runtime.now() + SECOND),
            4,
        ),
    ] {
        assert_eq!(
            list(&runtime, filter.clone()).await.len(),
            count,
            "{filter:?}"
        );
    }
    let evaluations = run(&runtime, &violator)
        .evaluations(&Paging::default())
        .await
        .unwrap()
        .items;
    let seen: Vec<_> = evaluations
        .iter()
        .map(|one| (one.point, one.verdict, one.tool_call.is_some()))
        .collect();
    use EvaluationPoint::{Start, ToolCall};
    assert_eq!(
        seen,
        [
            (Start, Verdict::Allow, false),
            (ToolCall, Verdict::Allow, true),
            (ToolCall, Verdict::Deny, true)
        ]
    );
    assert_eq!(audited(&runtime, "tool.call").await[0]["outcome"], "denied");

    let costs = async |by| {
        app(&runtime)
            .costs(by, None)
            .await
            .unwrap()
            .into_iter()
            .map(|cost| (cost.name, cost.cost_usd.nanos()))
            .collect::<Vec<_>>()
    };
    let first = info(&runtime, &violator).await.cost_usd.nanos();
    let second = info(&runtime, &greedy).await.cost_usd.nanos();
    assert_eq!(
        costs(Dimension::Principal).await,
        [("host".into(), first), ("billing".into(), second)]
    );
    assert_eq!(
        costs(Dimension::Class).await,
        [("agent".into(), first + second)]
    );
    assert_eq!(
        costs(Dimension::Handler).await,
        [("agent/chat".into(), first + second)]
    );
    assert_eq!(
        costs(Dimension::Tool).await,
        [("add".into(), 1_000_000_000), ("sql".into(), 0)]
    );
    assert_eq!(
        costs(Dimension::Model).await,
        [("main".into(), first + second - 1_000_000_000)]
    );
    let stats = app(&runtime).stats(HOUR).await.unwrap();
    assert_eq!(stats[0].runs, 4);
    assert_eq!(stats[0].failures, 2);
    assert_eq!(stats[0].cost_usd.nanos(), first + second);
}

#[tokio::test]
async fn a_job_shows_its_end_user_no_id_and_none_of_the_error() {
    let runtime = start(
        "[flows.f]\n\
         class = 'agent'\n\
         description = 'Look it up'\n\
         nodes = { look.step = 'refuse', out.output = '1' }",
    )
    .await;
    let options = StartOptions::default()
        .job_id("job-7")
        .on_behalf_of("user-9");
    let id = runtime
        .probe("agent", "a")
        .start_json("f", "", options)
        .await
        .unwrap()
        .id;
    let entry = audited(&runtime, "run.end").await.remove(0);
    assert_eq!(entry["details"]["on_behalf_of"], "user-9");
    assert_eq!(entry["details"]["node"], "look");
    assert_eq!(entry["outcome"], "failed");
    let job = app(&runtime)
        .run_of_job("job-7")
        .await
        .unwrap()
        .job()
        .await
        .unwrap();
    assert_eq!(job.request, "Look it up");
    assert_eq!(job.status, "failed");
    assert!(job.explanation.is_some());
    let text = json!(job).to_string();
    assert!(
        [&*id, "0123", "secret", "job-7", "look\""]
            .iter()
            .all(|private| !text.contains(private)),
        "{text}"
    );
}

#[tokio::test]
async fn an_evaluator_needs_no_place_but_obeys_the_kill_switch() {
    let runtime = start("[evaluators.length]\nstart = 'agent/grade'\nof = ['job']").await;
    set(&runtime, json!({"max_parallel_runs": 1})).await;
    let scored = script(&runtime, json!([])).await;
    assert_eq!(run(&runtime, &scored).scores().await.unwrap().len(), 1);

    app(&runtime).kill("agent", false).await.unwrap();
    let unscored = script(&runtime, json!([])).await;
    assert!(run(&runtime, &unscored).scores().await.unwrap().is_empty());
    assert_eq!(
        list(&runtime, RunFilter::default().outcome(RunOutcome::Denied))
            .await
            .len(),
        1
    );
}

#[tokio::test]
async fn refused_starts_raise_one_incident_a_minute() {
    let runtime = start("").await;
    app(&runtime).kill("job", false).await.unwrap();
    for expected in [1, 2] {
        for _ in 0..3 {
            try_script(&runtime, json!([])).await.unwrap_err();
        }
        let page = app(&runtime).incidents(&Paging::default()).await.unwrap();
        assert_eq!(page.items.len(), expected);
        runtime.advance(60 * SECOND).await;
    }
}

#[tokio::test]
async fn a_rerun_is_audited_once_however_often_it_is_asked_for_and_wherever_a_crash_falls() {
    let mut runtime = start("").await;
    let dead = script(&runtime, json!([{"fail": {"permanent": true}}])).await;
    runtime.crash_after(1);
    drop(
        run(&runtime, &dead)
            .redrive(torpor_runtime::Code::Same)
            .await,
    );
    runtime.restart().await.unwrap();
    for _ in 0..2 {
        run(&runtime, &dead)
            .redrive(torpor_runtime::Code::Same)
            .await
            .unwrap();
    }
    let entries = audited(&runtime, "run.rerun").await;
    let listed: Vec<_> = entries
        .iter()
        .map(|entry| &entry["details"]["of"])
        .collect();
    assert_eq!(listed, [&json!(dead)]);
}
