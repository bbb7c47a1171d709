//! Limits on spending hold for all that a run causes, and whatever happens to a call.

use std::sync::{Arc, OnceLock, Weak};

use super::*;

const DOLLAR: u64 = 1_000_000_000;
/// The 40 tokens of an answer cost $1.
const PRICES: &str = "prices = { input = 0, output = 25000 }";
const WAYS: [&str; 8] = [
    "continue", "child", "call", "send", "alarm", "trigger", "topic", "inbox",
];

/// A manifest whose model has these prices. `more` is added to the table of the class `spender`,
/// and may open further tables.
fn priced(provider: &Mock, prices: &str, more: &str) -> String {
    let url = &provider.url;
    format!(
        "[models.main]\n\
         provider = 'openai'\n\
         url = '{url}/v1'\n\
         model = 'm'\n\
         max_tokens = 40\n\
         {prices}\n\
         [subscriptions.plans]\n\
         topic = 'plans'\n\
         start = 'spender/spend'\n\
         actor = \"'a'\"\n\
         [actors.secretary]\n\
         models = ['main']\n\
         [actors.spender]\n\
         models = ['main']\n\
         {more}"
    )
}

fn plan(way: &str, calls: u32) -> Value {
    json!({"plan": {"way": way, "calls": calls, "prompt": way}})
}

fn two_dollars() -> StartOptions {
    StartOptions::default().max_cost_usd("2".parse().unwrap())
}

async fn start_plan(runtime: &TestRuntime, plan: Value, options: StartOptions) -> String {
    runtime
        .probe("spender", "a")
        .start_with("spend", plan, options)
        .await
        .unwrap()
        .id()
        .into()
}

/// How many calls the provider gets for a plan.
async fn calls_for(
    runtime: &TestRuntime,
    provider: &Mock,
    plan: Value,
    options: StartOptions,
) -> usize {
    let before = provider.requests().len();
    start_plan(runtime, plan, options).await;
    runtime.settle().await;
    provider.requests().len() - before
}

async fn spent(runtime: &TestRuntime) -> u64 {
    runtime
        .app("probe")
        .spending()
        .await
        .unwrap()
        .spent_usd
        .nanos()
}

#[tokio::test]
async fn limit_that_a_start_lowered_binds_all_that_the_run_causes() {
    let provider = model::start(follow_prompt).await;
    let runtime = start(&priced(&provider, PRICES, "")).await;
    for way in WAYS {
        assert_eq!(
            calls_for(&runtime, &provider, plan(way, 8), two_dollars()).await,
            2,
            "{way}"
        );
        let tokens = StartOptions::default().max_tokens_out(120);
        assert_eq!(
            calls_for(&runtime, &provider, plan(way, 8), tokens).await,
            3,
            "{way}"
        );
        // Those limits do not carry over to the next run that is started in the same way.
        assert_eq!(
            calls_for(&runtime, &provider, plan(way, 4), StartOptions::default()).await,
            4,
            "{way}"
        );
    }
    assert_eq!(
        calls_for(&runtime, &provider, plan("children", 5), two_dollars()).await,
        2
    );
    assert_eq!(
        spent(&runtime).await,
        provider.requests().len() as u64 * DOLLAR
    );
    assert_eq!(logged(&runtime, "refused: limit_exceeded"), 2);
}

#[tokio::test]
async fn limit_on_cost_of_a_class_or_of_the_operator_binds_all_that_the_run_causes() {
    let provider = model::start(follow_prompt).await;
    let by_class = start(&priced(&provider, PRICES, "limits = { max_cost_usd = 2 }")).await;
    let by_operator = start_with(
        builder().limit("max_cost_usd", "2"),
        probe(&priced(&provider, PRICES, "")),
    )
    .await;
    for way in WAYS {
        assert_eq!(
            calls_for(&by_class, &provider, plan(way, 8), StartOptions::default()).await,
            2,
            "{way}"
        );
        let calls = calls_for(
            &by_operator,
            &provider,
            plan(way, 8),
            StartOptions::default(),
        )
        .await;
        assert_eq!(calls, 2, "{way}");
    }
    let failed = list(&by_class, RunFilter::default().status(Status::Failed)).await;
    // A child meets its tree's limit first. Any other run is told whose budget it shares.
    let caused = failed
        .iter()
        .find(|run| run.root == run.id && run.usage.model_calls == 0)
        .unwrap();
    assert_eq!(caused.limit_hit.as_deref(), Some("max_cost_usd"));
    assert_error(
        caused.error.as_ref().unwrap(),
        "limit_exceeded",
        &["the work that run", "limit of $2"],
    );
}

#[tokio::test]
async fn limit_that_a_parent_lowered_binds_all_below_that_child() {
    let provider = model::start(follow_prompt).await;
    let runtime = start(&priced(&provider, PRICES, "")).await;
    let input = json!({"plan": plan("child", 8)["plan"], "max_tokens_out": 80});
    let parent = runtime
        .probe("spender", "a")
        .start("subcontract", input)
        .await
        .unwrap();
    assert_eq!(output(&runtime, parent.id()).await, json!(false));
    assert_eq!(provider.requests().len(), 2);
}

#[tokio::test]
async fn budget_outlasts_a_restart_and_the_removal_of_its_run() {
    let provider = model::start(follow_prompt).await;
    let mut runtime = start(&priced(&provider, PRICES, "")).await;
    let app = runtime.app("probe");
    app.change_settings(&json!({"retention": "1h", "paused": ["secretary"]}))
        .await
        .unwrap();
    let first = start_plan(&runtime, plan("inbox", 8), two_dollars()).await;
    runtime.advance(3 * HOUR).await;
    assert_eq!(
        run(&runtime, &first).info().await.unwrap_err().code(),
        "not_found"
    );
    runtime.restart().await.unwrap();
    runtime
        .app("probe")
        .change_settings(&json!({"paused": []}))
        .await
        .unwrap();
    runtime.settle().await;
    assert_eq!(provider.requests().len(), 2);
}

#[tokio::test]
async fn run_whose_key_is_that_of_a_removed_run_has_a_budget_of_its_own() {
    let provider = model::start(follow_prompt).await;
    let runtime = start(&priced(&provider, PRICES, "")).await;
    runtime
        .app("probe")
        .change_settings(&json!({"retention": "1d"}))
        .await
        .unwrap();
    for calls in [2, 4] {
        let spender = runtime.probe("spender", "a").idempotency_key("k");
        spender
            .start_with("spend", plan("continue", 8), two_dollars())
            .await
            .unwrap();
        runtime.advance(30 * HOUR).await;
        assert_eq!(provider.requests().len(), calls);
    }
}

#[tokio::test]
async fn working_time_that_a_start_lowered_binds_all_that_the_run_causes() {
    for way in ["continue", "child", "send", "inbox"] {
        let clock: Arc<OnceLock<Weak<TestRuntime>>> = Arc::default();
        let in_provider = clock.clone();
        let provider = model::start(move |asked| {
            in_provider
                .get()
                .unwrap()
                .upgrade()
                .unwrap()
                .jump(20 * SECOND);
            follow_prompt(asked)
        })
        .await;
        let runtime = Arc::new(start(&priced(&provider, PRICES, "")).await);
        clock.set(Arc::downgrade(&runtime)).unwrap();
        let calls = calls_for(
            &runtime,
            &provider,
            plan(way, 30),
            StartOptions::default().max_duration(50 * SECOND),
        )
        .await;
        // Three calls use up the 50 s. But the clock jumps faster than the mail that reports the
        // time to the budget, so more calls can begin.
        assert!((2..=10).contains(&calls), "{calls} calls by {way}");
        if way == "inbox" {
            assert_eq!(logged(&runtime, "`max_duration` limit of 50 s"), 1);
            continue;
        }
        let timed_out = list(&runtime, RunFilter::default().status(Status::TimedOut))
            .await
            .remove(0);
        assert_error(
            &timed_out.error.unwrap(),
            "timeout",
            &["`max_duration` limit of 50 s"],
        );
    }
}

#[tokio::test]
async fn ceiling_stops_runs_that_are_active_and_calls_cannot_share_its_remainder() {
    let provider = model::start(follow_prompt).await;
    let runtime = start(&priced(&provider, PRICES, "")).await;
    let app = runtime.app("probe");
    let mut waiting = Vec::new();
    for _ in 0..5 {
        waiting.push(
            runtime
                .probe("spender", "a")
                .start("twice", ())
                .await
                .unwrap(),
        );
    }
    runtime.settle().await;
    app.change_settings(&json!({"budget_ceiling_usd": 7}))
        .await
        .unwrap();
    futures_util::future::try_join_all(waiting.iter().map(|run| run.signal("go", ())))
        .await
        .unwrap();
    runtime.settle().await;
    assert_eq!(provider.requests().len(), 7);
    assert_eq!(spent(&runtime).await, 7 * DOLLAR);
    let refused = list(&runtime, RunFilter::default().status(Status::Failed)).await;
    assert_eq!(refused.len(), 3);
    assert_error(
        refused[0].error.as_ref().unwrap(),
        "budget_ceiling_exceeded",
        &["`budget_ceiling_usd` of 7"],
    );
}

#[tokio::test]
async fn model_without_both_prices_is_refused_under_any_limit_on_cost() {
    let provider = model::start(follow_prompt).await;
    let quota = "quotas = ['q']\n[quotas.q]\nperiod = '1d'\ncost_usd = 2";
    for (prices, line) in [
        ("", "input = PRICE, output = PRICE"),
        ("prices.input = 3", "input = 3, output = PRICE"),
    ] {
        let runtime = start(&priced(&provider, prices, "")).await;
        let advice = ["[models.main]", line];
        for limit in ["limits = { max_cost_usd = 2 }", quota] {
            let refusal = runtime
                .deploy(probe(&priced(&provider, prices, limit)))
                .await
                .unwrap_err();
            assert_error(&refusal, "invalid_manifest", &advice);
        }
        let limited = start_plan(&runtime, plan("", 1), two_dollars()).await;
        let error = failure(&runtime, &limited, Status::Failed).await;
        assert_error(&error, "invalid_manifest", &advice);
        assert_eq!(
            calls_for(&runtime, &provider, plan("", 1), StartOptions::default()).await,
            1
        );

        runtime
            .app("probe")
            .change_settings(&json!({"budget_ceiling_usd": 5}))
            .await
            .unwrap();
        let capped = start_plan(&runtime, plan("", 1), StartOptions::default()).await;
        let error = failure(&runtime, &capped, Status::Failed).await;
        assert_error(&error, "invalid_manifest", &advice);
    }
    assert_eq!(provider.requests().len(), 2);
    let free = start(&priced(
        &provider,
        "prices = { input = 0, output = 0 }",
        "limits = { max_cost_usd = 2 }",
    ))
    .await;
    let calls = calls_for(
        &free,
        &provider,
        plan("continue", 3),
        StartOptions::default(),
    )
    .await;
    assert_eq!(calls, 3);
}

#[tokio::test]
async fn each_attempt_that_a_crash_cuts_off_is_charged_and_counts_against_the_limit() {
    let provider = model::start(|_| Reply::Hold).await;
    let mut runtime = start(&priced(&provider, PRICES, "")).await;
    let id = start_plan(&runtime, plan("", 1), two_dollars()).await;
    for attempts in 1..=2 {
        provider.wait_for(attempts).await;
        runtime.restart().await.unwrap();
    }
    let error = failure(&runtime, &id, Status::Failed).await;
    assert_error(&error, "limit_exceeded", &["max_cost_usd"]);
    let usage = info(&runtime, &id).await.usage;
    assert_eq!(usage.model_calls, 2);
    assert_eq!(usage.cost_nanousd, 2 * DOLLAR);
    assert!(usage.estimated);
    assert_eq!(provider.requests().len(), 2);
    assert_eq!(spent(&runtime).await, 2 * DOLLAR);
}

#[tokio::test(flavor = "multi_thread")]
async fn shutdown_lets_a_call_finish_within_the_grace() {
    let provider = model::start(|asked| asked.stall(&says("done"))).await;
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(
        dir.path(),
        &priced(&provider, PRICES, "limits = { max_cost_usd = 2 }"),
    );
    let serve = || Server::start(&dir.path().join("data"), &["--app", &app, "--grace", "60s"]);
    let mut server = serve();
    let started = server
        .post("probe/actors/spender/a/runs/spend", plan("", 1))
        .await
        .1;
    provider.wait_for(1).await;
    server.terminate();
    eventually("it stops listening", async || {
        server.try_post("probe/prune", "").await.is_err()
    })
    .await;
    provider.release();
    assert!(server.exit_status().await.success());

    let server = serve();
    let ended = server
        .get(&format!(
            "probe/runs/{}?wait=60s",
            started["id"].as_str().unwrap()
        ))
        .await
        .1;
    assert_eq!(ended["status"], "completed");
    assert_eq!(ended["usage"]["estimated"], json!(false));
    assert_eq!(provider.requests().len(), 1);
}

#[tokio::test]
async fn quota_on_cost_gives_a_loop_a_budget_for_each_period() {
    let provider = model::start(follow_prompt).await;
    let runtime = start(&priced(
        &provider,
        PRICES,
        "quotas = ['q']\n[quotas.q]\nperiod = '1d'\ncost_usd = 2",
    ))
    .await;
    for _ in 0..2 {
        let calls = calls_for(
            &runtime,
            &provider,
            plan("continue", 8),
            StartOptions::default(),
        )
        .await;
        assert_eq!(calls, 2);
        let quota = runtime.app("probe").quotas().await.unwrap().remove(0);
        assert_eq!(quota.unit, "cost_nanousd");
        assert_eq!(quota.used, 2 * DOLLAR);
        assert_eq!(quota.allowed, 2 * DOLLAR);
        runtime.advance(24 * HOUR).await;
    }
}

#[tokio::test]
async fn versions_that_give_a_quota_different_periods_count_each_others_calls() {
    let provider = model::start(follow_prompt).await;
    let version = |period: &str, tokens: u64| {
        let quota =
            format!("quotas = ['q']\n[quotas.q]\nperiod = '{period}'\ntokens_out = {tokens}");
        probe(&priced(&provider, PRICES, &quota))
    };
    let runtime = start_with(builder(), version("1d", 160)).await;
    let start_old = async || {
        runtime
            .probe("spender", "a")
            .start("twice", ())
            .await
            .unwrap()
    };
    let early = start_old().await;
    runtime.advance(2 * HOUR).await;
    let late = start_old().await;
    runtime.settle().await;

    // This hour has had one call, and the day two.
    runtime.deploy(version("1h", 80)).await.unwrap();
    let calls = calls_for(
        &runtime,
        &provider,
        plan("continue", 8),
        StartOptions::default(),
    )
    .await;
    assert_eq!(calls, 1);
    signal(&runtime, early.id(), "go", Value::Null).await;
    assert_eq!(output(&runtime, early.id()).await, Value::Null);
    assert_eq!(runtime.app("probe").quotas().await.unwrap()[0].used, 120);
    signal(&runtime, late.id(), "go", Value::Null).await;
    let error = failure(&runtime, late.id(), Status::Failed).await;
    assert_error(&error, "quota_exceeded", &["2030-01-02T00:00"]);

    runtime.advance(HOUR).await;
    let calls = calls_for(
        &runtime,
        &provider,
        plan("continue", 8),
        StartOptions::default(),
    )
    .await;
    assert_eq!(calls, 2);
}
