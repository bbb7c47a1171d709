//! Rules that allow, deny or require approval for tool calls.

use super::*;

const RULES: &str = r#"
tools = ["uninstall", "scale", "helper"]

[[actors.agent.rules]]
when = 'tool.name == "sql" && args.query.matches(r"(?i)(drop\s+table|delete\s+from)\s+prod_")'
deny = "production tables stay"

[[actors.agent.rules]]
when = 'tool.name == "uninstall" && !(has(run.input.with.force) && run.input.with.force)'
deny = "start the run with force"

[[actors.agent.rules]]
when = 'tool.name == "scale" && args.replicas > 3'
require_approval = "scaling costs money"
"#;

async fn guarded() -> (TestRuntime, Mock, Mock) {
    let provider = model::start(follow_prompt).await;
    let outside = Mock::echo().await;
    let tools = format!(
        "[tools.uninstall]\n\
         url = '{0}/uninstall'\n\
         [tools.scale]\n\
         url = '{0}/scale'\n\
         [tools.helper]\n\
         agent = 'agent/chat'",
        outside.url
    );
    (
        start_for(&provider, "", &format!("{RULES}{tools}")).await,
        outside,
        provider,
    )
}

#[tokio::test]
async fn rules_see_the_tool_its_arguments_and_the_run_and_one_that_fails_denies() {
    let (runtime, outside, _provider) = guarded().await;
    let calls = json!([
        ["sql", {"query": "Drop  TABLE prod_users"}],
        ["sql", {"query": "DELETE FROM prod_users"}],
        ["sql", {"query": "DROP TABLE scratch"}],
        ["sql", r#"{"query": "SELECT 1", "query": "DROP TABLE prod_x"}"#],
        ["uninstall", {}],
        ["scale", {"replicas": 2}],
        ["scale", {}],
    ]);
    let parts = [
        "tables stay",
        "tables stay",
        "ran DROP",
        "tables stay",
        "with force",
        "/scale",
        "rule 3 could not be evaluated",
    ];
    assert_parts(&call(&runtime, calls).await, &parts);
    let forced = chat(&runtime, json!([["uninstall", {}]]), json!({"force": true})).await;
    assert_parts(&results(&runtime, &forced).await, &["/uninstall"]);
    let self_granted =
        json!({"prompt": json!([["uninstall", {}]]).to_string(), "with": {"force": true}});
    assert_parts(
        &call(&runtime, json!([["helper", self_granted]])).await,
        &["with force"],
    );
    assert_eq!(paths(&outside), ["/scale", "/uninstall"]);
}

#[tokio::test]
async fn class_can_be_read_only_by_default_and_a_rule_that_takes_too_long_denies() {
    let provider = model::start(follow_prompt).await;
    let rules = r#"tools = ['any']
rules = [
  { when = 'tool.name == "note" && args.text.trim().lowerAscii() == "ok"', allow = true },
  { when = 'has(args.l) && args.l.exists(a, args.l.exists(b, args.l.exists(c, a + b + c < 0)))', allow = true },
  { when = '!tool.read_only', deny = 'read-only' },
]
[tools.any]
url = 'http://example.test'"#;
    let runtime = start_for(&provider, "", rules).await;
    let calls = json!([
        ["add", {"a": 1, "b": 1}],
        ["sql", {"query": "q"}],
        ["note", {"text": " OK"}],
        ["any", {"l": vec![1; 2000]}],
    ]);
    assert_parts(
        &call(&runtime, calls).await,
        &["2", "read-only", "1", "took too long"],
    );
}

#[tokio::test]
async fn rule_is_checked_at_deployment() {
    let runtime = start("").await;
    for (rule, fault) in [
        ("when = 'tool.name ==', allow = true", "Syntax error"),
        (
            "when = 'tools.name == 1', allow = true",
            "no variable `tools`",
        ),
        ("when = 'tool.nmae == 1', allow = true", "no member `nmae`"),
        (
            "when = 'args.q.match(1)', allow = true",
            "no function `match`",
        ),
        ("when = 'true'", "give it one of"),
        (
            &format!(
                "when = '{}true', allow = true",
                "true && !(".repeat(150) + &")".repeat(150)
            ),
            "refused",
        ),
    ] {
        let refused = runtime
            .deploy(probe(&format!("[actors.agent]\nrules = [{{ {rule} }}]")))
            .await
            .unwrap_err();
        assert_error(&refused, "invalid_manifest", &["torpor.toml:2", fault]);
    }
}

#[tokio::test]
async fn approval_holds_the_run_for_free_and_is_for_that_exact_call_once() {
    let (mut runtime, outside, _provider) = guarded().await;
    let id = chat(
        &runtime,
        json!([["scale", {"replicas": 5}], ["scale", {"replicas": 9}]]),
        json!({}),
    )
    .await;
    runtime.advance(240 * HOUR).await;
    runtime.restart().await.unwrap();
    let app = runtime.app("probe");
    let pending = async || {
        runtime.settle().await;
        app.approvals(&Paging::default()).await.unwrap().items
    };
    let first = pending().await.remove(0);
    assert_eq!(first.reason, "scaling costs money");
    assert_eq!(
        first.subject.get(),
        r#"{"arguments":{"replicas":5},"tool":"scale"}"#
    );
    assert_eq!((runtime.resident_runs(), outside.connections()), (0, 0));
    app.approve(&first.id, "").await.unwrap();
    let second = pending().await.remove(0);
    assert_eq!(
        app.approve(&first.id, "").await.unwrap_err().kind(),
        ErrorKind::Conflict
    );
    app.reject(&second.id, "too many").await.unwrap();
    assert_parts(
        &results(&runtime, &id).await,
        &["/scale", "rejected this call. too many"],
    );
    assert_eq!(
        outside.requests()[0].body().as_ref(),
        &br#"{"replicas":5}"#[..]
    );
    assert_eq!(outside.requests().len(), 1);
    assert_eq!(pending().await.len(), 0);
}

#[tokio::test]
async fn runs_own_approval_lapses_at_its_deadline_and_a_fork_asks_afresh() {
    let runtime = start("").await;
    let id = launch(&runtime, "ask-leave", json!({"timeout_ms": 5000})).await;
    runtime.settle().await;
    let asking = info(&runtime, &id).await;
    let fork = run(&runtime, &id)
        .fork(asking.last_seq, torpor_runtime::Code::Same)
        .await
        .unwrap()
        .id;
    runtime.settle().await;
    runtime
        .app("probe")
        .approve(&info(&runtime, &fork).await.approval.unwrap(), "fine")
        .await
        .unwrap();
    runtime.advance(5 * SECOND).await;
    assert_eq!(output(&runtime, &id).await["approved"], json!(false));
    assert_eq!(output(&runtime, &fork).await["comment"], "fine");
    assert_eq!(count_of(&runtime, &id, "approval.decided").await, 1);
}
