//! Limits and quotas on an agent's calls, tokens, cost and time.

use super::*;

/// A model that calls a tool in every turn, and writes as much as it may, up to 40 tokens.
fn endless_tool_calls(asked: &ModelRequest) -> Reply {
    let tool = if asked.prompt == "nest" {
        ("helper", json!({"prompt": "nest"}))
    } else {
        ("add", json!({"a": 1, "b": 1}))
    };
    let allowed = asked.body["max_tokens"].as_u64().unwrap();
    asked.answer(&ModelReply {
        tokens_out: allowed.min(40),
        is_cut_off: allowed < 40,
        ..calls(&[tool])
    })
}

#[tokio::test]
async fn model_that_loops_for_ever_stops_at_each_limit_with_a_summary() {
    let provider = model::start(endless_tool_calls).await;
    let runtime = start_for(&provider, "", "limits = { max_tokens_in = 1000000 }").await;
    let lowered = StartOptions::default;
    for (options, limit) in [
        (lowered(), "max_tool_calls"),
        (lowered().max_tool_calls(3), "max_tool_calls"),
        (lowered().max_tokens_in(1000), "max_tokens_in"),
        (lowered().max_tokens_out(100), "max_tokens_out"),
        (lowered().max_tokens_out(80), "max_tokens_out"),
        (
            lowered().max_cost_usd("0.002".parse().unwrap()),
            "max_cost_usd",
        ),
    ] {
        let input = json!({"prompt": "loop", "with": {"tools": ["add"]}}).to_string();
        let asked_before = provider.requests().len();
        let id = runtime
            .probe("agent", "a")
            .start_json("chat", &input, options.clone())
            .await
            .unwrap()
            .id;
        let error = failure(&runtime, &id, Status::Failed).await;
        assert_error(&error, "limit_exceeded", &[limit]);
        let ended = info(&runtime, &id).await;
        let summary = format!(
            "\"summary of {} calls\"",
            provider.requests().len() - asked_before
        );
        assert_eq!(ended.limit_hit.as_deref(), Some(limit));
        assert_eq!(ended.output.unwrap().get(), &*summary);
        let usage = ended.usage;
        let options = json!(options);
        assert!(
            usage.tool_calls <= options["max_tool_calls"].as_u64().unwrap_or(50),
            "{usage:?}"
        );
        assert!(
            usage.tokens_in <= options["max_tokens_in"].as_u64().unwrap_or(u64::MAX),
            "{usage:?}"
        );
        assert!(
            usage.tokens_out <= options["max_tokens_out"].as_u64().unwrap_or(10_000),
            "{usage:?}"
        );
        assert!(
            limit != "max_cost_usd" || usage.cost_nanousd <= 2_000_000,
            "{usage:?}"
        );
    }
}

#[tokio::test]
async fn agents_nested_as_tools_stop_at_the_depth_of_their_root() {
    let provider = model::start(|asked| {
        if asked.turns == 0 {
            endless_tool_calls(asked)
        } else {
            follow_prompt(asked)
        }
    })
    .await;
    let runtime = start_for(
        &provider,
        "",
        "tools = ['helper']\n[tools.helper]\nagent = 'agent/chat'",
    )
    .await;
    let id = chat(&runtime, "nest", json!({})).await;
    assert_parts(&results(&runtime, &id).await, &["max_recursion_depth"]);
    assert_parts(&results(&runtime, &id).await, &["summary of 1 calls"]);
    let runs = list(&runtime, RunFilter::default()).await;
    let hits: Vec<_> = runs
        .iter()
        .filter_map(|run| run.limit_hit.as_deref())
        .collect();
    assert_eq!((runs.len(), hits), (6, vec!["max_recursion_depth"]));
}

#[tokio::test]
async fn working_time_ends_a_call_and_leaves_time_for_a_summary() {
    let provider = model::start(|asked| {
        if asked.turns == 0 {
            endless_tool_calls(asked)
        } else {
            Reply::Hold
        }
    })
    .await;
    let runtime = start_for(&provider, "", "limits = { max_duration = '60s' }").await;
    let id = chat(&runtime, "loop", json!({})).await;
    provider.wait_for(2).await;
    assert_eq!(info(&runtime, &id).await.usage.cost_nanousd, 500_000);
    runtime.jump(60 * SECOND);
    failure(&runtime, &id, Status::TimedOut).await;
    let ended = info(&runtime, &id).await;
    assert_eq!(ended.limit_hit.as_deref(), Some("max_duration"));
    assert_eq!(ended.output.unwrap().get(), "\"summary of 2 calls\"");
}

#[tokio::test]
async fn children_cannot_overspend_their_roots_budget_and_a_failed_call_gives_its_share_back() {
    let provider = model::start(|asked| match &*asked.prompt {
        "fail" => Reply::Status(400),
        _ => asked.stall(&ModelReply {
            tokens_out: 400,
            ..says("done")
        }),
    })
    .await;
    let runtime = start_for(&provider, "", "limits = { max_tokens_out = 1000 }").await;
    let id = launch(
        &runtime,
        "delegate",
        json!({"rounds": [["fail", "fail"], vec!["ask"; 10]], "with": {"max_tokens": 400}}),
    )
    .await;
    eventually("eight are refused", async || {
        list(&runtime, RunFilter::default().status(Status::Failed))
            .await
            .len()
            == 10
    })
    .await;
    provider.release();
    let answered = output(&runtime, &id)
        .await
        .to_string()
        .matches("true")
        .count();
    assert_eq!(answered, 2);
    assert_eq!(provider.requests().len(), 4);
    assert_eq!(
        info(&runtime, &id).await.tree_usage.unwrap().tokens_out,
        800
    );
}

#[tokio::test]
async fn children_that_name_no_size_wait_for_each_other_rather_than_fail() {
    let provider = model::start(follow_prompt).await;
    let runtime = start_for(&provider, "", "").await;
    let id = launch(
        &runtime,
        "delegate",
        json!({"rounds": [vec!["ask"; 10]], "with": {}}),
    )
    .await;
    assert_eq!(output(&runtime, &id).await, json!(vec![true; 10]));
}

#[tokio::test]
async fn quotas_count_each_call_per_actor_or_app_and_begin_again_each_period() {
    let provider = model::start(follow_prompt).await;
    let more = "quotas = ['each', 'all']\n\
        [quotas.each]\n\
        per = 'actor'\n\
        period = '1h'\n\
        tool_calls = 2\n\
        [quotas.all]\n\
        period = '1h'\n\
        tokens_out = 160";
    let runtime = start_for(&provider, "", more).await;
    let sums = json!(vec![json!(["add", {"a": 1, "b": 1}]); 3]);
    assert_parts(
        &call(&runtime, sums.clone()).await,
        &["2", "2", "quota_exceeded: the quota `each`"],
    );
    let other = runtime
        .probe("agent", "other")
        .start("chat", json!({"prompt": sums.to_string()}))
        .await
        .unwrap();
    assert_parts(
        &results(&runtime, other.id()).await,
        &["2", "2", "quota_exceeded"],
    );
    let used: Vec<_> = runtime
        .probe("agent", "a")
        .quotas()
        .await
        .unwrap()
        .iter()
        .map(|quota| quota.used)
        .collect();
    assert_eq!(used, [2, 160]);

    let refused = chat(&runtime, "hi", json!({})).await;
    let error = failure(&runtime, &refused, Status::Failed).await;
    assert_error(
        &error,
        "quota_exceeded",
        &["`all`", "tokens_out", "2030-01-01T01:00"],
    );
    assert_eq!(provider.requests().len(), 4);
    runtime.advance(HOUR).await;
    assert_parts(&call(&runtime, sums).await, &["2", "2", "quota_exceeded"]);
}

#[tokio::test]
async fn calls_whose_input_may_be_more_than_its_estimate_take_turns_near_the_limit() {
    let provider = model::start(|asked| asked.stall(&says("done"))).await;
    let runtime = start_for(&provider, "", "limits = { max_tokens_in = 3000 }").await;
    let with = json!({"max_tokens": 50, "tools": []});
    let id = launch(
        &runtime,
        "delegate",
        json!({"rounds": [vec!["7".repeat(2000); 3]], "with": with}),
    )
    .await;
    provider.wait_for(1).await;
    assert_eq!(
        run(&runtime, &id).wait(SECOND / 2).await.unwrap().status,
        Status::Suspended
    );
    assert_eq!(provider.requests().len(), 1);
    provider.release();
    assert_eq!(output(&runtime, &id).await, json!(vec![true; 3]));
}

#[tokio::test]
async fn calls_wait_for_a_quota_that_others_only_hold_and_a_crash_and_a_cancel_leak_none() {
    let provider = model::start(|asked| {
        if asked.prompt == "hang" {
            Reply::Hold
        } else {
            follow_prompt(asked)
        }
    })
    .await;
    let mut runtime = start_for(
        &provider,
        "",
        "quotas = ['q']\n[quotas.q]\nperiod = '1d'\ntokens_out = 5000",
    )
    .await;
    let hung = chat(&runtime, "hang", json!({})).await;
    provider.wait_for(1).await;
    run(&runtime, &hung).pause().await.unwrap();
    runtime.restart().await.unwrap();
    run(&runtime, &hung).cancel().await.unwrap();
    let ids = [(); 3].map(async |()| chat(&runtime, "hi", json!({})).await);
    for id in futures_util::future::join_all(ids).await {
        output(&runtime, &id).await;
    }
    // The call that the crash cut off counts as an estimate.
    assert_eq!(
        runtime.app("probe").quotas().await.unwrap()[0].used,
        120 + 256
    );
}

#[tokio::test]
async fn limit_that_a_start_lowered_binds_nested_agents_and_a_run_that_continues() {
    let provider = model::start(follow_prompt).await;
    let runtime = start_for(
        &provider,
        "",
        "tools = ['helper']\n[tools.helper]\nagent = 'agent/chat'",
    )
    .await;
    let agent = runtime.probe("agent", "a");
    let sums = json!(vec![json!(["add", {"a": 1, "b": 1}]); 2]).to_string();
    let input = json!({"prompt": json!([["helper", {"prompt": sums}]]).to_string()}).to_string();
    let id = agent
        .start_json("chat", &input, StartOptions::default().max_tool_calls(1))
        .await
        .unwrap()
        .id;
    assert_parts(
        &results(&runtime, &id).await,
        &["`max_tool_calls` limit of 1"],
    );

    let id = agent
        .start_json("again", "", StartOptions::default().max_tokens_out(120))
        .await
        .unwrap()
        .id;
    let error = run(&runtime, &id).output::<Value>().await.unwrap_err();
    assert_error(&error, "limit_exceeded", &["max_tokens_out"]);
    assert_eq!(
        list(&runtime, RunFilter::default().handler("again"))
            .await
            .len(),
        4
    );
}
