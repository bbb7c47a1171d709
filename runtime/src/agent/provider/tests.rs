use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use serde_json::json;

use super::events::read_events;
use super::fault::retry_after;
use super::*;
use crate::Timestamp;

/// The reply to a stream that arrives `size` bytes at a time, or the cause of its failure.
pub(super) fn read(
    provider: &dyn Provider,
    text: &str,
    size: usize,
) -> Result<Value, &'static str> {
    let pieces = text
        .as_bytes()
        .chunks(size)
        .map(|piece| Ok(Bytes::copy_from_slice(piece)));
    let mut draft = Draft::default();
    let read = read_events(
        provider.reader(),
        stream::iter(pieces),
        &mut draft,
        &mut |_, _| (),
    )
    .now_or_never()
    .unwrap();
    read.map_err(|fault| fault.cause)?;
    let usage = draft.usage(&Default::default(), 77, true);
    Ok(json!(draft.into_reply(usage, &Default::default(), 0)))
}

fn deltas(pieces: &[Value]) -> String {
    let event = |piece: &Value| {
        format!(
            "data: {}\n\n",
            json!({"choices": [{"delta": {"tool_calls": [piece]}}]})
        )
    };
    pieces.iter().map(event).collect::<String>()
        + "data: {\"choices\": [{\"finish_reason\": \"stop\"}]}"
}

fn as_stream(events: &[Value]) -> String {
    let events: Vec<_> = events
        .iter()
        .map(|event| format!("data: {event}"))
        .collect();
    events.join("\n\n")
}

#[test]
fn response_is_read_from_its_last_event_or_else_from_the_items_before_it() {
    let message = |phase: &str, text: &str| {
        let content = json!([{"text": text}]);
        json!({"type": "message", "phase": phase, "content": content})
    };
    let event = |kind: &str, index: u8, item: Value| {
        let kind = format!("response.output_item.{kind}");
        json!({"type": kind, "output_index": index, "item": item})
    };
    let end = |output: Value| json!({"type": "response.completed", "response": {"output": output}});
    let early = json!({"type": "response.output_text.delta", "delta": "Let me sée."});
    let output = json!([
        message("commentary", "Let me sée."),
        message("final_answer", "4")
    ]);
    let phase_comes_late = [early, end(output.clone())];
    let last_event_is_empty = [
        event("added", 0, message("commentary", "")),
        event("added", 1, message("final_answer", "")),
        event("done", 1, output[1].clone()),
        event("done", 0, output[0].clone()),
        end(Value::Null),
    ];
    for events in [&phase_comes_late[..], &last_event_is_empty] {
        let reply = read(&Responses, &as_stream(events), 7).unwrap();
        assert_eq!(reply["message"]["text"], "4");
        assert_eq!(reply["message"]["thinking"][0]["aside"], "Let me sée.");
    }
}

#[test]
fn tool_calls_are_put_together_however_a_compatible_server_marks_them() {
    let piece = |index: Option<u8>, id: &str, name: &str, arguments: Value| {
        let function = json!({"name": name, "arguments": arguments});
        json!({"index": index, "id": id, "function": function})
    };
    let head = || json!("{\"n\":");
    let tail = || json!("1}");
    let other = || json!("{\"n\":2}");
    for (server, pieces) in [
        (
            "interleaved",
            vec![
                piece(Some(0), "a", "f", head()),
                piece(Some(1), "b", "f", other()),
                piece(Some(0), "", "", tail()),
            ],
        ),
        (
            "no index",
            vec![
                piece(None, "a", "f", head()),
                piece(None, "", "", tail()),
                piece(None, "b", "f", other()),
            ],
        ),
        (
            "always index 0",
            vec![
                piece(Some(0), "a", "f", json!({"n": 1})),
                piece(Some(0), "b", "f", json!({"n": 2})),
            ],
        ),
        (
            "no ids",
            vec![
                piece(Some(0), "", "f", json!({"n": 1})),
                piece(Some(0), "", "f", other()),
            ],
        ),
        (
            "a new id for each piece",
            vec![
                piece(Some(0), "a", "f", head()),
                piece(Some(0), "x", "", tail()),
                piece(Some(1), "a", "f", other()),
            ],
        ),
        (
            "the name again",
            vec![
                piece(Some(0), "a", "f", head()),
                piece(Some(0), "a", "f", tail()),
                piece(Some(1), "b", "f", other()),
            ],
        ),
    ] {
        let calls =
            read(&ChatCompletions, &deltas(&pieces), 7).unwrap()["message"]["tool_calls"].clone();
        let arguments: Vec<_> = calls
            .as_array()
            .unwrap()
            .iter()
            .map(|call| (&call["name"], &call["arguments"]))
            .collect();
        assert_eq!(
            json!(arguments),
            json!([["f", "{\"n\":1}"], ["f", "{\"n\":2}"]]),
            "{server}"
        );
        assert_ne!(calls[0]["id"], calls[1]["id"], "{server}");
    }
}

#[test]
fn comments_crlf_and_split_characters_are_fine_and_missing_usage_is_estimated() {
    let text = concat!(
        ": keep-alive\r\n\r\n",
        "data:{\"choices\":[]}\r\n\r\n",
        "data: {\"choices\":[{\"delta\":{\"content\":\"héllo 🌍\"}}]}\r\n\r\n",
        "data: [DONE]\r\n\r\n",
    );
    for size in 1..20 {
        let reply = read(&ChatCompletions, text, size).unwrap();
        let usage = &reply["usage"];
        assert_eq!(
            json!([
                reply["message"]["text"],
                usage["tokens_in"],
                usage["tokens_out"],
                usage["estimated"]
            ]),
            json!(["héllo 🌍", 77, 3, true])
        );
    }
}

#[test]
fn stream_that_is_cut_anywhere_is_never_an_answer() {
    let anthropic = [
        json!({"type": "message_start", "message": {"usage": {"input_tokens": 5}}}),
        json!({
            "type": "content_block_start",
            "index": 0,
            "content_block": {"type": "text", "text": "hi"},
        }),
        json!({
            "type": "message_delta",
            "delta": {"stop_reason": "end_turn"},
            "usage": {"output_tokens": 2},
        }),
        json!({"type": "message_stop"}),
    ];
    let anthropic = anthropic.map(|event| format!("data: {event}")).join("\n\n");
    let item = json!({"type": "message", "content": [{"type": "output_text", "text": "hi"}]});
    let responses = as_stream(&[
        json!({"type": "response.output_text.delta", "output_index": 0, "delta": "hi"}),
        json!({"type": "response.output_item.done", "output_index": 0, "item": item}),
        json!({"type": "response.completed", "response": {"output": [item]}}),
    ]);
    for (provider, text) in [
        (&Anthropic as &dyn Provider, anthropic),
        (&Responses, responses),
        (
            &ChatCompletions,
            deltas(&[json!({"function": {"name": "f"}})]),
        ),
    ] {
        assert!(read(provider, &text, 64).is_ok());
        for end in 0..text.len() {
            let cut = &text[..end];
            assert!(read(provider, cut, 64).is_err(), "{cut}");
        }
    }
    for (text, cause) in [
        (
            "data: {\"error\": {\"message\": \"busy\"}}\n\n",
            "provider_error",
        ),
        ("data: [DONE]\n\n", "malformed_answer"),
    ] {
        assert_eq!(read(&ChatCompletions, text, 64), Err(cause));
    }
}

#[test]
fn retry_after_is_read_in_each_form() {
    for (name, value, ms) in [
        ("retry-after", "2", Some(2000)),
        ("retry-after-ms", "250", Some(250)),
        ("retry-after", "Thu, 01 Jan 1970 00:00:05 GMT", Some(4000)),
        ("retry-after", "-1", None),
    ] {
        let headers = http::HeaderMap::from_iter([(name.parse().unwrap(), value.parse().unwrap())]);
        assert_eq!(
            retry_after(&headers, Timestamp::from_unix_ms(1000)),
            ms.map(Duration::from_millis),
            "{value}"
        );
    }
}
