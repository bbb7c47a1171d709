//! A mock model provider, in OpenAI's form at `/chat/completions` and in Anthropic's at
//! `/messages`.
//!
//! A test in `agents::providers` reads its answers with the official clients, which keeps the mock
//! faithful to the real APIs.

use serde_json::{Value, json};

use super::{Mock, Reply};

/// A request to the model, in either provider's form.
pub struct ModelRequest {
    pub body: Value,
    pub prompt: String,
    /// The results of the tool calls so far. An error begins with `Error: `.
    pub results: Vec<String>,
    /// The number of assistant messages so far.
    pub turns: usize,
    is_anthropic: bool,
}

/// What the model answers, whichever form it is sent in.
#[derive(Clone, Default)]
pub struct ModelReply {
    pub text: String,
    /// Each tool call's name and arguments.
    pub calls: Vec<(String, String)>,
    pub is_cut_off: bool,
    /// How many of the 100 input tokens count as cached.
    pub cached: u64,
    pub tokens_out: u64,
}

pub fn says(text: impl ToString) -> ModelReply {
    ModelReply {
        text: text.to_string(),
        tokens_out: 40,
        ..ModelReply::default()
    }
}

pub fn calls(calls: &[(&str, Value)]) -> ModelReply {
    let text = |arguments: &Value| {
        arguments
            .as_str()
            .map_or_else(|| arguments.to_string(), Into::into)
    };
    ModelReply {
        calls: calls
            .iter()
            .map(|(name, arguments)| ((*name).into(), text(arguments)))
            .collect(),
        ..says("")
    }
}

pub fn response(
    status: u16,
    headers: &[(&str, &str)],
    body: impl ToString,
) -> http::Response<String> {
    let mut response = http::Response::builder();
    for (name, value) in headers {
        response = response.header(*name, *value);
    }
    response.status(status).body(body.to_string()).unwrap()
}

pub async fn start(script: impl Fn(&ModelRequest) -> Reply + Send + Sync + 'static) -> Mock {
    Mock::start(move |request| script(&ModelRequest::of(request))).await
}

/// A model that makes the tool calls that its prompt lists as `[[NAME, ARGUMENTS], ..]`, and then
/// answers with their results as a list.
pub fn follow_prompt(asked: &ModelRequest) -> Reply {
    let wanted: Vec<(&str, Value)> = serde_json::from_str(&asked.prompt).unwrap_or_default();
    if asked.turns == 0 && !wanted.is_empty() {
        asked.answer(&calls(&wanted))
    } else {
        asked.answer(&says(json!(asked.results)))
    }
}

fn halves(text: &str) -> [&str; 2] {
    text.split_at(text.floor_char_boundary(text.len() / 2))
        .into()
}

impl ModelRequest {
    pub fn of(request: &http::Request<bytes::Bytes>) -> Self {
        let body: Value = serde_json::from_slice(request.body()).unwrap();
        let messages = body["messages"].as_array().unwrap();
        let text = |content: &Value| {
            content
                .as_str()
                .or(content[0]["text"].as_str())
                .unwrap_or_default()
                .to_owned()
        };
        let mut results: Vec<_> = messages
            .iter()
            .filter(|message| message["role"] == "tool")
            .map(|message| text(&message["content"]))
            .collect();
        let blocks = messages
            .iter()
            .filter_map(|message| message["content"].as_array())
            .flatten();
        for block in blocks.filter(|block| block["type"] == "tool_result") {
            let prefix = if block["is_error"] == true {
                "Error: "
            } else {
                ""
            };
            results.push(format!("{prefix}{}", text(&block["content"])));
        }
        let first_user_message = messages.iter().find(|message| message["role"] == "user");
        let prompt = text(&first_user_message.unwrap()["content"]);
        let turns = messages
            .iter()
            .filter(|message| message["role"] == "assistant")
            .count();
        Self {
            prompt,
            results,
            turns,
            is_anthropic: request.uri().path().ends_with("/messages"),
            body,
        }
    }

    pub fn answer(&self, said: &ModelReply) -> Reply {
        if self.body["stream"] == true {
            return Reply::Full(response(
                200,
                &[("content-type", "text/event-stream")],
                self.events(said).concat(),
            ));
        }
        let whole = if self.is_anthropic {
            self.message(said)
        } else {
            self.completion(said)
        };
        Reply::Full(response(
            200,
            &[("content-type", "application/json")],
            whole,
        ))
    }

    /// Streams the first half of the text, and the rest once the mock is released.
    pub fn stall(&self, said: &ModelReply) -> Reply {
        let events = self.events(said);
        let (first, rest) = events.split_at(if self.is_anthropic { 4 } else { 2 });
        Reply::Stall(
            response(
                200,
                &[("content-type", "text/event-stream")],
                first.concat(),
            ),
            rest.concat(),
        )
    }

    pub fn events(&self, said: &ModelReply) -> Vec<String> {
        if self.is_anthropic {
            return self
                .message_events(said)
                .iter()
                .map(|event| {
                    format!(
                        "event: {}\ndata: {event}\n\n",
                        event["type"].as_str().unwrap()
                    )
                })
                .collect();
        }
        self.chunks(said)
            .iter()
            .map(|chunk| format!("data: {chunk}\n\n"))
            .chain(["data: [DONE]\n\n".into()])
            .collect()
    }

    /// OpenAI's whole answer.
    fn completion(&self, said: &ModelReply) -> Value {
        let mut calls = Vec::new();
        for (index, (name, arguments)) in said.calls.iter().enumerate() {
            calls.push(json!({
                "id": format!("call_{}_{index}", self.turns),
                "type": "function",
                "function": {"name": name, "arguments": arguments},
            }));
        }
        let calls = (!calls.is_empty()).then_some(calls);
        let reason = if said.is_cut_off {
            "length"
        } else if calls.is_some() {
            "tool_calls"
        } else {
            "stop"
        };
        json!({
            "id": "chatcmpl-1",
            "object": "chat.completion",
            "created": 1,
            "model": self.body["model"],
            "choices": [
                {
                    "index": 0,
                    "finish_reason": reason,
                    "message": {"role": "assistant", "content": said.text, "tool_calls": calls},
                },
            ],
            "usage": {
                "prompt_tokens": 100,
                "completion_tokens": said.tokens_out,
                "total_tokens": 100 + said.tokens_out,
                "prompt_tokens_details": {"cached_tokens": said.cached},
            },
        })
    }

    /// OpenAI's streamed answer.
    fn chunks(&self, said: &ModelReply) -> Vec<Value> {
        let whole = self.completion(said);
        let chunk = |choices: Value, usage: &Value| {
            json!({
                "id": whole["id"],
                "object": "chat.completion.chunk",
                "created": 1,
                "model": whole["model"],
                "choices": choices,
                "usage": usage,
            })
        };
        let mut deltas = vec![json!({"role": "assistant", "content": ""})];
        deltas.extend(halves(&said.text).map(|text| json!({"content": text})));
        let calls = whole["choices"][0]["message"]["tool_calls"].as_array();
        for (index, call) in calls.into_iter().flatten().enumerate() {
            let function = json!({"name": call["function"]["name"], "arguments": ""});
            let opening =
                json!({"index": index, "id": call["id"], "type": "function", "function": function});
            deltas.push(json!({"tool_calls": [opening]}));
            for part in halves(&said.calls[index].1) {
                let piece = json!({"index": index, "function": {"arguments": part}});
                deltas.push(json!({"tool_calls": [piece]}));
            }
        }
        let early = json!({"prompt_tokens": 100, "completion_tokens": 1, "total_tokens": 101});
        let mut chunks: Vec<_> = deltas
            .iter()
            .map(|delta| {
                chunk(
                    json!([{"index": 0, "delta": delta, "finish_reason": null}]),
                    &early,
                )
            })
            .collect();
        let reason = &whole["choices"][0]["finish_reason"];
        let last = json!([{"index": 0, "delta": {}, "finish_reason": reason}]);
        chunks.push(chunk(last, &Value::Null));
        if self.body["stream_options"]["include_usage"] == true {
            chunks.push(chunk(json!([]), &whole["usage"]));
        }
        chunks
    }

    /// Anthropic's whole answer.
    fn message(&self, said: &ModelReply) -> Value {
        let mut content = vec![json!({"type": "text", "text": said.text})];
        for (index, (name, arguments)) in said.calls.iter().enumerate() {
            let id = format!("toolu_{}_{index}", self.turns);
            let input = serde_json::from_str(arguments).unwrap_or(json!({}));
            content.push(json!({"type": "tool_use", "id": id, "name": name, "input": input}));
        }
        let reason = if said.is_cut_off {
            "max_tokens"
        } else if said.calls.is_empty() {
            "end_turn"
        } else {
            "tool_use"
        };
        json!({
            "id": "msg_1",
            "type": "message",
            "role": "assistant",
            "model": self.body["model"],
            "content": content,
            "stop_reason": reason,
            "stop_sequence": null,
            "usage": {
                "input_tokens": 100 - said.cached,
                "cache_read_input_tokens": said.cached,
                "output_tokens": said.tokens_out,
            },
        })
    }

    /// Anthropic's streamed answer.
    fn message_events(&self, said: &ModelReply) -> Vec<Value> {
        let whole = self.message(said);
        let mut start = self.message(&ModelReply {
            tokens_out: 1,
            ..said.clone()
        });
        start["content"] = json!([]);
        start["stop_reason"] = Value::Null;
        let mut events = vec![
            json!({"type": "message_start", "message": start}),
            json!({"type": "ping"}),
        ];
        for (index, block) in whole["content"].as_array().unwrap().iter().enumerate() {
            let mut block = block.clone();
            let deltas = if index == 0 {
                block["text"] = json!("");
                halves(&said.text).map(|text| json!({"type": "text_delta", "text": text}))
            } else {
                block["input"] = json!({});
                halves(&said.calls[index - 1].1)
                    .map(|part| json!({"type": "input_json_delta", "partial_json": part}))
            };
            events.push(
                json!({"type": "content_block_start", "index": index, "content_block": block}),
            );
            events.extend(deltas.map(
                |delta| json!({"type": "content_block_delta", "index": index, "delta": delta}),
            ));
            events.push(json!({"type": "content_block_stop", "index": index}));
        }
        let delta = json!({"stop_reason": whole["stop_reason"], "stop_sequence": null});
        let usage = json!({"output_tokens": said.tokens_out});
        events.push(json!({"type": "message_delta", "delta": delta, "usage": usage}));
        events.push(json!({"type": "message_stop"}));
        events
    }
}
