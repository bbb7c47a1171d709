//! Admission policy: kill switches, pauses, ceilings, maximums, approvals and isolation.

use super::*;

/// The position of the handler `script` in a dark launch.
const SCRIPT_POSITION: u8 = 54;

/// A runtime that has spent something, and has one active run.
async fn busy_runtime() -> (TestRuntime, Mock) {
    let provider = model::start(model::follow_prompt).await;
    let runtime = agents::start_for(&provider, "", "").await;
    agents::call(&runtime, json!([])).await;
    script(&runtime, waits()).await;
    (runtime, provider)
}

#[tokio::test]
async fn the_first_condition_of_the_table_decides_for_every_pair() {
    let (runtime, _provider) = busy_runtime().await;
    let table = [
        (
            "kill_switch",
            json!(["job"]),
            Verdict::Deny,
            Some("kill_switch_active"),
        ),
        (
            "paused",
            json!(["job"]),
            Verdict::Pause,
            Some("runner_paused"),
        ),
        (
            "budget_ceiling_usd",
            json!(0),
            Verdict::Deny,
            Some("budget_ceiling_exceeded"),
        ),
        (
            "max_parallel_runs",
            json!(1),
            Verdict::Deny,
            Some("max_parallel_runs_exceeded"),
        ),
        (
            "dark_launch",
            json!({"script": SCRIPT_POSITION}),
            Verdict::Deny,
            Some("dark_launch_excluded"),
        ),
        (
            "require_approval",
            json!(["job/script"]),
            Verdict::RequireApproval,
            None,
        ),
        (
            "dark_launch",
            json!({"script": SCRIPT_POSITION + 1}),
            Verdict::Allow,
            None,
        ),
    ];
    for (first, (name, value, verdict, reason)) in table.iter().enumerate() {
        for (other, other_value, ..) in &table[first..] {
            let mut patch: Value = table
                .iter()
                .map(|(name, ..)| (*name, Value::Null))
                .collect();
            patch[other] = other_value.clone();
            patch[name] = value.clone();
            set(&runtime, patch.clone()).await;
            match try_script(&runtime, waits()).await {
                Ok(info) => {
                    assert_eq!(info.verdict, *verdict, "{patch}");
                    assert_eq!(info.reason.as_deref(), *reason, "{patch}");
                    run(&runtime, &info.id).cancel().await.unwrap();
                    runtime.settle().await;
                }
                Err(denial) => assert_eq!(
                    (Verdict::Deny, Some(denial.code())),
                    (*verdict, *reason),
                    "{patch}"
                ),
            }
            let record = app(&runtime)
                .evaluations(&Paging::default())
                .await
                .unwrap()
                .items
                .remove(0);
            assert_eq!(record.verdict, *verdict);
            assert_eq!(record.reason.as_deref(), *reason);
            assert_eq!(record.actor, "job/a");
        }
    }
    assert_eq!(app(&runtime).spending().await.unwrap().active_runs, 1);
}

#[tokio::test]
async fn the_ceiling_holds_for_one_billing_period() {
    let (runtime, _provider) = busy_runtime().await;
    let spent = app(&runtime).spending().await.unwrap().spent_usd;
    set(&runtime, json!({"budget_ceiling_usd": spent})).await;
    try_script(&runtime, json!([]))
        .await
        .expect("it is not exceeded yet");
    set(&runtime, json!({"budget_ceiling_usd": 0})).await;
    runtime.advance(30 * 24 * HOUR).await;
    let error = try_script(&runtime, json!([])).await.unwrap_err();
    assert_error(&error, "budget_ceiling_exceeded", &[&spent.to_string()]);
    runtime.advance(24 * HOUR).await;
    try_script(&runtime, json!([]))
        .await
        .expect("it is February");
}

#[tokio::test(flavor = "multi_thread")]
async fn simultaneous_starts_cannot_exceed_the_maximum_and_an_end_frees_a_place_at_once() {
    let runtime = start("").await;
    set(&runtime, json!({"max_parallel_runs": 3})).await;
    let starts = (0..40).map(|_| try_script(&runtime, waits()));
    let admitted: Vec<_> = futures_util::future::join_all(starts)
        .await
        .into_iter()
        .flatten()
        .collect();
    assert_eq!(admitted.len(), 3);
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 3);
    run(&runtime, &admitted[0].id)
        .signal("go", ())
        .await
        .unwrap();
    run(&runtime, &admitted[0].id)
        .output::<Value>()
        .await
        .unwrap();
    for _ in 0..10 {
        let continues = try_script(&runtime, json!([{"continue": []}]))
            .await
            .unwrap();
        run(&runtime, &continues.id)
            .output::<Value>()
            .await
            .unwrap();
    }
    assert_eq!(app(&runtime).spending().await.unwrap().active_runs, 2);
}

#[tokio::test]
async fn a_pause_holds_new_runs_across_a_restart_and_lets_a_whole_tree_finish() {
    let mut runtime = start("").await;
    let tree = script(
        &runtime,
        json!([{"signal": "go"}, {"spawn": [{"sleep": 1}]}, "join_all"]),
    )
    .await;
    set(&runtime, json!({"paused": ["job"], "max_parallel_runs": 1})).await;
    let held = [
        script(&runtime, waits()).await,
        script(&runtime, waits()).await,
    ];
    signal(&runtime, &tree, "go", json!(1)).await;
    runtime.restart().await.unwrap();
    runtime.advance(HOUR).await;
    output(&runtime, &tree).await;
    let waiting = info(&runtime, &held[0]).await;
    assert_eq!(waiting.status, Status::Suspended);
    assert_eq!(waiting.waiting_on, ["resume"]);
    assert_eq!(waiting.effects, 0);

    set(&runtime, json!({"paused": []})).await;
    let verdicts = [
        info(&runtime, &held[0]).await.reason,
        info(&runtime, &held[1]).await.reason,
    ];
    assert_eq!(
        verdicts,
        [None, Some("max_parallel_runs_exceeded".into())],
        "each is evaluated again"
    );
    let spending = app(&runtime).spending().await.unwrap();
    assert_eq!((spending.active_runs, spending.held_runs), (1, 1));
}

#[tokio::test]
async fn no_way_of_starting_goes_round_the_kill_switch() {
    let runtime = start(
        "[schedules.tick]\n\
        every = '1h'\n\
        start = 'job/script'\n\
        payload.ops = []\n\
        [subscriptions.news]\n\
        topic = 't'\n\
        start = 'job/script'",
    )
    .await;
    let parent = script(
        &runtime,
        json!([{"signal": "go"}, {"spawn": []}, "join_all"]),
    )
    .await;
    let failed = script(&runtime, json!([{"fail": {"permanent": true}}])).await;
    set(&runtime, json!({"kill_switch": ["job"]})).await;
    let source = run(&runtime, &failed);
    let code = torpor_runtime::Code::Same;
    let direct = [
        try_script(&runtime, json!([])).await,
        source.fork(0, code).await,
        source.restart(code).await,
        source.redrive(code).await,
        app(&runtime).fire_json("tick", "", None).await,
    ];
    for refused in direct {
        assert_error(&refused.unwrap_err(), "kill_switch_active", &["job/"]);
    }
    runtime
        .probe("job", "a")
        .ok("start", json!({"ops": []}))
        .await;
    app(&runtime)
        .topic("t")
        .emit(json!({"ops": []}))
        .await
        .unwrap();
    signal(&runtime, &parent, "go", json!(1)).await;
    runtime.advance(HOUR).await;
    let denied = list(&runtime, RunFilter::default().outcome(RunOutcome::Denied)).await;
    let mut principals: Vec<_> = denied
        .iter()
        .map(|run| (&*run.principal, run.effects, run.incidents))
        .collect();
    principals.sort();
    assert_eq!(
        principals,
        [
            ("host", 0, 1),
            ("host", 0, 1),
            ("schedule:tick", 0, 1),
            ("subscription:news", 0, 1)
        ]
    );
    assert_eq!(audited(&runtime, "run.start").await.len(), 9);
}

#[tokio::test]
async fn the_kill_switch_works_on_one_actor_and_can_cancel_what_is_running() {
    let runtime = start("").await;
    let own = script(&runtime, waits()).await;
    let other = runtime
        .probe("job", "b")
        .start("script", json!({"ops": waits()}))
        .await
        .unwrap();
    app(&runtime).kill("job/a", false).await.unwrap();
    runtime.advance(HOUR).await;
    assert_eq!(info(&runtime, &own).await.status, Status::Suspended);
    runtime
        .probe("job", "b")
        .start("script", json!({"ops": []}))
        .await
        .unwrap();
    app(&runtime).kill("job/b", false).await.unwrap();
    app(&runtime).kill("job/a", true).await.unwrap();
    failure(&runtime, &own, Status::Cancelled).await;
    assert_eq!(other.info().await.unwrap().status, Status::Suspended);
    let error = app(&runtime).kill("jbo", false).await.unwrap_err();
    assert_error(&error, "invalid_request", &["no class `jbo`", "`job`"]);
}

#[tokio::test]
async fn a_start_that_needs_approval_does_nothing_until_someone_decides() {
    let mut runtime = start("[actors.job]\nrequire_approval = ['script']").await;
    let approved = script(&runtime, json!([{"bump": "n"}])).await;
    runtime.restart_after(1000 * HOUR).await.unwrap();
    assert_eq!(runtime.resident_runs(), 0);
    assert_eq!(info(&runtime, &approved).await.effects, 0);
    decide(&runtime, true, "fine").await;
    assert_eq!(output(&runtime, &approved).await, json!([1]));

    let rejected = script(&runtime, json!([])).await;
    runtime.deploy(probe("")).await.unwrap();
    set(&runtime, json!({"approval_timeout": "1h"})).await;
    let later = script(&runtime, json!([])).await;
    assert_eq!(
        info(&runtime, &later).await.verdict,
        Verdict::RequireApproval,
        "an earlier one is pending"
    );
    runtime.advance(HOUR).await;
    let error = failure(&runtime, &later, Status::Failed).await;
    assert_error(&error, "approval_rejected", &["deadline"]);
    decide(&runtime, false, "not today").await;
    let error = failure(&runtime, &rejected, Status::Failed).await;
    assert_error(&error, "approval_rejected", &["reviewer-1", "not today"]);
    let decisions: Vec<_> = audited(&runtime, "approval.decide")
        .await
        .iter()
        .map(|entry| json!([entry["principal"], entry["outcome"]]))
        .collect();
    assert_eq!(
        json!(decisions),
        json!([
            ["reviewer-1", "approved"],
            ["torpor", "lapsed"],
            ["reviewer-1", "rejected"]
        ])
    );
    output(&runtime, &script(&runtime, json!([])).await).await;
}

#[tokio::test]
async fn an_isolated_actor_takes_nothing_in_and_reaches_nothing() {
    let mock = Mock::echo().await;
    let mut runtime = crate::runs::start_for(&mock, "").await;
    let id = script(
        &runtime,
        json!([{"sleep": 10}, {"try": [[get(&mock, "x")], []]}]),
    )
    .await;
    runtime
        .probe("peer", "p")
        .ok("hear", json!({"text": "first"}))
        .await;
    let before = runtime.probe("peer", "p").fields().await;
    set(&runtime, json!({"isolated": ["job/a", "peer/p"]})).await;
    runtime.restart().await.unwrap();
    let peer = runtime.probe("peer", "p");
    for refusal in [
        peer.err("hear", json!({"text": "a"})).await,
        peer.send("hear", json!({"text": "b"}), SendOptions::default())
            .await
            .unwrap_err(),
        try_script(&runtime, json!([])).await.unwrap_err(),
        run(&runtime, &id).signal("go", ()).await.unwrap_err(),
    ] {
        assert_error(&refusal, "actor_isolated", &["isolated"]);
    }
    let topic = app(&runtime).topic("t");
    topic
        .follow(vec![torpor_runtime::Follower::new("peer", "p", "hear")])
        .await
        .unwrap();
    topic.emit(json!({"text": "kept"})).await.unwrap();
    runtime.advance(5 * SECOND).await;
    assert_eq!(
        output(&runtime, &id).await[1].as_str(),
        Some("actor_isolated")
    );
    assert_eq!(mock.connections(), 0);
    assert_eq!(peer.fields().await, before);
    assert_eq!(peer.info().await.unwrap().inbox, 0);
    set(&runtime, json!({"isolated": null})).await;
    runtime.advance(2 * SECOND).await;
    assert!(
        peer.fields().await.to_string().contains("kept"),
        "mail waited with its sender"
    );
}

#[tokio::test]
async fn a_place_whose_run_a_crash_lost_is_given_back() {
    let mut runtime = start("").await;
    set(&runtime, json!({"max_parallel_runs": 1})).await;
    let stall = runtime.hold_commits().await;
    let cut_off = tokio::time::timeout(SECOND / 2, try_script(&runtime, waits())).await;
    assert!(cut_off.is_err());
    // The abort comes first, so that the admission is committed and the run never is.
    let (stopped, ()) = tokio::join!(runtime.shutdown(Duration::ZERO), async {
        eventually("the work is cut off", async || runtime.has_crashed()).await;
        tokio::time::sleep(SECOND / 10).await;
        drop(stall)
    });
    stopped.unwrap();
    runtime.restart().await.unwrap();
    assert_eq!(app(&runtime).spending().await.unwrap().active_runs, 1);
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 0);
    runtime.advance(3 * SECOND).await;
    try_script(&runtime, waits()).await.unwrap();
}

#[tokio::test]
async fn settings_and_inputs_that_do_not_fit_are_refused_by_name() {
    let runtime = start("").await;
    for (patch, part) in [
        (json!({"max_parallel_runs": -1}), "max_parallel_runs"),
        (json!({"killswitch": []}), "kill_switch"),
        (json!({"dark_launch": {"script": 101}}), "0 to 100"),
        (json!({"retention": "soon"}), "`retention`"),
        (json!({"isolated": ["job"]}), "CLASS/NAME"),
        (json!({"require_approval": ["job/nope"]}), "`script`"),
    ] {
        let refusal = app(&runtime).change_settings(patch).await.unwrap_err();
        assert_error(&refusal, "invalid_request", &[part]);
    }
    set(&runtime, json!({"kill_switch": ["agent"]})).await;
    for (input, field) in [
        (json!({"prompt": 5}), "/prompt"),
        (json!({}), "/prompt"),
        (json!({"prompt": "", "with": {"lingers": 1}}), "/with"),
    ] {
        let error = runtime
            .probe("agent", "a")
            .start("chat", input)
            .await
            .err()
            .unwrap();
        assert_eq!(
            error.code(),
            "invalid_arguments",
            "the input is checked before policy"
        );
        assert_eq!(
            error.field(),
            Some(field),
            "the input is checked before policy"
        );
    }
}
