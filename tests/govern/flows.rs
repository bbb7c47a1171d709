//! Flows: each kind of node, gates, failures and replays.

use torpor_runtime::{Code, NodeState};

use super::*;

/// The flow `f` of the class `agent`, with a line for each node.
fn flow(nodes: &str) -> String {
    format!("[flows.f]\nclass = 'agent'\n[flows.f.nodes]\n{nodes}\n")
}

fn reaching(mock: &Mock, nodes: &str) -> String {
    format!(
        "[actors.agent]\negress = ['{}']\n{}",
        mock.url,
        flow(&nodes.replace("URL", &mock.url))
    )
}

async fn begin(runtime: &TestRuntime, input: Value) -> String {
    runtime
        .probe("agent", "a")
        .start("f", input)
        .await
        .unwrap()
        .id()
        .into()
}

async fn states(runtime: &TestRuntime, id: &str) -> Value {
    run(runtime, id)
        .nodes()
        .await
        .unwrap()
        .into_iter()
        .map(|node| (node.name, json!(node.state)))
        .collect()
}

const EVERY_KIND: &str = r#"
twice = { step = 'double', with.n = 'input.n' }
sum = { tool = 'add', with = { a = 'nodes.twice', b = '1' } }
count = { call = 'counter/increment', actor = "'c' + string(nodes.sum)", with = '{}' }
talk = { agent = 'agent/chat', with.prompt = "'hello'" }
inner = { flow = 'g', with.n = 'nodes.sum' }
big = { condition = 'nodes.inner > 10' }
yes = { step = 'double', when = 'big', with.n = 'nodes.inner' }
no = { step = 'refuse', unless = 'big' }
later = { step = 'refuse', after = ['no', 'yes'] }
ok = { gate = 'May it?', after_any = ['yes', 'no'], with = 'nodes.count' }
out = { output = '[nodes.yes, nodes.no, nodes.count, nodes.talk, nodes.ok.by]' }
[flows.g]
class = 'agent'
nodes = { twice.step = 'double', out.output = 'nodes.twice' }
[tools.add]
cost_usd = 0.25
"#;

#[tokio::test]
async fn every_kind_of_node_runs_in_order_with_its_own_cost_whatever_entry_a_crash_follows() {
    let provider = model::start(model::follow_prompt).await;
    let mut runtime = agents::start_for(&provider, "", &flow(EVERY_KIND)).await;
    for (round, entries) in (1..60).step_by(3).chain([u64::MAX]).enumerate() {
        let id = begin(&runtime, json!({"n": 10 + round})).await;
        runtime.crash_after(entries);
        runtime.settle().await;
        runtime.restart().await.unwrap();
        decide(&runtime, true, "").await;
        assert_eq!(
            output(&runtime, &id).await,
            json!([4 * (21 + 2 * round), null, 1, "[]", "reviewer-1"])
        );
        let nodes = run(&runtime, &id).nodes().await.unwrap();
        let node = |name| nodes.iter().find(|node| node.name == name).unwrap();
        assert_eq!(
            [node("no").state, node("later").state, node("out").state],
            [NodeState::Skipped, NodeState::Skipped, NodeState::Completed]
        );
        assert_eq!(
            node("talk").cost_usd,
            info(&runtime, node("talk").run.as_ref().unwrap())
                .await
                .cost_usd
        );
        assert_eq!(node("sum").cost_usd.to_string(), "0.25");
        assert!(node("talk").cost_usd.nanos() > 0);
        assert!(node("twice").checkpoint.unwrap() < node("sum").checkpoint.unwrap());
    }
}

#[tokio::test]
async fn independent_nodes_are_under_way_together_also_beside_open_gates() {
    let mock = crate::runs::flaky(0).await;
    let nodes = "a = { step = 'get', with.url = \"'URL/hold'\" }\n\
        b = { step = 'get', with.url = \"'URL/hold'\" }\n\
        x.gate = 'X'\n\
        y.gate = 'Y'\n\
        out.output = '[nodes.x.comment, nodes.y.comment]'";
    let runtime = start(&reaching(&mock, nodes)).await;
    let id = begin(&runtime, json!({})).await;
    mock.wait_for(2).await;
    assert_eq!(
        states(&runtime, &id).await,
        json!({"a": "running", "b": "running", "x": "waiting", "y": "waiting", "out": "pending"})
    );
    for approval in app(&runtime)
        .approvals(&Paging::default())
        .await
        .unwrap()
        .items
        .iter()
        .rev()
    {
        app(&runtime)
            .approve(&approval.id, &approval.reason)
            .await
            .unwrap();
        let error = app(&runtime).reject(&approval.id, "").await.unwrap_err();
        assert_error(&error, "conflict", &["not open"]);
    }
    mock.release();
    assert_eq!(output(&runtime, &id).await, json!(["X", "Y"]));
}

#[tokio::test]
async fn a_rejection_or_a_deadline_takes_the_fallback_or_else_ends_the_run() {
    let nodes = "ok = { gate = 'Pay?', timeout = '1h', fallback = 'sorry' }\n\
        pay = { step = 'refuse', after = ['ok'] }\n\
        sorry = { step = 'double', with.n = 'size(nodes.ok.comment)' }\n\
        out.output = 'nodes.sorry'";
    let runtime = start(&flow(nodes)).await;
    let rejected = begin(&runtime, json!({})).await;
    decide(&runtime, false, "no").await;
    assert_eq!(output(&runtime, &rejected).await, 4);
    let lapsed = begin(&runtime, json!({})).await;
    runtime.advance(HOUR).await;
    assert_eq!(
        states(&runtime, &lapsed).await,
        json!({"ok": "rejected", "pay": "skipped", "sorry": "completed", "out": "completed"})
    );

    runtime
        .deploy(probe(&flow("ok.gate = 'Pay?'\nout.output = 'nodes.ok'")))
        .await
        .unwrap();
    let ended = begin(&runtime, json!({})).await;
    decide(&runtime, false, "no").await;
    let report = run(&runtime, &ended).report().await.unwrap();
    assert_eq!(report.outcome, RunOutcome::Rejected);
    assert_eq!(report.node.as_deref(), Some("ok"));
}

#[tokio::test]
async fn a_failed_flow_names_its_node_and_replays_from_it_or_an_earlier_one_on_mended_code() {
    let mock = Mock::echo().await;
    let nodes = |second| {
        reaching(
            &mock,
            &format!(
                "first = {{ step = 'get', with.url = \"'URL/first'\" }}\n\
                 second = {{ {second}, after = ['first'] }}\n\
                 side = {{ step = 'get', after = ['first'], with.url = \"'URL/side'\" }}\n\
                 out.output = '[nodes.first, nodes.second]'"
            ),
        )
    };
    let runtime = start(&nodes("step = 'refuse'")).await;
    let id = begin(&runtime, json!({})).await;
    let error = failure(&runtime, &id, Status::Failed).await;
    assert_error(&error, "refused", &["node `second`"]);
    assert_eq!(
        states(&runtime, &id).await,
        json!({"first": "completed", "second": "failed", "side": "completed", "out": "pending"})
    );
    assert_eq!(
        audited(&runtime, "run.end").await[0]["details"]["node"],
        "second"
    );

    runtime
        .deploy(probe(&nodes("step = 'double', with.n = '21'")))
        .await
        .unwrap();
    let mended = run(&runtime, &id).replay(Code::Current).await.unwrap().id;
    assert_eq!(output(&runtime, &mended).await, json!(["/first", 42]));
    assert_eq!(paths(&mock), ["/first", "/side"]);
    for (source, requests) in [(&id, 4), (&mended, 6)] {
        let again = run(&runtime, source)
            .replay_from("first", Code::Current)
            .await
            .unwrap()
            .id;
        assert_eq!(output(&runtime, &again).await, json!(["/first", 42]));
        assert_eq!(paths(&mock).len(), requests);
    }
    let error = run(&runtime, &id)
        .replay_from("frist", Code::Current)
        .await
        .unwrap_err();
    assert_error(&error, "not_found", &["`first`"]);
}

#[tokio::test]
async fn a_step_that_may_yet_succeed_is_retried_with_its_key() {
    let mock = crate::runs::flaky(2).await;
    let nodes = "once = { step = 'get', with.url = \"'URL/once'\" }\n\
        flaky = { step = 'get', after = ['once'], with.url = \"'URL/flaky'\" }\n\
        out.output = 'nodes.flaky'";
    let runtime = start(&reaching(&mock, nodes)).await;
    let id = begin(&runtime, json!({})).await;
    runtime.advance(HOUR).await;
    assert_eq!(output(&runtime, &id).await, json!("/flaky"));
    assert_eq!(paths(&mock).len(), 4);
    let keys: std::collections::HashSet<_> = mock
        .requests()
        .iter()
        .map(|request| request.headers()["idempotency-key"].clone())
        .collect();
    assert_eq!(keys.len(), 2);
}

#[tokio::test]
async fn a_tool_node_goes_through_the_guardrails() {
    let rules = "[[actors.agent.rules]]\n\
        when = \"args.query == 'drop'\"\n\
        deny = 'never'\n\
        [[actors.agent.rules]]\n\
        when = 'true'\n\
        require_approval = 'SQL'\n";
    let runtime =
        start(&(rules.to_owned() + &flow("q.tool = 'sql'\nout.output = 'nodes.q'"))).await;
    let denied = begin(&runtime, json!({"query": "drop"})).await;
    let error = failure(&runtime, &denied, Status::Failed).await;
    assert_error(&error, "forbidden", &["never"]);
    let approved = begin(&runtime, json!({"query": "select"})).await;
    decide(&runtime, true, "").await;
    assert_eq!(output(&runtime, &approved).await, "ran select");
}

#[tokio::test]
async fn cycles_and_unknown_names_are_refused_at_deployment() {
    let runtime = start("").await;
    for (nodes, part) in [
        (
            "a = { step = 'double', after = ['b'] }\nb = { step = 'double', with.n = 'nodes.a' }",
            "a -> b -> a",
        ),
        ("a.flow = 'f'", "flows wait for each other: f -> f"),
        ("a.step = 'triple'", "no step `triple`"),
        ("a = { step = 'double', after = ['z'] }", "no node `z`"),
        ("a = { step = 'double', with = 'nodes.z' }", "no member `z`"),
        ("a.call = 'counter/nope'", "no method `nope`"),
        ("a.agent = 'agent/nope'", "no run handler"),
        ("a.tool = 'nope'", "no tool"),
        ("a = { step = 'double', gate = 'x' }", "exactly one of"),
        (
            "a = { step = 'double', fallback = 'out' }",
            "`fallback` is for",
        ),
        ("a = { step = 'double', when = 'a' }", "no condition node"),
        ("a.output = '1'", "exactly one of them"),
        ("my-node.step = 'double'", "my_node"),
    ] {
        let refusal = runtime
            .deploy(probe(&flow(&format!("{nodes}\nout.output = '1'"))))
            .await
            .unwrap_err();
        assert_error(&refusal, "invalid_manifest", &[part, "torpor.toml:"]);
    }
}
