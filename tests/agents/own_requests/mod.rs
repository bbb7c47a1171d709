//! A guest's own requests to models, through the probe's class `client`.

mod evasion;
mod limits;

use futures_util::TryStreamExt;

use super::*;
use crate::support::embeddings;

const KEY: &str = "sk-of-the-host-5d1e";
const PLACES: [&str; 5] = ["run", "step", "overlapping step", "tool", "turn"];
/// Of the mock's usual answer, with 100 tokens in and 40 out.
const COST: u64 = 500_000;

type Answer = (u16, String);

/// `model` is added to the table of the model `main`. `more` is added to that of the class, and may
/// open further tables.
fn client_manifest(provider: &Mock, model: &str, more: &str) -> String {
    let default = |key: &str, line| if model.contains(key) { "" } else { line };
    let kind = default("provider =", "provider = 'openai'");
    let prices = default("prices", "prices = { input = 1, output = 10 }");
    let url = &provider.url;
    let models = if more.contains("models =") {
        ""
    } else {
        "models = ['main']"
    };
    format!(
        "[models.main]\n{kind}\nurl = '{url}/v1'\nmodel = 'm'\nsecret = 'key'\n{prices}\n{model}\n\
         [actors.client]\n{models}\ntools = ['consult']\n{more}"
    )
}

pub async fn start_client(provider: &Mock, model: &str, more: &str) -> TestRuntime {
    let runtime = start(&client_manifest(provider, model, more)).await;
    let app = runtime.app("probe");
    app.set_secret("key", KEY, &[]).await.unwrap();
    runtime
}

pub fn post(provider: &Mock, path: &str, body: impl ToString) -> Value {
    json!({
        "url": format!("{}/v1/{path}", provider.url),
        "body": body.to_string(),
        "headers": {"authorization": "Bearer unused", "x-api-key": "unused"},
    })
}

/// A request for a chat completion, with `more` members.
pub fn completion(provider: &Mock, more: Value) -> Value {
    let mut body = json!({"model": "m", "messages": [{"role": "user", "content": "hi"}]});
    for (name, value) in more.as_object().unwrap() {
        body[name] = value.clone();
    }
    post(provider, "chat/completions", body)
}

/// The same input gives the same run.
pub async fn begin(runtime: &TestRuntime, place: &str, rounds: Value) -> Result<String, Error> {
    let input = json!({"place": place, "rounds": rounds});
    let key = hash_of(&input.to_string());
    let client = runtime.probe("client", "a").idempotency_key(key);
    Ok(client.start("converse", input).await?.id().into())
}

fn hash_of(text: &str) -> String {
    use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
    BuildHasherDefault::<DefaultHasher>::new()
        .hash_one(text)
        .to_string()
}

async fn answers(runtime: &TestRuntime, id: &str) -> Vec<Answer> {
    serde_json::from_value(output(runtime, id).await).unwrap()
}

async fn converse(runtime: &TestRuntime, place: &str, rounds: Value) -> Vec<Answer> {
    answers(runtime, &begin(runtime, place, rounds).await.unwrap()).await
}

async fn spent(runtime: &TestRuntime) -> u64 {
    runtime.settle().await;
    let spending = runtime.app("probe").spending().await.unwrap();
    spending.spent_usd.nanos()
}

/// What the log's `model.called` entries have.
async fn records(runtime: &TestRuntime, id: &str) -> Vec<Value> {
    let entries = log(runtime, id).await.into_iter();
    let called = entries.filter(|entry| entry.kind == "model.called");
    called
        .map(|entry| json!(entry.payload)["call"]["value"].take())
        .collect()
}

async fn says_hello() -> Mock {
    model::start(|asked| asked.answer(&says("hello"))).await
}

/// A request in a format, and where its cap is.
fn in_format(provider: &Mock, format: &str, stream: bool) -> (Value, &'static str) {
    let messages = json!([{"role": "user", "content": "hi"}]);
    match format {
        "chat" => (
            completion(provider, json!({"stream": stream})),
            "/max_tokens",
        ),
        "responses" => {
            let body = json!({"model": "m", "input": messages, "stream": stream, "store": false});
            (post(provider, "responses", body), "/max_output_tokens")
        }
        "anthropic" => {
            let body =
                json!({"model": "m", "messages": messages, "max_tokens": 64000, "stream": stream});
            // Anthropic's client adds the version to the URL that it is given.
            (post(provider, "v1/messages?beta=true", body), "/max_tokens")
        }
        _ => {
            let path = if stream {
                "models/m:streamGenerateContent?alt=sse&key=unused"
            } else {
                "models/m:generateContent"
            };
            let body = json!({"contents": [{"role": "user", "parts": [{"text": "hi"}]}]});
            (
                post(provider, path, body),
                "/generationConfig/maxOutputTokens",
            )
        }
    }
}

#[tokio::test]
async fn each_format_is_metered_from_each_place_with_the_hosts_key() {
    for (format, name, key_header) in [
        ("chat", "openai", "authorization"),
        ("responses", "openai", "authorization"),
        ("anthropic", "anthropic", "x-api-key"),
        ("gemini", "gemini", "x-goog-api-key"),
    ] {
        let provider = says_hello().await;
        let model = format!("provider = '{name}'\nmax_tokens = 3000");
        let runtime = start_client(&provider, &model, "").await;
        let (whole, cap) = in_format(&provider, format, false);
        let (streamed, _) = in_format(&provider, format, true);
        for (earlier, place) in PLACES.into_iter().enumerate() {
            let id = begin(&runtime, place, json!([[whole], [streamed]]))
                .await
                .unwrap();
            let answers = answers(&runtime, &id).await;
            let case = format!("{format} in a {place}: {answers:?}");
            assert!(
                answers[0].0 == 200 && answers[0].1.contains("hello"),
                "{case}"
            );
            assert!(
                answers[1].0 == 200 && answers[1].1.contains("data: "),
                "{case}"
            );
            assert_eq!(
                spent(&runtime).await,
                (earlier as u64 + 1) * 2 * COST,
                "{case}"
            );
            if place == "turn" {
                continue;
            }
            let usage = info(&runtime, &id).await.usage;
            assert_eq!((usage.model_calls, usage.estimated), (2, false), "{case}");
            for record in records(&runtime, &id).await {
                assert_eq!(
                    record["messages"],
                    json!([{"role": "user", "text": "hi"}]),
                    "{case}"
                );
                assert_eq!(record["message"]["text"], "hello", "{case}");
            }
        }
        for (number, request) in provider.requests().iter().enumerate() {
            assert!(
                request.headers()[key_header]
                    .to_str()
                    .unwrap()
                    .ends_with(KEY)
            );
            assert!(!format!("{:?} {}", request.headers(), request.uri()).contains("unused"));
            assert_eq!(body(&provider, number).pointer(cap), Some(&json!(3000)));
        }
    }
}

#[tokio::test]
async fn embeddings_are_metered_by_their_input() {
    let content = json!({"model": "models/other", "content": {"parts": [{"text": "hi"}]}});
    for (name, path, body, model_at) in [
        (
            "openai",
            "embeddings",
            json!({"model": "m", "input": ["hi"]}),
            "/model",
        ),
        (
            "gemini",
            "models/m:batchEmbedContents",
            json!({"requests": [content]}),
            "/requests/0/model",
        ),
    ] {
        let provider = embeddings::start(|asked| embeddings::reply(&asked.answer())).await;
        let model = format!("provider = '{name}'\nkind = 'embedding'");
        let runtime = start_client(&provider, &model, "").await;
        for place in PLACES {
            let answers = converse(&runtime, place, json!([[post(&provider, path, &body)]])).await;
            assert_eq!(answers[0].0, 200, "{answers:?}");
        }
        assert_eq!(
            spent(&runtime).await,
            5 * embeddings::TOKENS_PER_TEXT * 1000
        );
        let sent: Value = serde_json::from_slice(provider.requests()[0].body()).unwrap();
        assert!(
            sent.pointer(model_at)
                .unwrap()
                .as_str()
                .unwrap()
                .ends_with('m')
        );
    }
}

#[tokio::test]
async fn models_that_share_a_url_are_told_apart_by_id_or_name_and_have_their_own_prices() {
    let provider = says_hello().await;
    let more = format!(
        "models = ['main', 'large']\n[models.large]\nprovider = 'openai'\nurl = '{}/v1'\n\
         model = 'xl'\nprices = {{ input = 10, output = 100 }}",
        provider.url
    );
    let runtime = start_client(&provider, "", &more).await;
    let rounds = ["m", "xl", "large"].map(|model| [completion(&provider, json!({"model": model}))]);
    converse(&runtime, "run", json!(rounds)).await;
    assert_eq!(spent(&runtime).await, 21 * COST);
    assert_eq!(body(&provider, 2)["model"], "xl");
    assert!(
        !provider.requests()[1]
            .headers()
            .contains_key("authorization")
    );
}

#[tokio::test]
async fn providers_errors_reach_the_guest_scrubbed_and_cost_nothing() {
    let provider = Mock::start(|request| {
        let status = ModelRequest::of(request).body["seed"].as_u64().unwrap();
        let message = format!("no, {:?}", request.headers()["authorization"].to_str());
        Reply::Full(response(
            status as u16,
            &[],
            json!({"error": {"message": message}}),
        ))
    })
    .await;
    let runtime = start_client(&provider, "", "").await;
    let rounds = [429, 400].map(|status| [completion(&provider, json!({"seed": status}))]);
    for place in ["run", "turn"] {
        let answers = converse(&runtime, place, json!(rounds)).await;
        assert_eq!((answers[0].0, answers[1].0), (429, 400));
        assert!(
            answers[0].1.contains("Bearer __torpor_secret_key__"),
            "{answers:?}"
        );
    }
    assert_eq!((provider.requests().len(), spent(&runtime).await), (4, 0));
}

#[tokio::test]
async fn cap_that_the_host_chose_is_mended_if_the_provider_refuses_it() {
    let provider = model::start(|asked| {
        let message = if asked.body.get("max_tokens").is_some() {
            "Unsupported parameter: 'max_tokens'. Use 'max_completion_tokens' instead."
        } else if asked.body["max_completion_tokens"].as_u64() > Some(4096) {
            "max_tokens is too large: this model supports at most 4096 completion tokens"
        } else {
            return asked.answer(&says("hello"));
        };
        Reply::Full(response(400, &[], json!({"error": {"message": message}})))
    })
    .await;
    let runtime = start_client(&provider, "", "").await;
    let ask = completion(&provider, json!({}));
    let answers = converse(&runtime, "run", json!([[ask], [ask]])).await;
    assert_eq!((answers[0].0, answers[1].0), (200, 200), "{answers:?}");
    assert_eq!(provider.requests().len(), 4);
}

#[tokio::test]
async fn five_requests_overlap_under_the_default_limits_and_each_is_whole_in_the_live_text() {
    for place in PLACES {
        let provider = model::start(|asked| asked.stall(&says("one two"))).await;
        let quota = "quotas = ['q']\n[quotas.q]\nperiod = '1d'\ntokens_out = 20000";
        let runtime = start_client(&provider, "", quota).await;
        let five = vec![completion(&provider, json!({"stream": true})); 5];
        let id = begin(&runtime, place, json!([five])).await.unwrap();
        provider.wait_for(5).await;
        provider.release();
        assert_eq!(answers(&runtime, &id).await.len(), 5);
        assert_eq!(spent(&runtime).await, 5 * COST, "{place}");
        if place == "turn" {
            continue;
        }
        let caps = (0..5).map(|number| body(&provider, number)["max_tokens"].as_u64().unwrap());
        assert!(caps.sum::<u64>() <= 10_000, "{place}");
        assert_eq!(
            live_text(&runtime, &id).await,
            "|one two".repeat(5) + "|",
            "{place}"
        );
    }
}

/// The text, with a `|` for each other frame.
async fn live_text(runtime: &TestRuntime, id: &str) -> String {
    let frames = run(runtime, id).tail_text(0).await.unwrap();
    super::live_text::joined(&frames.try_collect::<Vec<_>>().await.unwrap())
}

#[tokio::test]
async fn log_has_each_message_of_a_loop_once_with_the_tool_calls_and_outlasts_a_restart() {
    let provider = model::start(|asked| match asked.turns {
        19 => asked.answer(&says("done")),
        turn => asked.answer(&calls(&[("add", json!({"a": turn}))])),
    })
    .await;
    let mut runtime = start_client(&provider, "", "").await;
    let mut messages = vec![
        json!({"role": "system", "content": "Obey."}),
        json!({"role": "user", "content": "Add."}),
    ];
    let mut rounds = Vec::new();
    for turn in 0..20 {
        rounds.push([completion(&provider, json!({"messages": messages}))]);
        let id = format!("call_{turn}");
        let call =
            json!({"id": id, "type": "function", "function": {"name": "add", "arguments": "{}"}});
        messages.push(json!({"role": "assistant", "tool_calls": [call]}));
        messages
            .push(json!({"role": "tool", "tool_call_id": id, "content": format!("sum {turn};")}));
    }
    let id = begin(&runtime, "run", json!(rounds)).await.unwrap();
    answers(&runtime, &id).await;
    let records = records(&runtime, &id).await;
    assert_eq!(
        records[0]["messages"][0],
        json!({"role": "system", "text": "Obey."})
    );
    assert_eq!(
        records[7]["messages"],
        json!([{"role": "tool", "text": "sum 6;"}])
    );
    assert_eq!(records[7]["earlier_messages"], 15);
    let asked_for = json!([{"id": "call_7_0", "name": "add", "arguments": r#"{"a":7}"#}]);
    assert_eq!(records[7]["message"]["tool_calls"], asked_for);
    assert_eq!(json!(records).to_string().matches("sum 0;").count(), 1);

    runtime.settle().await;
    runtime.restart().await.unwrap();
    assert_eq!(live_text(&runtime, &id).await, "|".repeat(20) + "done|");
}
