//! What tools return: files, malformed parts, and text that is not well formed.

use serde_json::value::RawValue;
use torpor_runtime::{Caller, ToolInfo};

use super::files::{ANTHROPIC, STUDIO, base64, digest, last_messages, log_text, picture, studio};
use super::*;

/// A runtime whose class `studio` has the native tool `give`, which returns its argument `json`.
/// `tools` lists further ones, after a comma.
async fn start_giving(provider: &Mock, model: &str, tools: &str, more: &str) -> TestRuntime {
    let give = async |_: Caller, arguments: Value| {
        let json = arguments["json"].as_str().unwrap();
        Ok(RawValue::from_string(json.into()).unwrap())
    };
    let info = ToolInfo::new("Gives JSON.", json!({"type": "object"}));
    let more = format!("{STUDIO}tools = ['give'{tools}]\n[tools.give]\nnative = true\n{more}");
    let bundle = probe(&manifest(provider, model, &more));
    start_with(builder().tool("give", info, give), bundle).await
}

fn give(json: impl ToString) -> Value {
    json!(["give", {"json": json.to_string()}])
}

fn captioned(bytes: usize) -> Value {
    let file =
        json!({"media_type": "image/png", "name": "picture.png", "data": base64(picture(bytes))});
    json!({"$parts": [{"text": "A caption."}, file]})
}

async fn begin(runtime: &TestRuntime, call: Value) -> String {
    studio(runtime, "ask", json!({"prompt": json!([call]).to_string()})).await
}

/// The message that answers one call.
pub async fn message_for(runtime: &TestRuntime, call: Value) -> Value {
    output(runtime, &begin(runtime, call).await).await[1].take()
}

/// Answers the one call that `cluster` has accepted, with a signal.
async fn finish_job(runtime: &TestRuntime, cluster: &Mock, id: &str, payload: &str) {
    runtime.settle().await;
    let request = cluster.requests().pop().unwrap();
    let key = request.headers()["idempotency-key"].to_str().unwrap();
    run(runtime, id).signal_json(key, payload).await.unwrap();
}

async fn serve(content_type: &'static str, body: Vec<u8>) -> Mock {
    Mock::start(move |_| {
        let mut response = http::Response::builder();
        if !content_type.is_empty() {
            response = response.header("content-type", content_type);
        }
        Reply::Bytes(response.body(body.clone()).unwrap())
    })
    .await
}

fn http_tool(site: &Mock) -> String {
    format!("[tools.get]\nurl = '{}'\n", site.url)
}

#[tokio::test]
async fn each_kind_of_tool_shows_the_model_a_file_of_which_only_a_reference_is_recorded() {
    let provider = model::start(|asked| match asked.turns {
        0 => follow_prompt(asked),
        _ => asked.answer(&says("Seen.")),
    })
    .await;
    let agent = "[tools.painter]\nagent = 'studio/commission'";
    let runtime = start_giving(&provider, ANTHROPIC, ", 'painter'", agent).await;
    let mut files = Vec::new();
    for (bytes, call) in [
        (601, json!(["draw", {"bytes": 601}])),
        (602, json!(["frame", {"bytes": 602}])),
        (603, json!(["painter", {"bytes": 603}])),
        (604, give(captioned(604))),
    ] {
        let id = begin(&runtime, call).await;
        let message = output(&runtime, &id).await[1].take();
        let file = digest(picture(bytes));
        let part = json!({"media_type": "image/png", "name": "picture.png", "artifact": file});
        assert_eq!(message["text"], "A caption.", "{message}");
        assert_eq!(message["parts"], json!([part]));
        assert!(last_messages(&provider).contains(&base64(picture(bytes))));

        let status = json!(info(&runtime, &id).await.checkpoint);
        let logged = log_text(&runtime, &id).await;
        assert!(logged.contains(&file), "{logged}");
        // The native tool has the bytes in its arguments.
        if bytes != 604 {
            let recorded = format!("{logged} {status}");
            assert!(!recorded.contains(&base64(picture(24))), "{recorded}");
        }
        files.push(file);
    }

    crate::govern::set(&runtime, json!({"retention": "1h"})).await;
    runtime.advance(48 * HOUR).await;
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 0);
    for file in files {
        runtime.app("probe").artifact(&file).await.unwrap_err();
    }
}

#[tokio::test]
async fn job_ends_with_a_file_after_a_restart_and_the_file_of_an_earlier_call_is_replayed() {
    let provider = model::start(follow_prompt).await;
    let cluster = Mock::echo().await;
    let job = format!("{}ends_by_signal = true", http_tool(&cluster));
    let mut runtime = start_giving(&provider, ANTHROPIC, ", 'get'", &job).await;
    let prompt = json!([["draw", {"bytes": 61}], ["get", {}]]).to_string();
    let id = studio(&runtime, "ask", json!({"prompt": prompt})).await;
    // Only the run's log refers to the first file, and that keeps it.
    crate::govern::set(&runtime, json!({"retention": "10m"})).await;
    runtime.advance(900 * SECOND).await;
    runtime.restart().await.unwrap();
    finish_job(&runtime, &cluster, &id, &captioned(62).to_string()).await;
    let messages = output(&runtime, &id).await;
    for (position, bytes) in [(1, 61), (2, 62)] {
        assert_eq!(
            messages[position]["parts"][0]["artifact"],
            digest(picture(bytes))
        );
        assert!(last_messages(&provider).contains(&base64(picture(bytes))));
    }
}

#[tokio::test]
async fn malformed_parts_are_the_tools_error_and_store_nothing() {
    let provider = model::start(follow_prompt).await;
    let runtime = start_giving(&provider, ANTHROPIC, "", "").await;
    let file = json!({"media_type": "image/png", "data": base64("a")});
    for (result, fault) in [
        (json!({"$parts": "a"}), "`$parts` are malformed"),
        (
            json!({"$parts": [{"txt": "a"}]}),
            "`$parts.0.txt` is unknown",
        ),
        (json!({"$parts": [file], "more": 1}), "`more` is unknown"),
        (
            json!({"$parts": [file, {"data": "YQ=="}]}),
            "without a `media_type`",
        ),
        (
            json!({"$parts": [file, {"media_type": "image/png", "data": "*"}]}),
            "not base64",
        ),
        (json!({"$parts": vec![&file; 257]}), "over 256 files"),
    ] {
        let message = message_for(&runtime, give(result)).await;
        assert_eq!(message["is_error"], true, "{message}");
        assert!(last_messages(&provider).contains(fault), "{message}");
    }
    assert!(runtime.app("probe").artifact(&digest("a")).await.is_err());
}

#[tokio::test]
async fn model_is_told_of_a_tools_file_that_it_cannot_be_shown() {
    let provider = model::start(follow_prompt).await;
    let runtime = start_giving(&provider, "files = ['image/jpeg']", "", "").await;
    let beyond = json!({"media_type": "image/jpeg", "url": format!("{}/a", provider.url)});
    let missing = json!({"media_type": "image/jpeg", "artifact": digest("none")});
    for (result, told) in [
        (
            captioned(60),
            "Not shown: the model `main` cannot take the file `picture.png`",
        ),
        (
            json!({"$parts": [beyond]}),
            "Not shown: `actors.studio` may not reach",
        ),
        (json!({"$parts": [missing]}), "which this app does not have"),
    ] {
        message_for(&runtime, give(result)).await;
        let sent = last_messages(&provider);
        assert!(sent.contains(told), "{sent}");
    }
}

#[tokio::test]
async fn http_tool_gives_a_file_for_a_response_that_is_no_text() {
    let provider = model::start(follow_prompt).await;
    let pdf = b"%PDF-1.7\n".to_vec();
    for (content_type, bytes, media_type) in [
        ("image/png", picture(60), Some("image/png")),
        (
            "application/pdf; charset=utf-8",
            pdf,
            Some("application/pdf"),
        ),
        (
            "application/zip",
            b"PK\x03\x04".to_vec(),
            Some("application/zip"),
        ),
        ("", picture(61), Some("application/octet-stream")),
        ("", b"plain".to_vec(), None),
        ("application/octet-stream", b"a\tb\r\n".to_vec(), None),
        ("application/x-ndjson", b"1\n2\n".to_vec(), None),
        ("image/svg+xml", b"<svg/>".to_vec(), None),
        ("image/png", Vec::new(), None),
    ] {
        let site = serve(content_type, bytes.clone()).await;
        let runtime = start_giving(&provider, ANTHROPIC, ", 'get'", &http_tool(&site)).await;
        let message = message_for(&runtime, json!(["get", {}])).await;
        match media_type {
            Some(media_type) => assert_eq!(
                message["parts"],
                json!([{"media_type": media_type, "artifact": digest(&bytes)}])
            ),
            None => assert_eq!(message["text"], String::from_utf8(bytes).unwrap()),
        }
    }
}

#[tokio::test]
async fn outside_json_that_looks_like_parts_stays_data_for_a_model_and_a_flow() {
    let provider = model::start(follow_prompt).await;
    let data = json!({"$parts": [{"artifact": digest(picture(60)), "media_type": "image/png"}]});
    let site = serve("application/json", data.to_string().into()).await;
    let flow = "[flows.f]\n\
        class = 'studio'\n\
        [flows.f.nodes]\n\
        got = { tool = 'get' }\n\
        drawn = { tool = 'draw', with.bytes = '60' }\n\
        out = { output = '[nodes.got, nodes.drawn[\"$parts\"][1].artifact]' }";
    let more = http_tool(&site) + flow;
    let runtime = start_giving(&provider, ANTHROPIC, ", 'get'", &more).await;
    let id = studio(&runtime, "f", json!({})).await;
    assert_eq!(
        output(&runtime, &id).await,
        json!([data, digest(picture(60))])
    );

    let message = message_for(&runtime, json!(["get", {}])).await;
    assert_eq!(message["text"], data.to_string());
    assert!(!last_messages(&provider).contains(&base64(picture(60))));
}

#[tokio::test]
async fn half_a_surrogate_pair_in_any_result_reaches_the_model_as_a_replacement_character() {
    let provider = model::start(follow_prompt).await;
    for (json, text) in [
        (r#""a\ud83d""#, "a\u{fffd}"),
        (r#"{"cut":"\ude00"}"#, "{\"cut\":\"\u{fffd}\"}"),
    ] {
        let site = serve("application/json", json.into()).await;
        let job = format!("[tools.job]\nurl = '{}'\nends_by_signal = true", site.url);
        let more = http_tool(&site) + &job;
        let runtime = start_giving(&provider, "", ", 'get', 'job'", &more).await;
        let in_part = give(r#"{"$parts": [{"text": "\ud83d"}]}"#);
        assert_eq!(message_for(&runtime, in_part).await["text"], "\u{fffd}");

        for call in [give(json), json!(["get", {}]), json!(["job", {}])] {
            let id = begin(&runtime, call.clone()).await;
            if call[0] == "job" {
                finish_job(&runtime, &site, &id, json).await;
            }
            output(&runtime, &id).await;
            let asked = ModelRequest::of(&provider.requests().pop().unwrap());
            assert_eq!(asked.results, [text], "{call}");
        }
    }
}
