//! An approval covers what the reviewer saw, once.

use std::collections::HashSet;

use torpor_runtime::{Approval, RunOutcome};

use super::*;

fn payer(mock: &Mock, vars: &str) -> String {
    format!(
        "[actors.payer]\negress = ['{}']\nrun_retry.attempts = 1\n[vars]\n{vars}",
        mock.url
    )
}

/// A gate, then `hold` and `pay` behind it, and `side` beside it.
fn payout(mock: &Mock, cents: u32, path: &str) -> String {
    let url = &mock.url;
    format!(
        r#"
        [actors.agent]
        egress = ['{url}']
        run_retry.attempts = 1
        [flows.payout]
        class = 'agent'
        [flows.payout.nodes]
        review = {{ gate = 'Pay?', with.cents = '{cents}' }}
        hold = {{ step = 'double', after = ['review'], with.n = '1' }}
        pay = {{ step = 'get', after = ['hold'], with.url = "'{url}/{path}'" }}
        side = {{ step = 'double', with.n = '2' }}
        out.output = '[nodes.pay, nodes.side]'
        "#
    )
}

async fn begin(runtime: &TestRuntime, class: &str, handler: &str, input: Value) -> String {
    let id = runtime
        .probe(class, "a")
        .start(handler, input)
        .await
        .unwrap()
        .id()
        .to_owned();
    runtime.settle().await;
    id
}

async fn pay(runtime: &TestRuntime, mock: &Mock, paths: &[&str]) -> String {
    let urls: Vec<_> = paths
        .iter()
        .map(|path| format!("{}/{path}", mock.url))
        .collect();
    begin(runtime, "payer", "pay", json!({"urls": urls})).await
}

async fn open(runtime: &TestRuntime) -> Vec<Approval> {
    runtime.settle().await;
    runtime
        .app("probe")
        .approvals(&Paging::default())
        .await
        .unwrap()
        .items
}

/// Decides the one open request, which must be of run `id`.
async fn decide(runtime: &TestRuntime, id: &str, approved: bool) -> Approval {
    let mut open = open(runtime).await;
    assert!(open.len() == 1 && open[0].run == id, "{open:#?}");
    let app = runtime.app("probe");
    if approved {
        app.approve(&open[0].id, "").await.unwrap();
    } else {
        app.reject(&open[0].id, "").await.unwrap();
    }
    runtime.settle().await;
    open.remove(0)
}

/// The entry that holds the result of the run's first effect of that kind.
async fn entry_of(runtime: &TestRuntime, id: &str, kind: &str) -> u64 {
    let wanted = format!(r#""kind":"{kind}""#);
    let entries = log(runtime, id).await;
    entries
        .iter()
        .find(|entry| entry.kind == "effect.completed" && entry.payload.get().contains(&wanted))
        .unwrap()
        .seq
}

fn distinct_keys(mock: &Mock) -> usize {
    mock.requests()
        .iter()
        .map(|request| request.headers()["idempotency-key"].clone())
        .collect::<HashSet<_>>()
        .len()
}

#[tokio::test]
async fn fork_after_an_approval_asks_again_before_it_pays() {
    let mock = Mock::echo().await;
    let mut runtime = start(&payer(&mock, "")).await;
    let id = pay(&runtime, &mock, &["pay"]).await;
    decide(&runtime, &id, true).await;
    let fork = run(&runtime, &id)
        .fork(entry_of(&runtime, &id, "approval").await, Code::Same)
        .await
        .unwrap();
    assert_eq!(fork.status, Status::Suspended);
    assert_eq!(fork.waiting_on, ["approval"]);

    run(&runtime, &fork.id).wake().await.unwrap();
    runtime.restart_after(HOUR).await.unwrap();
    runtime.settle().await;
    assert_eq!(paths(&mock).len(), 1);
    let asked = decide(&runtime, &fork.id, true).await;
    assert_eq!(asked.kind, "run");
    assert_eq!(asked.subject.get(), r#"{"cents":5}"#);
    assert_eq!(
        asked.reason,
        format!("Pay? (asked again, for a fork of run {id})")
    );
    assert_eq!(output(&runtime, &fork.id).await, json!(true));
    assert_eq!(distinct_keys(&mock), 2);

    let whole = run(&runtime, &id)
        .fork(info(&runtime, &id).await.last_seq, Code::Same)
        .await
        .unwrap();
    assert_eq!(
        output(&runtime, &whole.id).await,
        json!(true),
        "nothing was left to do"
    );
    assert_eq!(paths(&mock).len(), 2, "nothing was left to do");
}

#[tokio::test]
async fn approval_that_is_refused_the_second_time_cannot_be_got_round_by_a_redrive() {
    let mock = Mock::echo().await;
    let runtime = start(&payer(&mock, "")).await;
    let id = pay(&runtime, &mock, &["pay"]).await;
    decide(&runtime, &id, true).await;
    let fork = run(&runtime, &id)
        .fork(entry_of(&runtime, &id, "approval").await, Code::Same)
        .await
        .unwrap()
        .id;
    decide(&runtime, &fork, false).await;
    assert_eq!(
        info(&runtime, &fork).await.outcome,
        Some(RunOutcome::Rejected)
    );

    let redriven = run(&runtime, &fork).redrive(Code::Same).await.unwrap().id;
    assert_eq!(open(&runtime).await.len(), 1);
    runtime.advance(5 * HOUR).await;
    let error = failure(&runtime, &redriven, Status::Failed).await;
    assert_error(&error, "approval_rejected", &["deadline"]);
    assert_eq!(paths(&mock).len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_the_first_replay_of_a_failed_run_goes_on_under_its_approval() {
    let mock = flaky(1).await;
    let runtime = start(&payer(&mock, "")).await;
    let id = pay(&runtime, &mock, &["flaky", "pay"]).await;
    decide(&runtime, &id, true).await;
    let failed = run(&runtime, &id);

    runtime.app("probe").kill("payer", false).await.unwrap();
    let error = failed.replay(Code::Same).await.unwrap_err();
    assert_error(&error, "kill_switch_active", &[]);
    runtime
        .app("probe")
        .change_settings(json!({"kill_switch": []}))
        .await
        .unwrap();
    futures_util::future::try_join_all((0..4).map(|_| failed.replay(Code::Same)))
        .await
        .unwrap();
    assert_eq!(open(&runtime).await.len(), 3);
    assert_eq!(paths(&mock), ["/flaky", "/flaky", "/pay"]);
    assert_eq!(distinct_keys(&mock), 2);
}

#[tokio::test]
async fn fork_asks_again_for_an_approved_tool_call_only_until_that_has_been_made() {
    let provider = model::start(model::follow_prompt).await;
    let rules = "[[actors.agent.rules]]\nwhen = 'true'\nrequire_approval = 'SQL'\n";
    let runtime = crate::agents::start_for(&provider, "", rules).await;
    let id = crate::agents::chat(
        &runtime,
        json!([["sql", {"query": "q"}]]),
        json!({"lingers": true}),
    )
    .await;
    decide(&runtime, &id, true).await;

    let before = run(&runtime, &id)
        .fork(entry_of(&runtime, &id, "approval").await, Code::Same)
        .await
        .unwrap();
    assert_eq!(decide(&runtime, &before.id, false).await.kind, "tool");
    let after = run(&runtime, &id)
        .fork(info(&runtime, &id).await.last_seq, Code::Same)
        .await
        .unwrap();
    signal(&runtime, &after.id, "go", json!(0)).await;
    assert_eq!(output(&runtime, &after.id).await, r#"["ran q"]"#);
}

#[tokio::test]
async fn each_replay_from_a_paying_node_asks_again_and_has_a_key_of_its_own() {
    let mock = Mock::echo().await;
    let runtime = start(&payout(&mock, 5, "pay")).await;
    let id = begin(&runtime, "agent", "payout", json!({})).await;
    decide(&runtime, &id, true).await;
    for (payments, node) in (1..).zip(["pay", "pay", "hold", "review"]) {
        let again = run(&runtime, &id)
            .replay_from(node, Code::Current)
            .await
            .unwrap()
            .id;
        runtime.settle().await;
        assert_eq!(paths(&mock).len(), payments, "from {node}");
        assert_eq!(
            decide(&runtime, &again, true).await.subject.get(),
            r#"{"cents":5}"#
        );
        assert_eq!(output(&runtime, &again).await, json!(["/pay", 4]));
        assert_eq!(distinct_keys(&mock), payments + 1);
    }
    let beside = run(&runtime, &id)
        .replay_from("side", Code::Current)
        .await
        .unwrap()
        .id;
    assert_eq!(output(&runtime, &beside).await, json!(["/pay", 4]));
    assert_eq!(paths(&mock).len(), 5);
}

#[tokio::test]
async fn replay_of_a_failed_node_keeps_its_key_and_asks_nobody() {
    let mock = flaky(1).await;
    let runtime = start(&payout(&mock, 5, "flaky")).await;
    let id = begin(&runtime, "agent", "payout", json!({})).await;
    decide(&runtime, &id, true).await;
    let again = run(&runtime, &id)
        .replay_from("pay", Code::Current)
        .await
        .unwrap()
        .id;
    assert_eq!(output(&runtime, &again).await, json!(["/flaky", 4]));
    assert_eq!((paths(&mock).len(), distinct_keys(&mock)), (2, 1));
}

#[tokio::test]
async fn replay_of_a_failed_child_node_asks_again_since_the_child_repeats_its_finished_steps() {
    let mock = flaky(1).await;
    let flow = "run_retry.attempts = 1\n\
        [flows.f]\n\
        class = 'job'\n\
        [flows.f.nodes]\n\
        review.gate = 'Pay?'\n\
        child = { agent = 'job/script', after = ['review'] }\n\
        out.output = 'nodes.child'";
    let runtime = start_for(&mock, flow).await;
    let id = begin(
        &runtime,
        "job",
        "f",
        json!({"ops": [get(&mock, "pay"), get(&mock, "flaky")]}),
    )
    .await;
    decide(&runtime, &id, true).await;
    let again = run(&runtime, &id).replay(Code::Current).await.unwrap().id;
    runtime.settle().await;
    assert_eq!(paths(&mock), ["/pay", "/flaky"]);
    decide(&runtime, &again, true).await;
    assert_eq!(output(&runtime, &again).await, json!(["/pay", "/flaky"]));
}

#[tokio::test]
async fn run_cannot_move_to_code_that_asks_for_another_approval_than_the_reviewer_sees() {
    let mock = Mock::echo().await;
    let runtime = start(&payer(&mock, "")).await;
    let id = pay(&runtime, &mock, &["pay"]).await;
    for (vars, part) in [
        ("cents = '10'", "other arguments"),
        ("hours = '1'", "timeout_ms"),
    ] {
        runtime.deploy(probe(&payer(&mock, vars))).await.unwrap();
        let error = run(&runtime, &id).migrate(None).await.unwrap_err();
        assert_error(&error, "replay_mismatch", &["`Pay?`", part]);
    }
    runtime
        .deploy(probe(&payer(&mock, "other = '1'")))
        .await
        .unwrap();
    run(&runtime, &id).migrate(None).await.unwrap();
    decide(&runtime, &id, true).await;
    assert_eq!(output(&runtime, &id).await, true);
}

#[tokio::test]
async fn replay_that_makes_another_subject_than_was_approved_is_a_mismatch() {
    let mock = Mock::echo().await;
    let data = tempfile::tempdir().unwrap();
    let runtime = TestRuntime::start_in(builder().master_key(MASTER_KEY), data.path())
        .await
        .unwrap();
    runtime
        .deploy(probe(&payer(&mock, "cents = '5'")))
        .await
        .unwrap();
    let id = pay(&runtime, &mock, &["pay"]).await;
    let backup = futures_util::TryStreamExt::try_collect::<Vec<_>>(runtime.backup())
        .await
        .unwrap()
        .concat();
    std::fs::write(data.path().join("backup"), backup).unwrap();

    // The same data, on a server that overrides the variable.
    let other = builder().master_key(MASTER_KEY).var("cents", "10");
    let restored = tempfile::tempdir().unwrap();
    other
        .clone()
        .restore(restored.path().join("data"), data.path().join("backup"))
        .await
        .unwrap();
    let runtime = TestRuntime::start_in(other, restored.path().join("data"))
        .await
        .unwrap();
    assert_eq!(
        decide(&runtime, &id, true).await.subject.get(),
        r#"{"cents":5}"#
    );
    let error = failure(&runtime, &id, Status::Failed).await;
    assert_error(&error, "replay_mismatch", &["`Pay?`"]);
    assert!(paths(&mock).is_empty());
}

#[tokio::test]
async fn flow_does_not_go_on_behind_a_gate_whose_subject_has_changed() {
    let mock = flaky(1).await;
    let runtime = start(&payout(&mock, 5, "flaky")).await;
    let id = begin(&runtime, "agent", "payout", json!({})).await;
    runtime
        .deploy(probe(&payout(&mock, 10, "flaky")))
        .await
        .unwrap();
    let error = run(&runtime, &id).migrate(None).await.unwrap_err();
    assert_error(&error, "replay_mismatch", &["gate `review`"]);
    decide(&runtime, &id, true).await;

    let replayed = run(&runtime, &id).replay(Code::Current).await.unwrap().id;
    let error = failure(&runtime, &replayed, Status::Failed).await;
    assert_error(&error, "replay_mismatch", &["gate `review`"]);
    assert_eq!(paths(&mock).len(), 1);
    let afresh = run(&runtime, &id)
        .replay_from("review", Code::Current)
        .await
        .unwrap()
        .id;
    assert_eq!(
        decide(&runtime, &afresh, true).await.subject.get(),
        r#"{"cents":10}"#
    );
    assert_eq!(output(&runtime, &afresh).await, json!(["/flaky", 4]));
}

#[tokio::test]
async fn replay_compares_the_options_of_a_send_and_of_a_spawn() {
    let runtime = start("").await;
    let id = begin(&runtime, "payer", "remind", json!({})).await;
    for (var, parts) in [
        ("delay", ["send", "delay_ms"]),
        ("seconds", ["spawn", "max_duration_ms"]),
    ] {
        runtime
            .deploy(probe(&format!("vars.{var} = '9'")))
            .await
            .unwrap();
        let error = run(&runtime, &id).migrate(None).await.unwrap_err();
        assert_error(&error, "replay_mismatch", &parts);
    }
    runtime.evict();
    signal(&runtime, &id, "go", Value::Null).await;
    output(&runtime, &id).await;
}
