//! A run's log as a person reads it, without the runtime's bookkeeping.

use anyhow::Result;
use serde_json::Value;

use super::target::RunArg;
use crate::Usd;
use crate::base::text::excerpt;
use crate::cli::client::Client;
use crate::cli::output::{elements, plain, print_line};
use crate::cli::request::Request;

const MAX_TEXT_BYTES: usize = 400;

pub async fn print(run: &RunArg, client: &Client) -> Result<()> {
    let mut from = 0;
    loop {
        let request = run.get(&["log"]).query("from", Some(from));
        let mut page = client.value(request).await?;
        let entries = page["items"].as_array_mut();
        let Some(entries) = entries.filter(|entries| !entries.is_empty()) else {
            return Ok(());
        };
        for entry in entries {
            from += 1;
            if let Some(digest) = entry["payload"]["call"]["artifact"]["digest"].as_str() {
                let request = Request::get(&[run.app(), "artifacts", digest]);
                entry["payload"]["call"]["value"] = client.value(request).await?;
            }
            let mut number = plain(&entry["seq"]);
            for line in lines_of(&plain(&entry["kind"]), &entry["payload"]) {
                print_line(format_args!("{:>5}  {line}", std::mem::take(&mut number)))?;
            }
        }
    }
}

fn brief(value: &Value) -> String {
    excerpt(&plain(value), MAX_TEXT_BYTES)
}

/// A payload's value, or else its size.
fn preview(payload: &Value) -> String {
    match payload.get("artifact") {
        Some(artifact) => format!("{} bytes", artifact["size"]),
        None => brief(&payload["value"]),
    }
}

fn lines_of(kind: &str, payload: &Value) -> Vec<String> {
    let effect = &payload["effect"];
    let effect_kind = effect["kind"].as_str().unwrap_or_default();
    let name = plain(&effect["name"]);
    let title = format!("{effect_kind} #{} {name}", effect["number"]);
    let output = &payload["output"];
    let line = match (kind, effect_kind) {
        ("model.called", _) => return call_lines(payload),
        ("effect.completed", "io") => return failures_on_tape(&output["value"]),
        ("effect.completed", "model") if output.get("value").is_some() => {
            let mut lines = vec![title];
            lines.extend(message_lines("assistant", &output["value"]["message"]));
            return lines;
        }
        ("effect.completed", "request" | "async-step") | ("effect.started", _) => title,
        ("effect.completed", _) => format!("{title}: {}", preview(output)),
        ("effect.outcome", _) => match payload["outcome"].get("value") {
            Some(response) => format!("{title}: {}", response_words(response)),
            None => format!("{title}: {}", preview(&payload["outcome"])),
        },
        ("effect.failed" | "effect.retrying", _) => {
            format!("{title} failed: {}", brief(&payload["error"]["message"]))
        }
        ("usage", _) => {
            let usage = &payload["usage"];
            format!(
                "  {} used {} tokens in and {} out, for ${}{}",
                plain(&payload["source"]),
                usage["tokens_in"],
                usage["tokens_out"],
                Usd::from_nanos(usage["cost_nanousd"].as_u64().unwrap_or_default()),
                if usage["estimated"] == true {
                    " (estimated)"
                } else {
                    ""
                },
            )
        }
        ("run.started", _) => format!("started: {}", preview(&payload["input"])),
        ("run.ended", _) => match payload["error"].get("message") {
            Some(message) => format!("{}: {}", plain(&payload["status"]), brief(message)),
            None => plain(&payload["status"]),
        },
        ("run.leased" | "run.released" | "run.suspended" | "run.woken", _) => return Vec::new(),
        // The call that follows shows the same among its messages.
        ("tool.results", _) => return Vec::new(),
        _ => format!("{kind} {}", brief(payload)),
    };
    vec![line]
}

/// Of a recorded response, or of an overlapping step's result.
fn response_words(response: &Value) -> String {
    if let Some(error) = response.get("error") {
        return format!("failed: {}", brief(&error["message"]));
    }
    let Some(status) = response.get("status") else {
        return brief(&response["text"]);
    };
    let sizes = elements(&response["chunks"]).iter();
    let bytes: u64 = sizes.filter_map(Value::as_u64).sum();
    match response["text"].as_str() {
        Some(_) if status.as_u64() >= Some(400) => format!("{status} {}", brief(&response["text"])),
        _ => format!("{status}, {bytes} bytes"),
    }
}

/// A request or a step that failed has no outcome, and only a tape tells of it.
fn failures_on_tape(tape: &Value) -> Vec<String> {
    let responses = tape["parts"].as_object().into_iter().flatten();
    responses
        .filter(|(_, parts)| parts.get("error").is_some() || parts["status"].as_u64() >= Some(400))
        .map(|(number, parts)| format!("#{number}: {}", response_words(parts)))
        .collect()
}

fn call_lines(payload: &Value) -> Vec<String> {
    let call = &payload["call"]["value"];
    let mut title = format!(
        "model {} in #{}",
        plain(&payload["model"]),
        payload["effect"]
    );
    if let Some(error) = call["error"].get("message") {
        title += &format!(" failed: {}", brief(error));
    } else if call["status"] != 200 {
        title += &format!(": {}", call["status"]);
    }
    let mut lines = vec![title];
    if call["earlier_messages"].as_u64() > Some(0) {
        lines.push(format!("  ({} earlier messages)", call["earlier_messages"]));
    }
    for message in elements(&call["messages"]) {
        lines.extend(message_lines(&plain(&message["role"]), message));
    }
    lines.extend(message_lines("assistant", &call["message"]));
    lines
}

fn message_lines(role: &str, message: &Value) -> Vec<String> {
    let mut lines = Vec::new();
    if message["text"]
        .as_str()
        .is_some_and(|text| !text.is_empty())
    {
        lines.push(format!("  {role}: {}", brief(&message["text"])));
    }
    for call in elements(&message["tool_calls"]) {
        let name = plain(&call["name"]);
        lines.push(format!(
            "  {role} asks for {name} {}",
            brief(&call["arguments"])
        ));
    }
    lines
}
