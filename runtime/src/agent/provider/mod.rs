//! One exchange with a model's provider: the request, the answer as it comes, and what a failure means.

mod anthropic;
mod draft;
mod openai;
#[cfg(test)]
mod tests;

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use serde_json::Value;

pub use self::draft::Draft;
use super::catalog::Offered;
use super::message::Request;
use crate::base::clock::Clock;
use crate::base::numbers;
use crate::manifest::{Model, Provider};
use crate::sandbox::egress::Egress;
use crate::{Error, ErrorKind, Timestamp};

const MAX_ERROR_BYTES: usize = 64 << 10;

/// Why an exchange gave no answer.
#[derive(Debug)]
pub struct Fault {
    pub cause: &'static str,
    detail: String,
    pub temporary: bool,
    pub retry_after: Option<Duration>,
}

impl Fault {
    pub fn permanent(cause: &'static str, detail: impl std::fmt::Display) -> Self {
        Self {
            cause,
            detail: format!("{:.2000}", detail.to_string()),
            temporary: false,
            retry_after: None,
        }
    }

    fn temporary(cause: &'static str, detail: impl std::fmt::Display) -> Self {
        Self {
            temporary: true,
            ..Self::permanent(cause, detail)
        }
    }

    fn malformed(detail: impl std::fmt::Display) -> Self {
        Self::temporary("malformed_answer", detail)
    }

    pub fn timeout(timeout: Duration) -> Self {
        Self::permanent(
            "provider_timeout",
            format_args!("no answer within its `timeout` of {timeout:?}"),
        )
    }

    /// An error that the provider reports, by a status or within its answer.
    fn reported(status: Option<u16>, body: &Value) -> Self {
        let body = body.get(0).unwrap_or(body);
        let error = body.get("error").unwrap_or(body);
        let kind = format!("{} {}", error["type"], error["code"]);
        let detail = error["message"]
            .as_str()
            .or(error.as_str())
            .map_or_else(|| error.to_string(), Into::into);
        let detail = status
            .map(|status| format!("status {status}: "))
            .unwrap_or_default()
            + &detail;
        match status.or(error["code"].as_u64().and_then(|code| code.try_into().ok())) {
            _ if ["insufficient_quota", "billing"]
                .iter()
                .any(|word| kind.contains(word)) =>
            {
                Self::permanent("quota_exhausted", detail)
            }
            Some(402) => Self::permanent("quota_exhausted", detail),
            Some(401 | 403) => Self::permanent(
                "unauthorized",
                format_args!("{detail}; check its secret with `torpor secrets list`"),
            ),
            Some(429) => Self::temporary("rate_limited", detail),
            Some(408 | 409 | 500..) => Self::temporary("provider_error", detail),
            None if !kind.contains("invalid_request") => Self::temporary("provider_error", detail),
            _ => Self::permanent("request_refused", detail),
        }
    }

    pub fn into_error(self, model: &Model) -> Error {
        let Self {
            cause,
            detail,
            temporary,
            ..
        } = self;
        ErrorKind::UpstreamFailure
            .error(format!("{cause}: the model `{}`: {detail}", model.name))
            .with_permanent(!temporary)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error.kind() {
            ErrorKind::HttpFailed => Self::temporary("connection_failed", error.message()),
            _ => Self::permanent("request_refused", error),
        }
    }
}

/// The body of a request, without a limit on its answer.
pub fn body(model: &Model, request: &Request, tools: &[Offered]) -> Value {
    let mut body = match model.provider {
        Provider::OpenAi => openai::body(model, request, tools),
        Provider::Anthropic => anthropic::body(request, tools),
    };
    for (name, value) in &model.options {
        match (&mut body[name], value) {
            (Value::Object(own), Value::Object(more)) => own.extend(more.clone()),
            (own, value) => *own = value.clone(),
        }
    }
    request
        .temperature
        .into_iter()
        .for_each(|temperature| body["temperature"] = temperature.into());
    body["model"] = model.id.clone().into();
    body["stream"] = model.stream.into();
    body
}

/// `Retry-After` in seconds or as a date, or the finer `retry-after-ms`.
fn retry_after(headers: &http::HeaderMap, now: Timestamp) -> Option<Duration> {
    let header = |name| {
        headers
            .get(name)
            .and_then(|value| value.to_str().ok())
            .map(str::trim)
    };
    let number = |name, unit: f64| {
        Duration::try_from_secs_f64(header(name)?.parse::<f64>().ok()? * unit).ok()
    };
    number("retry-after-ms", 0.001)
        .or_else(|| number("retry-after", 1.0))
        .or_else(|| {
            Some(
                Timestamp::from_jiff(
                    jiff::fmt::rfc2822::parse(header("retry-after")?)
                        .ok()?
                        .timestamp(),
                )
                .since(now),
            )
        })
}

pub struct Exchange<'a> {
    pub model: &'a Model,
    pub egress: &'a Egress,
    pub clock: &'a Clock,
    pub max_tokens: u64,
    pub trace: Option<crate::telemetry::Trace>,
    /// Gets each piece of text as it comes.
    pub on_text: &'a mut (dyn FnMut(&str) + Send),
}

impl Exchange<'_> {
    fn request(&self, mut body: Value) -> crate::Result<http::Request<String>> {
        let endpoint = &self.model.endpoint;
        let (request, limit) = match self.model.provider {
            Provider::OpenAi => {
                let url = endpoint.url("chat/completions")?;
                (
                    endpoint.request(http::Method::POST, &url, None),
                    openai::limit_name(&url, &body),
                )
            }
            Provider::Anthropic => {
                let request = endpoint.request(
                    http::Method::POST,
                    &endpoint.url("messages")?,
                    Some("x-api-key"),
                );
                (
                    request.header("anthropic-version", anthropic::VERSION),
                    "max_tokens",
                )
            }
        };
        body[limit] = self.max_tokens.into();
        let mut request = request.header("content-type", "application/json");
        self.trace
            .iter()
            .zip(request.headers_mut())
            .for_each(|(trace, headers)| trace.pass_on(headers));
        let request = request.body(numbers::to_string(&body));
        request.map_err(|error| ErrorKind::InvalidRequest.error(error.to_string()))
    }

    /// Fills `draft`, which after a fault or a drop shows how far the answer had come.
    pub async fn run(self, body: Value, draft: &mut Draft) -> Result<(), Fault> {
        let model = self.model;
        let clock = self.clock;
        let silence = || async {
            if model.stream {
                clock.sleep(model.timeout).await
            } else {
                std::future::pending().await
            }
        };
        let response = tokio::select! {
            response = self.egress.fetch(&model.endpoint.grants, self.request(body)?) => response?,
            () = silence() => return Err(Fault::timeout(model.timeout)),
        };
        let (head, incoming) = response.into_parts();
        let pieces = stream::try_unfold(incoming.into_data_stream(), |mut incoming| async {
            tokio::select! {
                piece = incoming.try_next() => Ok(piece?.map(|piece| (piece, incoming))),
                () = silence() => Err(Fault::timeout(model.timeout)),
            }
        });
        let mut pieces = std::pin::pin!(pieces);
        let is_json = head
            .headers
            .get("content-type")
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"));
        if head.status.is_success() && model.stream && !is_json {
            return read_events(model.provider, pieces, draft, self.on_text).await;
        }
        let mut bytes = Vec::new();
        while let Some(piece) = pieces
            .try_next()
            .await?
            .filter(|_| head.status.is_success() || bytes.len() < MAX_ERROR_BYTES)
        {
            bytes.extend(piece);
        }
        let answer = match str::from_utf8(&bytes) {
            Ok(json) => serde_json::from_str(&numbers::protect(json)),
            Err(error) => Err(serde::de::Error::custom(error)),
        };
        if !head.status.is_success() {
            let fault = Fault::reported(
                Some(head.status.as_u16()),
                &answer.unwrap_or(String::from_utf8_lossy(&bytes).into()),
            );
            let temporary = head
                .headers
                .get("x-should-retry")
                .map_or(fault.temporary, |told| told == "true");
            return Err(Fault {
                temporary,
                retry_after: retry_after(&head.headers, clock.now()),
                ..fault
            });
        }
        let answer = answer
            .map_err(|error| Fault::malformed(format_args!("its answer is not JSON: {error}")))?;
        match model.provider {
            Provider::OpenAi => openai::take(&answer, "message", draft)?,
            Provider::Anthropic => anthropic::take_whole(&answer, draft)?,
        }
        (self.on_text)(&draft.text);
        draft.stop.map(drop).ok_or_else(|| {
            Fault::malformed("its answer has no message; check the model's `url` and `provider`")
        })
    }
}

/// The parser refuses a whole piece for one bad line, though the answer may have ended before that line.
fn lines<E>(piece: Result<Bytes, E>) -> stream::Iter<std::vec::IntoIter<Result<Bytes, E>>> {
    let split = |piece: Bytes| {
        piece
            .split_inclusive(|byte| matches!(byte, b'\n' | b'\r'))
            .map(|line| Ok(piece.slice_ref(line)))
            .collect()
    };
    stream::iter(piece.map_or_else(|error| vec![Err(error)], split))
}

/// A stream counts only if it says that it is whole.
async fn read_events(
    provider: Provider,
    pieces: impl futures_util::Stream<Item = Result<Bytes, Fault>>,
    draft: &mut Draft,
    on_text: &mut (dyn FnMut(&str) + Send),
) -> Result<(), Fault> {
    let broke = Mutex::new(None);
    let pieces = pieces.map_err(|fault| {
        *broke.lock() = Some(fault);
        std::fmt::Error
    });
    // Some servers leave out the last blank line.
    let pieces = pieces.chain(stream::iter([Ok(Bytes::from_static(b"\n\n"))]));
    let mut events = std::pin::pin!(sse_stream::SseStream::from_bytes_stream(
        pieces.flat_map(lines)
    ));
    while let Some(event) = events.next().await {
        let event = event.map_err(|error| {
            broke
                .lock()
                .take()
                .unwrap_or_else(|| Fault::malformed(error))
        })?;
        let data = match event.data.as_deref().map(str::trim) {
            None | Some("") => continue,
            Some("[DONE]") if provider == Provider::OpenAi && draft.has_begun() => return Ok(()),
            Some(data) => serde_json::from_str(&numbers::protect(data))
                .map_err(|error| Fault::malformed(format_args!("an event is not JSON: {error}")))?,
        };
        let written = draft.text.len();
        let is_last = match provider {
            Provider::OpenAi => openai::take(&data, "delta", draft).map(|()| false)?,
            Provider::Anthropic => anthropic::take_event(&data, draft)?,
        };
        on_text(&draft.text[written..]);
        if is_last {
            return Ok(());
        }
        tokio::task::consume_budget().await;
    }
    let is_whole = provider == Provider::OpenAi && draft.stop.is_some();
    if is_whole {
        Ok(())
    } else {
        Err(Fault::temporary(
            "stream_cut",
            "its stream ended before its answer did",
        ))
    }
}

/// Panics unless a stream gives the same answer, or none, however it is divided into pieces.
#[cfg(any(test, feature = "__fuzz"))]
pub fn check_stream(bytes: &[u8]) {
    for provider in [Provider::OpenAi, Provider::Anthropic] {
        let [whole, divided] = [usize::MAX, 7].map(|size| {
            let pieces = bytes
                .chunks(size)
                .map(|piece| Ok(Bytes::copy_from_slice(piece)));
            let mut draft = Draft::default();
            let read = futures_util::FutureExt::now_or_never(read_events(
                provider,
                stream::iter(pieces),
                &mut draft,
                &mut |_| (),
            ));
            let usage = draft.usage(&Default::default(), 1, true);
            read?
                .ok()
                .map(|()| serde_json::json!(draft.into_reply(usage, &Default::default(), 0)))
        });
        assert_eq!(whole, divided);
    }
}
