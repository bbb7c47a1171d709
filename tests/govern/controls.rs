//! An operator's controls hit the intended target, and are reported accurately.

use super::*;

async fn controls(runtime: &TestRuntime) -> Vec<Value> {
    let controls = app(runtime).controls().await.unwrap();
    controls
        .iter()
        .map(|control| json!([control.setting, control.target, control.sources]))
        .collect()
}

fn serve(manifest: &str) -> (Server, tempfile::TempDir) {
    let dir = tempfile::tempdir().unwrap();
    (
        Server::start(
            &dir.path().join("data"),
            &["--app", &probe_dir(dir.path(), manifest)],
        ),
        dir,
    )
}

#[tokio::test]
async fn restricting_an_actor_that_does_not_exist_is_refused_and_names_the_one_that_was_meant() {
    let runtime = start("").await;
    script(&runtime, waits()).await;
    runtime
        .probe("counter", "spaced ")
        .ok("increment", json!({}))
        .await;
    for mistyped in ["job/a ", "job/job/a", "job/probe/job/a"] {
        let error = app(&runtime).kill(mistyped, true).await.unwrap_err();
        assert_error(&error, "not_found", &["did you mean \"a\""]);
        for setting in ["kill_switch", "paused", "isolated"] {
            let refusal = app(&runtime)
                .change_settings(json!({setting: [mistyped]}))
                .await
                .unwrap_err();
            assert_error(&refusal, "not_found", &["did you mean \"a\""]);
        }
    }
    let error = app(&runtime).kill("job/b", false).await.unwrap_err();
    assert_error(&error, "not_found", &["no actor named \"b\""]);
    let refusal = app(&runtime)
        .change_settings(json!({"isolated": ["job/b"]}))
        .await
        .unwrap_err();
    assert_error(&refusal, "not_found", &["no actor named \"b\""]);
    assert_eq!(app(&runtime).settings().await.unwrap(), Default::default());

    app(&runtime)
        .kill("counter/spaced ", false)
        .await
        .expect("an actor really has that name");
    set(
        &runtime,
        json!({"isolated": ["job/a"], "paused": ["job/not-yet"]}),
    )
    .await;
    assert_eq!(controls(&runtime).await.len(), 3);
}

#[tokio::test]
async fn each_control_in_effect_is_listed_with_all_its_sources() {
    let runtime = start("[actors.job]\nrequire_approval = ['script']").await;
    assert_eq!(
        controls(&runtime).await,
        [json!(["require_approval", "job/script", ["manifest"]])]
    );
    script(&runtime, json!([])).await;
    set(
        &runtime,
        json!({"kill_switch": ["job", "job/a"], "paused": ["job/b"], "require_approval": ["job"]}),
    )
    .await;
    let listed = controls(&runtime).await;
    for expected in [
        json!(["kill_switch", "job", ["setting"]]),
        json!(["kill_switch", "job/a", ["setting", "class"]]),
        json!(["kill_switch", "job/b", ["class"]]),
        json!(["paused", "job/b", ["setting"]]),
        json!(["require_approval", "job", ["setting"]]),
        json!([
            "require_approval",
            "job/script",
            ["class", "manifest", "earlier_start"]
        ]),
    ] {
        assert!(
            listed.contains(&expected),
            "{expected} is not in {listed:?}"
        );
    }

    runtime.deploy(probe("")).await.unwrap();
    set(
        &runtime,
        json!({"kill_switch": null, "paused": null, "require_approval": null}),
    )
    .await;
    assert_eq!(
        controls(&runtime).await,
        [json!(["require_approval", "job/script", ["earlier_start"]])]
    );
    decide(&runtime, true, "").await;
    assert_eq!(controls(&runtime).await, Vec::<Value>::new());
}

#[tokio::test]
async fn a_halt_of_the_whole_app_is_listed_for_each_class() {
    let runtime = start("").await;
    set(&runtime, json!({"halted": ["*", "job"]})).await;
    let listed = controls(&runtime).await;
    for (target, sources) in [
        ("*", json!(["setting"])),
        ("job", json!(["setting", "app"])),
        ("bell", json!(["app"])),
    ] {
        assert!(
            listed.contains(&json!(["halted", target, sources])),
            "{target} in {listed:?}"
        );
    }
}

#[tokio::test]
async fn large_subjects_shorten_a_page_of_approvals_and_none_is_left_out() {
    let runtime = start("[actors.job]\nrequire_approval = ['script']").await;
    for _ in 0..4 {
        script(&runtime, json!([{"bump": "x".repeat(6 << 20)}])).await;
    }
    let first = app(&runtime).approvals(&Paging::default()).await.unwrap();
    let second = app(&runtime)
        .approvals(&Paging::default().cursor(first.next.unwrap()))
        .await
        .unwrap();
    let whole = first
        .items
        .iter()
        .chain(&second.items)
        .filter(|approval| approval.subject.get().len() > 6 << 20);
    assert_eq!((whole.count(), second.next.as_deref()), (4, None));
}

#[tokio::test]
async fn resuming_a_run_that_only_a_setting_holds_is_refused() {
    let runtime = start("").await;
    set(&runtime, json!({"paused": ["job"]})).await;
    let held = run(&runtime, &script(&runtime, json!([])).await);
    held.pause().await.unwrap();
    assert_eq!(held.resume().await.unwrap().verdict, Verdict::Pause);
    let error = held.resume().await.unwrap_err();
    assert_error(&error, "conflict", &["held by the app's settings"]);
}

#[tokio::test]
async fn a_preview_of_retention_removes_nothing_and_counts_what_a_pass_then_removes() {
    let runtime = start("").await;
    script(&runtime, json!([{"fail": {"permanent": true}}])).await;
    script(&runtime, json!([])).await;
    runtime.deploy(probe("# 2")).await.unwrap();
    script(&runtime, json!([{"spawn": [{"signal": "go"}]}])).await;
    runtime
        .probe("job", "a")
        .idempotency_key("k")
        .start("script", json!({"ops": []}))
        .await
        .unwrap();
    runtime.deploy(probe("# 3")).await.unwrap();
    runtime.deploy(probe("# 4")).await.unwrap();
    runtime.advance(HOUR).await;
    script(&runtime, json!([])).await;

    let preview = app(&runtime).preview_retention(360 * SECOND).await.unwrap();
    assert_eq!(preview.retention, "6 minutes");
    assert_eq!(preview.runs, 2);
    assert_eq!(preview.dead_runs, 1);
    assert_eq!(preview.versions, 1);
    let longer = app(&runtime).preview_retention(25 * HOUR).await.unwrap();
    assert_eq!(longer.retention, "1 day 1 hour");
    assert_eq!(longer.runs, 0);
    assert_eq!(longer.versions, 0);
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 6);

    set(&runtime, json!({"retention": "6m"})).await;
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 4);
    let page = app(&runtime).versions(&Paging::default()).await.unwrap();
    assert_eq!(page.items.len(), 3);
}

#[tokio::test]
async fn a_firing_repeated_with_its_key_is_one_run_though_its_input_holds_the_time() {
    let runtime = start(
        "[schedules.tick]\n\
         every = '1d'\n\
         start = 'job/script'\n\
         payload.size = 7\n\
         with.ops = \"[{'bump': event.at}]\"",
    )
    .await;
    let sources = app(&runtime).sources().await.unwrap();
    assert_eq!(sources[0].payload.as_ref().unwrap().get(), r#"{"size":7}"#);
    let first = app(&runtime)
        .fire_json("tick", "", Some("k"))
        .await
        .unwrap();
    runtime.advance(SECOND).await;
    let fired = app(&runtime)
        .fire_json("tick", "", Some("k"))
        .await
        .unwrap();
    assert_eq!(fired.id, first.id);
    let other = app(&runtime)
        .fire_json("tick", r#"{"size": 8}"#, Some("k"))
        .await;
    assert_eq!(other.unwrap_err().code(), "idempotency_mismatch");
}

#[tokio::test]
async fn the_command_line_signals_and_fires_once_for_a_key_and_says_what_still_holds() {
    let (server, _dir) = serve(
        "[schedules.tick]\nevery = '1d'\nstart = 'job/script'\npayload.ops = [{signal = 'go'}]",
    );
    let cli = |arguments: &[&str]| server.cli(arguments).unwrap();
    let fire = ["sources", "fire", "probe/tick", "--idempotency-key", "f"];
    let run = cli(&fire);
    assert_eq!(cli(&fire), run);
    let signal = ["runs", "signal", &run, "go", "1", "--idempotency-key", "s"];
    cli(&signal);
    cli(&["runs", "wait", &run]);
    assert!(
        cli(&signal).ends_with("is completed"),
        "a second signal to an ended run would be refused"
    );

    let error = server
        .cli(&["control", "kill", "probe/job/default "])
        .unwrap_err();
    assert!(error.contains("did you mean"));
    cli(&["control", "kill", "probe/job/default"]);
    cli(&["control", "kill", "probe/job"]);
    assert!(cli(&["control", "show", "probe"]).contains(r#"["setting","class"]"#));
    assert!(cli(&["control", "revive", "probe/job/default"]).contains("still holds for job,"));
    assert_eq!(
        cli(&["control", "revive", "probe/job"]),
        "Its own kill switch is off"
    );
}

#[tokio::test]
async fn at_a_terminal_a_retention_that_removes_runs_is_set_only_after_a_yes() {
    let (server, _dir) = serve("");
    server
        .cli(&["run", "probe/job/a", "script", r#"{"ops": []}"#])
        .unwrap();
    let preview = || server.cli(&["prune", "probe", "--preview", "1s"]).unwrap();
    eventually("the run is a second old", async || {
        preview().contains("Runs: 1,")
    })
    .await;

    for (answer, expected) in [("n", Value::Null), ("y", json!("1s"))] {
        let at_terminal = concat!(
            r#"echo "$1" | script --quiet --command "#,
            r#"'"$TORPOR" settings probe retention=1s' /dev/null"#
        );
        let mut shell = std::process::Command::new("sh");
        shell
            .args(["-c", at_terminal, "sh", answer])
            .env("TORPOR", env!("CARGO_BIN_EXE_torpor"));
        let printed = shell
            .env("TORPOR_URL", &server.url)
            .env("TORPOR_TOKEN", TOKEN)
            .output()
            .unwrap()
            .stdout;
        assert!(
            String::from_utf8(printed)
                .unwrap()
                .contains("A retention of 1 second removes")
        );
        assert_eq!(server.get("probe/settings").await.1["retention"], expected);
    }
}
