//! A model's provider, in OpenAI's form at `/chat/completions` and in Anthropic's at `/messages`.
//!
//! The official clients read its answers in `agents::providers`, which keeps it true.

use serde_json::{Value, json};

use super::{Mock, Reply};

/// What a request holds, in either form.
pub struct Asked {
    pub body: Value,
    pub prompt: String,
    /// Each tool's result so far. One that is an error begins with `Error: `.
    pub results: Vec<String>,
    /// How often the model has spoken.
    pub turns: usize,
    is_anthropic: bool,
}

#[derive(Clone, Default)]
pub struct Said {
    pub text: String,
    pub calls: Vec<(String, String)>,
    pub is_cut_off: bool,
    /// Of the 100 tokens in.
    pub cached: u64,
    pub tokens_out: u64,
}

pub fn says(text: impl ToString) -> Said {
    Said {
        text: text.to_string(),
        tokens_out: 40,
        ..Said::default()
    }
}

pub fn calls(calls: &[(&str, Value)]) -> Said {
    let text = |arguments: &Value| {
        arguments
            .as_str()
            .map_or_else(|| arguments.to_string(), Into::into)
    };
    Said {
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
    let response = headers
        .iter()
        .fold(http::Response::builder(), |response, (name, value)| {
            response.header(*name, *value)
        });
    response.status(status).body(body.to_string()).unwrap()
}

pub async fn start(script: impl Fn(&Asked) -> Reply + Send + Sync + 'static) -> Mock {
    Mock::start(move |request| script(&Asked::of(request))).await
}

/// Makes the calls in its prompt, which is `[[NAME, ARGUMENTS], ..]`, and then says their results as a list.
pub fn obey(asked: &Asked) -> Reply {
    let wanted: Vec<(&str, Value)> = serde_json::from_str(&asked.prompt).unwrap_or_default();
    asked.answer(&if asked.turns == 0 && !wanted.is_empty() {
        calls(&wanted)
    } else {
        says(json!(asked.results))
    })
}

fn halves(text: &str) -> [&str; 2] {
    text.split_at(text.floor_char_boundary(text.len() / 2))
        .into()
}

impl Asked {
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
        for block in messages
            .iter()
            .filter_map(|message| message["content"].as_array())
            .flatten()
            .filter(|block| block["type"] == "tool_result")
        {
            results.push(format!(
                "{}{}",
                if block["is_error"] == true {
                    "Error: "
                } else {
                    ""
                },
                text(&block["content"])
            ));
        }
        let prompt = text(
            &messages
                .iter()
                .find(|message| message["role"] == "user")
                .unwrap()["content"],
        );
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

    pub fn answer(&self, said: &Said) -> Reply {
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
    pub fn stall(&self, said: &Said) -> Reply {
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

    pub fn events(&self, said: &Said) -> Vec<String> {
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

    fn completion(&self, said: &Said) -> Value {
        let call = |(place, (name, arguments)): (usize, &(String, String))| json!({"id": format!("call_{}_{place}", self.turns), "type": "function", "function": {"name": name, "arguments": arguments}});
        let calls = Some(said.calls.iter().enumerate().map(call).collect::<Vec<_>>())
            .filter(|calls| !calls.is_empty());
        let reason = if said.is_cut_off {
            "length"
        } else if calls.is_some() {
            "tool_calls"
        } else {
            "stop"
        };
        json!({
            "id": "chatcmpl-1", "object": "chat.completion", "created": 1, "model": self.body["model"],
            "choices": [{"index": 0, "finish_reason": reason, "message": {"role": "assistant", "content": said.text, "tool_calls": calls}}],
            "usage": {
                "prompt_tokens": 100, "completion_tokens": said.tokens_out, "total_tokens": 100 + said.tokens_out,
                "prompt_tokens_details": {"cached_tokens": said.cached},
            },
        })
    }

    fn chunks(&self, said: &Said) -> Vec<Value> {
        let whole = self.completion(said);
        let chunk = |choices: Value, usage: &Value| json!({"id": whole["id"], "object": "chat.completion.chunk", "created": 1, "model": whole["model"], "choices": choices, "usage": usage});
        let mut deltas = vec![json!({"role": "assistant", "content": ""})];
        deltas.extend(halves(&said.text).map(|text| json!({"content": text})));
        for (index, call) in whole["choices"][0]["message"]["tool_calls"]
            .as_array()
            .into_iter()
            .flatten()
            .enumerate()
        {
            let function = json!({"name": call["function"]["name"], "arguments": ""});
            deltas.push(
                json!({"tool_calls": [{"index": index, "id": call["id"], "type": "function", "function": function}]}),
            );
            deltas.extend(halves(&said.calls[index].1).map(
                |part| json!({"tool_calls": [{"index": index, "function": {"arguments": part}}]}),
            ));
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
        chunks.push(chunk(
            json!([{"index": 0, "delta": {}, "finish_reason": whole["choices"][0]["finish_reason"]}]),
            &Value::Null,
        ));
        chunks.extend(
            (self.body["stream_options"]["include_usage"] == true)
                .then(|| chunk(json!([]), &whole["usage"])),
        );
        chunks
    }

    fn message(&self, said: &Said) -> Value {
        let call = |(place, (name, arguments)): (usize, &(String, String))| {
            let input = serde_json::from_str(arguments).unwrap_or(json!({}));
            json!({"type": "tool_use", "id": format!("toolu_{}_{place}", self.turns), "name": name, "input": input})
        };
        let content: Value = [json!({"type": "text", "text": said.text})]
            .into_iter()
            .chain(said.calls.iter().enumerate().map(call))
            .collect();
        let reason = if said.is_cut_off {
            "max_tokens"
        } else if said.calls.is_empty() {
            "end_turn"
        } else {
            "tool_use"
        };
        json!({
            "id": "msg_1", "type": "message", "role": "assistant", "model": self.body["model"], "content": content,
            "stop_reason": reason, "stop_sequence": null,
            "usage": {"input_tokens": 100 - said.cached, "cache_read_input_tokens": said.cached, "output_tokens": said.tokens_out},
        })
    }

    fn message_events(&self, said: &Said) -> Vec<Value> {
        let whole = self.message(said);
        let mut start = self.message(&Said {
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
        events.push(json!({"type": "message_delta", "delta": delta, "usage": {"output_tokens": said.tokens_out}}));
        events.push(json!({"type": "message_stop"}));
        events
    }
}
