//! Tools: guest, HTTP and native ones, their errors, and crashes between calls.

use torpor_runtime::{Caller, ToolInfo};

use super::*;

#[tokio::test]
async fn bad_call_goes_back_to_the_model_as_an_error() {
    let provider = model::start(follow_prompt).await;
    let runtime = start_for(&provider, "", "[tools.other]\nagent = 'agent/chat'").await;
    let calls = json!([
        ["add", {"a": 1, "b": "two"}],
        ["add", "{\"a\": "],
        ["other", {}],
        ["sql", {"query": "panic"}],
        ["note", {"text": "kept"}],
        ["add", {"a": 1, "b": 2}],
    ]);
    let parts = [
        "Error: the call does not fit its schema at `/b`",
        "not valid JSON",
        "no tool `other`",
        "as told",
        "1",
        "3",
    ];
    assert_parts(&call(&runtime, calls).await, &parts);
    assert_eq!(
        runtime.probe("agent", "a").fields().await["notes"],
        json!(["kept"])
    );
    assert_eq!(
        body(&provider, 0)["tools"][0]["function"]["description"],
        "Adds two numbers."
    );

    let narrowed = chat(
        &runtime,
        json!([["sql", {"query": "q"}]]),
        json!({"tools": ["add"]}),
    )
    .await;
    assert_parts(&results(&runtime, &narrowed).await, &["no tool `sql`"]);
    let ungranted = chat(&runtime, "hi", json!({"tools": ["other"]})).await;
    let error = failure(&runtime, &ungranted, Status::Failed).await;
    assert_error(&error, "forbidden", &["[actors.agent]"]);
}

#[tokio::test]
async fn parallel_calls_run_at_once_and_after_a_crash_only_those_that_are_safe_are_made_again() {
    let provider = model::start(follow_prompt).await;
    let outside = Mock::start(|request| {
        if request.uri().path() == "/quick" {
            Reply::Text("quick".into())
        } else {
            Reply::Hold
        }
    })
    .await;
    let url = &outside.url;
    let more = format!(
        "egress = ['{url}']\n\
         tools = ['look']\n\
         [tools.look]\n\
         url = '{url}/look/{{what}}'\n\
         method = 'GET'"
    );
    let mut runtime = start_for(&provider, "", &more).await;
    let calls = json!([
        ["fetch", {"url": format!("{url}/slow")}],
        ["look", {"what": "a/b", "q": "x&y"}],
        ["fetch", {"url": format!("{url}/quick")}],
    ]);
    let id = chat(&runtime, calls, json!({})).await;
    outside.wait_for(3).await;
    eventually("one has ended", async || {
        log(&runtime, &id)
            .await
            .iter()
            .any(|entry| entry.payload.get().contains("\"ended\""))
    })
    .await;
    runtime.restart().await.unwrap();
    outside.release();
    assert_parts(
        &results(&runtime, &id).await,
        &["Error: outcome_unknown", "{}", "quick"],
    );

    let looks: Vec<_> = outside
        .requests()
        .into_iter()
        .filter(|request| request.uri() == "/look/a%2Fb?q=x%26y")
        .collect();
    assert_eq!(outside.requests().len(), 4);
    assert_eq!(looks.len(), 2);
    assert_eq!(provider.requests().len(), 2);
    assert_eq!(
        looks[0].headers()["idempotency-key"],
        looks[1].headers()["idempotency-key"]
    );
}

#[tokio::test]
async fn conversation_gives_the_same_result_with_a_crash_after_each_entry() {
    let provider = model::start(follow_prompt).await;
    let more = "tools = ['helper']\n\
        quotas = ['q']\n\
        [tools.helper]\n\
        agent = 'agent/chat'\n\
        [tools.add]\n\
        pool = 'gpu'\n\
        [pools.gpu]\n\
        slots = 1\n\
        [quotas.q]\n\
        period = '1d'\n\
        tool_calls = 9999";
    let mut runtime = start_for(&provider, "", more).await;
    let sum = json!(["add", {"a": 1, "b": 2}]);
    let calls = json!([
        sum,
        ["note", {"text": "n"}],
        ["helper", {"prompt": json!([sum]).to_string()}],
        sum,
    ]);
    for entries in 1.. {
        runtime.crash_after(entries + 1);
        let agent = |runtime: &TestRuntime| {
            runtime
                .probe("agent", &entries.to_string())
                .idempotency_key("k")
        };
        drop(
            agent(&runtime)
                .start("chat", json!({"prompt": calls.to_string()}))
                .await,
        );
        runtime.settle().await;
        let crashed = runtime.has_crashed();
        runtime.restart().await.unwrap();
        let id = agent(&runtime)
            .start("chat", json!({"prompt": calls.to_string()}))
            .await
            .unwrap()
            .id()
            .to_owned();
        assert_eq!(
            results(&runtime, &id).await,
            ["3", "1", r#"["3"]"#, "3"],
            "after {entries}"
        );
        let usage = info(&runtime, &id).await.tree_usage.unwrap();
        let app = runtime.app("probe");
        // A call that the crash cut off is charged as an estimate: the size of the run's other
        // answers, or else 256.
        let expected: &[_] = if usage.estimated {
            &[(5, 5, 200), (5, 5, 416)]
        } else {
            &[(4, 5, 160)]
        };
        assert!(
            expected.contains(&(usage.model_calls, usage.tool_calls, usage.tokens_out)),
            "{usage:?} after {entries}"
        );
        assert_eq!(app.pools().await.unwrap()[0].in_flight, 0);
        assert_eq!(app.quotas().await.unwrap()[0].used, 5 * entries);
        if !crashed {
            assert!(entries > 40, "only {entries} entries");
            return;
        }
    }
}

#[tokio::test]
async fn http_and_native_tools_work_and_only_the_library_can_call_one_unchecked() {
    let provider = model::start(follow_prompt).await;
    let outside =
        Mock::start(|request| Reply::Text(String::from_utf8_lossy(request.body()).into())).await;
    let more = format!(
        "tools = ['post', 'who']\n\
         rules = [{{ when = 'tool.name == \"sql\"', deny = 'never' }}]\n\
         [tools.who]\n\
         native = true\n\
         [tools.post]\n\
         url = '{}'\n\
         cost_usd = 0.5\n\
         input = {{ type = 'object', required = ['n'] }}",
        outside.url
    );
    let who = async |caller: Caller, _: Value| Ok(caller.name().to_owned());
    let builder = builder().tool(
        "who",
        ToolInfo::new("Says who calls.", json!({"type": "object"})),
        who,
    );
    let runtime = start_with(builder, probe(&manifest(&provider, "", &more))).await;
    let calls = json!([
        ["post", {"n": 1}],
        ["post", {}],
        ["who", ""],
        ["sql", {"query": "q"}],
        ["unsafe_run_tool_by_name", {}],
    ]);
    let id = chat(&runtime, calls, json!({})).await;
    assert_parts(
        &results(&runtime, &id).await,
        &[
            r#"{"n":1}"#,
            "required",
            "a",
            "not allowed: never",
            "no tool",
        ],
    );
    assert_eq!(
        info(&runtime, &id).await.usage.cost_nanousd,
        500_000_000 + 2 * 500_000
    );

    let unchecked = runtime
        .probe("agent", "a")
        .unsafe_run_tool_by_name::<String>("sql", json!({"query": "q"}))
        .await;
    assert_eq!(unchecked, Ok("ran q".into()));
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 1);
}

#[tokio::test]
async fn manifest_that_names_what_is_not_there_is_refused_at_its_line() {
    let runtime = start("").await;
    for (manifest, fault) in [
        ("[actors.agent]\nmodels = ['typo']", "no model `typo`"),
        ("[actors.agent]\ntools = ['typo']", "no tool `typo`"),
        ("[actors.agent]\nquotas = ['typo']", "no quota `typo`"),
        ("[actors.agent]\nsecrets = ['typo']", "no secret `typo`"),
        ("[actors.job]\ntools = ['note']", "only its own class"),
        ("\n[tools.typo]", "marked #[tool]"),
        ("[tools.add]\npool = 'typo'", "no pool `typo`"),
        ("[tools.t]\nurl = 'example.test'", "not a URL"),
        ("[tools.t]\nagent = 'agent/typo'", "no run handler `typo`"),
        ("[mcp]\ntools = ['agent']", "CLASS/NAME"),
        (
            "[actors.agent]\nlimits = { max_cost_usd = '1,5' }",
            "amount of dollars",
        ),
    ] {
        let error = runtime.deploy(probe(manifest)).await.unwrap_err();
        assert_error(&error, "invalid_manifest", &["torpor.toml:2", fault]);
    }
}
