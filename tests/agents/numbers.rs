//! Numbers that a double cannot hold, on each path through the host.

use std::collections::BTreeMap;

use super::*;

/// 2⁶⁴ + 7
const WIDE: &str = "18446744073709551623";
const LONG_FRACTION: &str = "0.12345678901234567890123";
/// A placeholder for [`WIDE`]. The mocks hold JSON as `Value`s, which cannot represent that number,
/// so they substitute it when they write the text.
const MARK: u64 = 777_000_777;

fn text_of(request: &http::Request<bytes::Bytes>) -> String {
    String::from_utf8_lossy(request.body()).into()
}

async fn echo_server() -> Mock {
    Mock::start(|request| Reply::Text(format!("{} {}", request.uri(), text_of(request)))).await
}

#[tokio::test]
async fn tool_gets_every_digit_that_the_model_wrote_and_so_does_the_model_later() {
    let outside = echo_server().await;
    let url = &outside.url;
    let more = format!(
        "tools = ['post', 'look']\n\
         [tools.post]\n\
         url = '{url}/post'\n\
         [tools.look]\n\
         url = '{url}/{{id}}'\n\
         method = 'GET'"
    );
    for model in ["stream = false", "provider = 'anthropic'\nstream = false"] {
        let provider = model::start(|asked| match follow_prompt(asked) {
            Reply::Full(response) => {
                Reply::Full(response.map(|body| body.replace(&MARK.to_string(), WIDE)))
            }
            other => other,
        })
        .await;
        let runtime = start_for(&provider, model, &more).await;
        let calls = json!([["post", {"id": MARK}], ["look", {"id": MARK, "other": MARK}]]);
        call(&runtime, calls).await;
        let expected = [
            format!(r#"/post {{"id":{WIDE}}}"#),
            format!("/{WIDE}?other={WIDE} "),
        ];
        assert_eq!(ModelRequest::of(&provider.requests()[1]).results, expected);
        // Three times in the calls, and three times in their results.
        assert_eq!(text_of(&provider.requests()[1]).matches(WIDE).count(), 6);
    }
}

#[tokio::test]
async fn rule_never_decides_on_a_rounded_integer() {
    let provider = model::start(follow_prompt).await;
    let outside = echo_server().await;
    let more = format!(
        "tools = ['post']\n\
         rules = [{{ when = 'args.n > 18446744073709551614u', deny = 'too much' }}]\n\
         [tools.post]\n\
         url = '{}'",
        outside.url
    );
    let runtime = start_for(&provider, "", &more).await;
    let numbers = [
        "18446744073709551614",
        "18446744073709551615",
        WIDE,
        LONG_FRACTION,
    ];
    let calls: Value = numbers
        .iter()
        .map(|number| json!(["post", format!(r#"{{"n": {number}}}"#)]))
        .collect();
    assert_parts(
        &call(&runtime, calls).await,
        &[
            numbers[0],
            "too much",
            "could not be evaluated",
            LONG_FRACTION,
        ],
    );
}

#[tokio::test]
async fn typed_answer_keeps_every_digit() {
    let provider =
        model::start(|asked| asked.answer(&says(format!(r#"{{"value": {WIDE}}}"#)))).await;
    let models = "[actors.sampler]\nmodels = ['main']";
    let runtime = start_for(&provider, "", models).await;
    let run = runtime
        .probe("sampler", "a")
        .start("ask", json!({"prompt": "a number"}))
        .await
        .unwrap();
    assert_eq!(output(&runtime, run.id()).await, WIDE);
}

#[tokio::test]
async fn mcp_server_gets_and_gives_every_digit() {
    for is_stream in [false, true] {
        let server = Mock::start(move |request| {
            let message: Value = serde_json::from_slice(request.body()).unwrap_or_default();
            let result = match message["method"].as_str() {
                Some("initialize") => json!({
                    "protocolVersion": message["params"]["protocolVersion"],
                    "capabilities": {"tools": {}},
                    "serverInfo": {"name": "mock", "version": "1"},
                }),
                Some("tools/list") => json!({
                    "tools": [{"name": "find", "inputSchema": {"type": "object"}}],
                }),
                Some("tools/call") => json!({"content": [], "structuredContent": {"id": MARK}}),
                _ => return Reply::Status(202),
            };
            let answer = json!({"jsonrpc": "2.0", "id": message["id"], "result": result});
            let answer = answer.to_string().replace(&MARK.to_string(), WIDE);
            if is_stream {
                let event = format!("data: {answer}\n\n");
                Reply::Full(response(
                    200,
                    &[("content-type", "text/event-stream")],
                    event,
                ))
            } else {
                Reply::Full(response(
                    200,
                    &[("content-type", "application/json")],
                    answer,
                ))
            }
        })
        .await;
        let provider = model::start(follow_prompt).await;
        let runtime = start_for(
            &provider,
            "",
            &format!("tools = ['all']\n[tools.all]\nmcp = '{}'", server.url),
        )
        .await;
        let json = format!(r#"{{"id":{WIDE}}}"#);
        assert_eq!(
            call(&runtime, json!([["all_find", json]])).await,
            [json.as_str()]
        );
        assert!(
            server
                .requests()
                .iter()
                .any(|request| text_of(request).contains(&json))
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn flow_mcp_client_and_command_line_keep_every_digit() {
    let manifest = "[mcp]\n\
        tools = ['sampler/echo']\n\
        [flows.f]\n\
        class = 'sampler'\n\
        [flows.f.nodes]\n\
        whole = { call = 'sampler/echo' }\n\
        mapped = { call = 'sampler/echo', actor = 'nodes.whole', with.number = 'nodes.whole' }\n\
        out = { output = '[nodes.mapped, input.number]' }";
    let runtime = start(manifest).await;
    let input = BTreeMap::from([("number", WIDE.parse::<u128>().unwrap())]);
    let run = runtime
        .probe("sampler", "a")
        .start("f", &input)
        .await
        .unwrap();
    assert_eq!(
        run.output::<[u128; 2]>().await.unwrap(),
        [input["number"]; 2]
    );
    runtime.probe("sampler", WIDE).info().await.unwrap();

    let client = Client::of(&runtime).await;
    let shown = client
        .cli(&["runs", "show", &format!("probe/{}", run.id())])
        .unwrap();
    assert!(shown.contains(WIDE), "{shown}");
    assert!(!shown.contains("torpor::"), "{shown}");

    let params = json!({"name": "sampler_echo", "arguments": {"number": MARK}});
    let message = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": params});
    let request = client
        .request("POST", "probe/mcp")
        .header("content-type", "application/json")
        .header("accept", "application/json, text/event-stream")
        .body(message.to_string().replace(&MARK.to_string(), WIDE));
    let (_, answer) = Client::answer(request).await.unwrap();
    assert_eq!(answer["result"]["content"][0]["text"], WIDE, "{answer}");
}
