//! Each library's agent loop is durable and budgeted, and has no key.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use torpor_runtime::{LogEntry, StartOptions, Timestamp};

use super::shop::{Guest, Outside, follow_plan, input};
use super::*;
use crate::support::model::{self, ModelReply, ModelRequest, calls, response, says};

/// Two requests at once outside steps, and then a step.
pub fn errand() -> Value {
    json!([[["price", "tea"], ["price", "milk"]], [["buy", "tea"]]])
}

pub const ERRAND_ANSWER: &str = "/price/tea, /price/milk, /buy/tea";

async fn log_of(run: &Run) -> Vec<LogEntry> {
    let paging = Paging::default().limit(1000);
    run.log(0, &paging).await.unwrap().items
}

/// The requests of the errand whose ends the log had by then, named as `requests_since` does.
fn finished_by(log: &[LogEntry], time: Timestamp) -> Vec<String> {
    let mut finished = Vec::new();
    let mut turns = 0;
    for entry in log {
        if entry.kind != "effect.outcome" || entry.at > time {
            continue;
        }
        let payload = json!(entry.payload);
        let name = payload["effect"]["name"].as_str().unwrap();
        if let Some((_, item)) = name.split_once("/price/") {
            finished.push(format!("/price/{item}"));
        } else if name == "buy" {
            finished.push("/buy/tea".into());
        } else {
            finished.push(format!("turn {turns}"));
            turns += 1;
        }
    }
    finished
}

/// Does the errand once for each entry of its log, with a crash after that entry.
pub async fn crash_after_each_entry(guest: &Guest, agent_loop: &str) {
    let outside = Outside::start().await;
    let mut runtime = outside.runtime(guest).await;
    let input = input(agent_loop, &errand());
    for entries in 1.. {
        let case = format!("{agent_loop}, with a crash after entry {entries}");
        let mark = outside.mark();
        // The key gives the same run again, if the crash came before its start was answered.
        let start = async |runtime: &TestRuntime| {
            let actor = guest.shopper(runtime).idempotency_key(entries.to_string());
            actor.start("chat", &input).await
        };
        runtime.crash_after(entries);
        drop(start(&runtime).await);
        runtime.advance(SECOND).await;
        let has_crashed = runtime.has_crashed();
        let crashed_at = runtime.now();
        runtime.restart_after(SECOND).await.unwrap();

        let run = start(&runtime).await.unwrap();
        let info = settled(&runtime, &run).await;
        assert_eq!(output_of(&info, &case), ERRAND_ANSWER, "{case}");
        let requests = outside.requests_since(mark);
        let finished = finished_by(&log_of(&run).await, crashed_at);
        for name in &finished {
            let count = requests.iter().filter(|made| *made == name).count();
            assert_eq!(count, 1, "{case}: {name} had finished: {requests:?}");
        }
        // Only what was open can be made again, and at most two requests are open at once.
        assert!(requests.len() <= 8, "{case}: {requests:?}");
        let mut purchase_keys: Vec<_> = outside.shop.requests()[mark.1..]
            .iter()
            .filter_map(|request| request.headers().get("idempotency-key").cloned())
            .collect();
        purchase_keys.dedup();
        assert_eq!(purchase_keys.len(), 1, "{case}");

        if !has_crashed {
            assert_eq!((requests.len(), finished.len()), (6, 6), "{case}");
            assert_eq!((info.usage.model_calls, info.usage.tokens_out), (3, 120));
            return;
        }
    }
}

/// A model that never stops calling a tool, and is overloaded at every third request. It adds what
/// it would bill to `billed_nanousd`.
async fn spendthrift(billed_nanousd: Arc<AtomicU64>) -> Mock {
    let seen = AtomicU64::new(0);
    model::start(move |asked| {
        if seen.fetch_add(1, Ordering::SeqCst) % 3 == 1 {
            let error = json!({"error": {"type": "overloaded_error", "message": "Overloaded"}});
            return Reply::Full(response(503, &[], error));
        }
        let names = ["max_tokens", "max_completion_tokens", "max_output_tokens"];
        let cap = names.iter().find_map(|name| asked.body[name].as_u64());
        let tokens_out = cap.unwrap_or(u64::MAX).min(45);
        billed_nanousd.fetch_add(100 * 1000 + tokens_out * 10_000_000, Ordering::SeqCst);
        asked.answer(&ModelReply {
            tokens_out,
            is_cut_off: tokens_out < 45,
            ..calls(&[("price", json!({"item": "tea"}))])
        })
    })
    .await
}

/// Has each loop spend for ever, with retries, under a limit.
pub async fn stop_at_two_dollars(guest: &Guest) {
    let billed_nanousd = Arc::new(AtomicU64::new(0));
    let outside = Outside::with(spendthrift(billed_nanousd.clone()).await).await;
    let runtime = outside.runtime(guest).await;
    for agent_loop in guest.loops {
        let options = StartOptions::default().max_cost_usd("2".parse().unwrap());
        let run = guest
            .shopper(&runtime)
            .start_with("insist", input(agent_loop, &json!([])), options)
            .await
            .unwrap();
        let info = settled(&runtime, &run).await;
        assert_eq!(
            (info.status, info.limit_hit.as_deref()),
            (Status::Failed, Some("max_cost_usd")),
            "{agent_loop}: {:?}",
            info.error
        );
        let billed = billed_nanousd.swap(0, Ordering::SeqCst);
        assert!(
            (1_800_000_000..=2_000_000_000).contains(&billed),
            "{agent_loop} was billed {billed}"
        );
        assert_eq!(info.usage.cost_nanousd, billed, "{agent_loop}");
    }
}

/// Has the provider answer each loop with the key that it was sent.
pub async fn echo_the_key(guest: &Guest) {
    // The mock streams the halves of a text apart, so each half is a whole key.
    let echo =
        Mock::start(|request| ModelRequest::of(request).answer(&says(key_of(request).repeat(2))));
    let outside = Outside::with(echo.await).await;
    let runtime = outside.runtime(guest).await;
    for agent_loop in guest.loops {
        let run = guest
            .shopper(&runtime)
            .start("reverse", input(agent_loop, &json!([])))
            .await
            .unwrap();
        let reversed = output_of(&settled(&runtime, &run).await, agent_loop);
        let held: String = reversed.as_str().unwrap().chars().rev().collect();
        assert_eq!(held, "__torpor_secret_model-key__".repeat(2));
        let request = outside.provider.requests().pop().unwrap();
        assert_eq!(key_of(&request), MODEL_KEY, "{agent_loop}");
        assert!(!format!("{:?}", request.headers()).contains("unused"));
        assert!(!json!(log_of(&run).await).to_string().contains(MODEL_KEY));
    }
}

/// Has each loop wait for an approval, a signal and a long timer.
pub async fn suspend_within_tools(guest: &Guest) {
    let outside = Outside::start().await;
    let runtime = outside.runtime(guest).await;
    let plan = json!([
        [["price", "tea"], ["ask_manager", "tea"]],
        [["await_delivery", "tea"]],
        [["sleep_on_it", "tea"]],
    ]);
    for agent_loop in guest.loops {
        let mark = outside.mark();
        let run = guest
            .shopper(&runtime)
            .start("chat", input(agent_loop, &plan))
            .await
            .unwrap();
        let assert_suspended = async || {
            let info = settled(&runtime, &run).await;
            let error = &info.error;
            assert_eq!(info.status, Status::Suspended, "{agent_loop}: {error:?}");
            runtime.evict();
            assert_eq!(runtime.resident_runs(), 0);
            info
        };
        let approval = assert_suspended().await.approval.unwrap();
        runtime.advance(24 * HOUR).await;
        runtime.app(guest.app).approve(&approval, "").await.unwrap();
        assert_suspended().await;
        run.signal("tea", "came").await.unwrap();
        assert_suspended().await;
        runtime.advance(24 * HOUR).await;
        let answer = output_of(&settled(&runtime, &run).await, agent_loop);
        assert_eq!(answer, "/price/tea, yes, came, slept", "{agent_loop}");
        let once = ["turn 0", "turn 1", "turn 2", "turn 3", "/price/tea"];
        assert_eq!(outside.requests_since(mark), once, "{agent_loop}");
    }
}

/// Kills the server while each streaming loop gets its last answer.
pub async fn kill_in_mid_stream(guest: &Guest) {
    let provider = model::start(|asked| match asked.turns {
        2 => asked.stall(&follow_plan(asked)),
        _ => asked.answer(&follow_plan(asked)),
    });
    let outside = Outside::with(provider.await).await;
    let data = tempfile::tempdir().unwrap();
    let app = guest.app;
    let folder = built_in_place(&guest.dir());
    let model_url = format!("--var=model_url={}", outside.provider.url);
    let shop_url = format!("--var=shop_url={}", outside.shop.url);
    let arguments = ["--app", folder.to_str().unwrap(), &model_url, &shop_url];

    let server = Server::start(data.path(), &arguments);
    let mut ids = Vec::new();
    for agent_loop in guest.streaming {
        let path = format!("{app}/actors/shopper/a/runs/chat");
        let started = server.ok("POST", &path, input(agent_loop, &errand())).await;
        let id = started["id"].as_str().unwrap().to_owned();
        let request = server.request("GET", &format!("{app}/runs/{id}/text"));
        let mut live_text = request.send().await.unwrap();
        let mut seen = String::new();
        while !seen.contains("/price/tea") {
            let chunk = live_text.chunk().await.unwrap();
            seen += &String::from_utf8_lossy(&chunk.expect("the run ended early"));
        }
        ids.push(id);
    }
    let mark = outside.mark();
    let streams = guest.streaming.len();
    assert_eq!(mark, (3 * streams, 3 * streams));
    drop(server);

    outside.provider.release();
    let server = Server::start(data.path(), &arguments);
    for id in ids {
        let (_, ended) = server.get(&format!("{app}/runs/{id}?wait=60s")).await;
        assert_eq!(ended["output"], ERRAND_ANSWER, "{ended:#}");
        // The call that was cut off is charged too, as an estimate.
        assert_eq!(ended["usage"]["model_calls"], 4, "{ended:#}");

        let feed = server.request("GET", &format!("{app}/runs/{id}/feed"));
        let feed = feed.send().await.unwrap().text().await.unwrap();
        let count = |kind: &str| feed.matches(&format!(r#""type":"{kind}""#)).count();
        let counts = ["tool_call", "tool_result", "text"].map(count);
        assert_eq!(counts, [3, 3, 1], "{feed}");
        assert!(feed.contains(ERRAND_ANSWER), "{feed}");
    }
    assert_eq!(outside.requests_since(mark), vec!["turn 2"; streams]);
}
