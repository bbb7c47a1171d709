//! Checking a guest's request to a model, and writing the one that the host sends for it.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde_json::{Value, json};

use super::inputs::Inputs;
use super::messages::Messages;
use super::object::Object;
use super::route::{Format, Route};
use super::tool_results::{ToolResult, new_results};
use super::{invalid, members};
use crate::Result;
use crate::agent::provider::chat_completions::cap_member;
use crate::agent::provider::gemini::{KEY_HEADER, method_url, resource_name};
use crate::agent::provider::openai::{hosts, quirks};
use crate::agent::provider::{Quirk, Quirks, Reader, anthropic};
use crate::base::text;
use crate::manifest::{Model, ModelKind};
use crate::sandbox::egress::has_placeholder;

/// The guest's headers that go on. Any other could be a credential, or choose an account, a model
/// or a route at a gateway.
const PASSED_HEADERS: &[&str] = &[
    "accept",
    "anthropic-beta",
    "anthropic-version",
    "http-referer",
    "idempotency-key",
    "openai-beta",
    "traceparent",
    "tracestate",
    "x-title",
];
/// OpenAI's own limit.
const MAX_CHOICES: u64 = 128;
/// The lowest caps that the APIs take: in Responses, and for Anthropic's thinking.
const MIN_RESPONSE_TOKENS: u64 = 16;
const MIN_THINKING_TOKENS: u64 = 1024;

/// A request that is held to a granted model, and has nothing that the host cannot meter.
pub struct GuestRequest {
    pub model: Arc<Model>,
    pub is_stream: bool,
    /// How many answers it asks for, each of which can reach the cap.
    pub choices: u64,
    /// The guest's own cap on each.
    pub max_tokens: Option<u64>,
    /// Whether the stream's usage is one that only the host asks for.
    pub hides_usage: bool,
    pub temperature: Option<f64>,
    pub inputs: Inputs,
    pub messages: Messages,
    pub tool_results: Vec<ToolResult>,
    pub body_bytes: usize,
    format: Format,
    url: url::Url,
    headers: HeaderMap,
    body: Object,
    /// Anthropic's `thinking.budget_tokens`, which must stay below the cap.
    thinking_tokens: Option<u64>,
}

impl GuestRequest {
    pub fn check(route: &Route, request: &http::Request<Bytes>) -> Result<Self> {
        let format = route.format;
        let body = read_body(format, request)?;
        let value = body.to_value()?;
        let model = route.model(value["model"].as_str())?;
        members::check(format, &model, &value)?;

        let config = &value["generationConfig"];
        let (choices, max_tokens) = match format {
            Format::ChatCompletions => {
                let caps = [
                    count(&value, "max_tokens")?,
                    count(&value, "max_completion_tokens")?,
                ];
                (count(&value, "n")?, caps.into_iter().flatten().min())
            }
            Format::Responses => (None, count(&value, "max_output_tokens")?),
            Format::Anthropic => (None, count(&value, "max_tokens")?),
            Format::Gemini => (
                count(config, "candidateCount")?,
                count(config, "maxOutputTokens")?,
            ),
            Format::OpenAiEmbeddings | Format::GeminiEmbeddings => (None, None),
        };
        if choices > Some(MAX_CHOICES) {
            return Err(invalid(format!(
                "a call can have at most {MAX_CHOICES} answers"
            )));
        }
        let is_stream = match &value["stream"] {
            Value::Null => route.path == "streamGenerateContent",
            Value::Bool(is_stream) => *is_stream,
            _ => return Err(invalid("`stream` must be true or false")),
        };
        let thinking_tokens = value["thinking"]["budget_tokens"].as_u64();
        let messages = match format.kind() {
            ModelKind::Chat => Messages::of(&value),
            ModelKind::Embedding => Messages::default(),
        };
        Ok(Self {
            is_stream,
            choices: choices.unwrap_or(1),
            max_tokens,
            hides_usage: format == Format::ChatCompletions
                && value["stream_options"]["include_usage"] != true,
            temperature: value["temperature"]
                .as_f64()
                .or(config["temperature"].as_f64()),
            inputs: Inputs::of(&value, &route.class.grants)?,
            messages,
            tool_results: new_results(&value),
            body_bytes: request.body().len(),
            format,
            url: url_of(route, &model, request.uri())?,
            headers: passed_headers(request.headers()),
            body: held_to(&model, format, body)?,
            thinking_tokens: thinking_tokens.filter(|_| format == Format::Anthropic),
            model,
        })
    }

    pub fn reader(&self) -> &'static dyn Reader {
        self.format.reader()
    }

    /// The lowest cap on one answer with which the provider takes the request.
    pub fn min_tokens(&self) -> u64 {
        match self.format {
            Format::Responses => MIN_RESPONSE_TOKENS,
            _ if self.thinking_tokens.is_some() => MIN_THINKING_TOKENS + 1,
            _ => 1,
        }
    }

    /// The quirks that a refusal points to, of those that concern what the host has written.
    pub fn quirks_in(&self, refusal: &str) -> Vec<Quirk> {
        let mut found = quirks::quirks_in(refusal);
        found.retain(|quirk| {
            self.format == Format::ChatCompletions
                && [quirks::NEW_CAP_NAME, quirks::NO_STREAM_OPTIONS].contains(quirk)
        });
        found
    }

    /// The request to send, with the model's key, and `cap` on each answer's tokens.
    pub fn write(&self, cap: u64, known: &Quirks) -> Result<http::Request<String>> {
        let mut body = self.body.clone();
        self.write_cap(&mut body, cap, known)?;
        if self.format == Format::ChatCompletions {
            body.remove("stream_options");
            if self.is_stream && !known.contains(quirks::NO_STREAM_OPTIONS) {
                body.set("stream_options", json!({"include_usage": true}))?;
            }
        }
        let post = |key_header| {
            let endpoint = &self.model.endpoint;
            endpoint.request(http::Method::POST, &self.url, key_header)
        };
        let head = match self.format {
            Format::ChatCompletions | Format::Responses => hosts::post(&self.model, &self.url),
            Format::OpenAiEmbeddings => post(None),
            Format::Anthropic => post(Some("x-api-key")),
            Format::Gemini | Format::GeminiEmbeddings => post(Some(KEY_HEADER)),
        };
        let mut request = head
            .header(CONTENT_TYPE, "application/json")
            .body(text::to_json(body)?)
            .map_err(|error| invalid(error.to_string()))?;

        // The host's and the manifest's headers replace the guest's.
        let own = std::mem::replace(request.headers_mut(), self.headers.clone());
        request.headers_mut().extend(own);
        if self.format == Format::Anthropic {
            let version = request.headers_mut().entry("anthropic-version");
            version.or_insert(http::HeaderValue::from_static(anthropic::API_VERSION));
        }
        Ok(request)
    }

    fn write_cap(&self, body: &mut Object, cap: u64, known: &Quirks) -> Result<()> {
        match self.format {
            Format::ChatCompletions => {
                // A server ignores the name that it does not know.
                body.remove("max_tokens");
                body.remove("max_completion_tokens");
                body.set(cap_member(&self.model, &self.url, known)[0], cap)
            }
            Format::Responses => body.set("max_output_tokens", cap),
            Format::Anthropic => {
                let was_lowered = self.max_tokens.is_none_or(|asked| cap < asked);
                if was_lowered && self.thinking_tokens >= Some(cap) {
                    let mut thinking = body.object("thinking")?.unwrap_or_default();
                    thinking.set("budget_tokens", (cap / 2).max(MIN_THINKING_TOKENS))?;
                    body.set("thinking", thinking)?;
                }
                body.set("max_tokens", cap)
            }
            Format::Gemini => {
                let mut config = body.object("generationConfig")?.unwrap_or_default();
                config.set("maxOutputTokens", cap)?;
                body.set("generationConfig", config)
            }
            Format::OpenAiEmbeddings | Format::GeminiEmbeddings => Ok(()),
        }
    }
}

fn read_body(format: Format, request: &http::Request<Bytes>) -> Result<Object> {
    let mut codings = request.headers().get_all(CONTENT_ENCODING).iter();
    if codings.any(|coding| coding != "identity") {
        return Err(invalid(
            "the host must read a request to a model; send it without a `Content-Encoding`",
        ));
    }
    let json = str::from_utf8(request.body());
    let body = Object::parse(json.map_err(|_| invalid("the body must be JSON, in UTF-8"))?)?;
    if !matches!(format, Format::Gemini | Format::GeminiEmbeddings) {
        return Ok(body);
    }
    let mut body = body.into_camel_case()?;
    if let Some(config) = body.object("generationConfig")? {
        body.set("generationConfig", config.into_camel_case()?)?;
    }
    Ok(body)
}

/// Makes each member that names a model name this one.
fn held_to(model: &Model, format: Format, mut body: Object) -> Result<Object> {
    match format {
        Format::Gemini => body.remove("model"),
        Format::GeminiEmbeddings => match body.objects("requests")? {
            Some(mut requests) => {
                for request in &mut requests {
                    request.set("model", resource_name(model))?;
                }
                body.remove("model");
                body.set("requests", requests)?;
            }
            None => body.set("model", resource_name(model))?,
        },
        _ => body.set("model", &model.id)?,
    }
    Ok(body)
}

/// A member that must be a whole number above zero, if it is there and not `null`.
fn count(object: &Value, name: &str) -> Result<Option<u64>> {
    match &object[name] {
        Value::Null => Ok(None),
        value => match value.as_u64() {
            Some(count) if count > 0 => Ok(Some(count)),
            _ => Err(invalid(format!("`{name}` must be a whole number above 0"))),
        },
    }
}

/// The route at the model's own URL. Of the guest's query it has only what selects an API.
fn url_of(route: &Route, model: &Model, asked: &http::Uri) -> Result<url::Url> {
    let mut url = match route.format {
        Format::Gemini | Format::GeminiEmbeddings => method_url(model, &route.path)?,
        _ => model.endpoint.url(&route.path)?,
    };
    let query = asked.query().unwrap_or_default();
    for (name, value) in url::form_urlencoded::parse(query.as_bytes()) {
        let is_passed = match &*name {
            "alt" => value == "sse" && route.path == "streamGenerateContent",
            "beta" | "api-version" => !has_placeholder(&value),
            _ => false,
        };
        if is_passed && !url.query_pairs().any(|(known, _)| known == name) {
            url.query_pairs_mut().append_pair(&name, &value);
        }
    }
    if route.path == "streamGenerateContent" && !url.query_pairs().any(|(name, _)| name == "alt") {
        return Err(invalid(
            "the host reads only streams of events; add `?alt=sse` to the URL",
        ));
    }
    Ok(url)
}

fn passed_headers(all: &HeaderMap) -> HeaderMap {
    let mut passed = HeaderMap::new();
    for (name, value) in all {
        // A placeholder here would be filled in with the model's key.
        let is_plain = value.to_str().is_ok_and(|text| !has_placeholder(text));
        if is_plain && PASSED_HEADERS.contains(&name.as_str()) {
            passed.append(name, value.clone());
        }
    }
    passed
}
