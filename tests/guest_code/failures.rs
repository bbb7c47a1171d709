//! What models and clients are told when guest or host code fails.

use torpor_runtime::ToolInfo;

use super::*;
use crate::agents::{call, chat, manifest, start_for};

const PYTHON: &str = r#"Traceback (most recent call last):
  File "app.py", line 3, in price
    return PRICES[item]
           ~~~~~~^^^^^^
KeyError: 'tea'

The above exception was the direct cause of the following exception:

Traceback (most recent call last):
  File "app.py", line 5, in price
    raise ValueError(problem) from error
ValueError: no price
  for tea"#;

const PYTHON_GROUP: &str = r#"  + Exception Group Traceback (most recent call last):
  |   File "app.py", line 9, in prices
  |     raise ExceptionGroup("prices", errors)
  | ExceptionGroup: prices (1 sub-exception)
  +-+---------------- 1 ----------------
    | Traceback (most recent call last):
    |   File "app.py", line 3, in price
    | KeyError: 'tea'
    +------------------------------------"#;

const TYPESCRIPT: &str = "Error: no price\n    at price (src/index.ts:4)\n\
    caused by TypeError: no tea\n    at src/a.ts:1";

#[tokio::test]
async fn tool_that_panics_gives_the_model_its_message_and_the_logs_the_rest() {
    let provider = model::start(model::follow_prompt).await;
    let runtime = start_for(&provider, "", "").await;
    let id = chat(&runtime, json!([["sql", {"query": "panic"}]]), json!({})).await;
    assert_eq!(output(&runtime, &id).await, r#"["Error: trap: as told"]"#);
    assert_eq!(logged(&runtime, "src/agents.rs"), 1);
    let entries = crate::runs::log(&runtime, &id).await;
    assert!(
        entries
            .iter()
            .any(|entry| entry.payload.get().contains("src/agents.rs"))
    );
}

#[tokio::test]
async fn stack_trace_that_a_tool_passes_on_from_any_language_does_not_reach_the_model() {
    let provider = model::start(model::follow_prompt).await;
    let relay = async |_, given: Value| {
        Err::<(), _>(Error::custom(
            "guest_error",
            given["error"].as_str().unwrap(),
        ))
    };
    let builder = builder().tool(
        "relay",
        ToolInfo::new("Fails.", json!({"type": "object"})),
        relay,
    );
    let manifest = manifest(
        &provider,
        "",
        "tools = ['relay']\n[tools.relay]\nnative = true",
    );
    let runtime = start_with(builder, probe(&manifest)).await;
    for (error, told) in [
        (PYTHON, "KeyError: 'tea'\nValueError: no price\n  for tea"),
        (
            PYTHON_GROUP,
            "  | ExceptionGroup: prices (1 sub-exception)\n    | KeyError: 'tea'",
        ),
        (TYPESCRIPT, "Error: no price\ncaused by TypeError: no tea"),
    ] {
        assert_eq!(
            call(&runtime, json!([["relay", {"error": error}]])).await,
            [format!("Error: guest_error: {told}")]
        );
    }
}

#[tokio::test]
async fn host_function_that_panics_gives_the_guest_a_plain_failure() {
    async fn panics_later(_: torpor_runtime::Caller, (): ()) -> Result<(), Error> {
        tokio::task::yield_now().await;
        panic!("a private detail")
    }
    fn panics_at_once(_: torpor_runtime::Caller, (): ()) -> std::future::Ready<Result<(), Error>> {
        panic!("a private detail")
    }
    let builder = builder()
        .function("later", panics_later)
        .function("at-once", panics_at_once);
    let runtime = start_with(
        builder,
        probe("[actors.habits]\nfunctions = ['later', 'at-once']"),
    )
    .await;
    for function in ["later", "at-once"] {
        let caught = runtime
            .probe("habits", "a")
            .ok("catch-host", json!({"function": function}))
            .await;
        assert_eq!(
            caught,
            format!("trap: the host function `{function}` panicked; the server's log says why")
        );
    }
}

#[tokio::test]
async fn open_handler_that_panics_tells_the_client_nothing_of_it() {
    let runtime = start("").await;
    let refusal = runtime
        .probe("habits", "a")
        .connect(json!({"choice": "panic"}))
        .await
        .err()
        .unwrap();
    assert_eq!(
        refusal.to_string(),
        "trap: the handler failed; the app's log says why"
    );
    assert_eq!(logged(&runtime, "a private detail"), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn mcp_client_gets_the_message_of_a_panic_but_not_its_place() {
    let runtime = start("[mcp]\ntools = ['store/spoil']").await;
    let server = Client::of(&runtime).await;
    let params = json!({"name": "store_spoil", "arguments": {"how": "panic"}});
    let request = server
        .http
        .post(format!("{}/v1/apps/probe/mcp", server.url))
        .bearer_auth(TOKEN)
        .header("accept", "application/json, text/event-stream")
        .header("content-type", "application/json")
        .body(
            json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params})
                .to_string(),
        );
    let (_, answer) = Client::answer(request).await.unwrap();
    let text = answer["result"]["content"][0]["text"]
        .as_str()
        .unwrap_or_default();
    assert!(text.starts_with("trap: assertion"), "{answer}");
    assert!(!text.contains("store.rs"), "{answer}");
}
