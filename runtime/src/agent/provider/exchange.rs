//! One HTTP exchange with a provider: it sends the request, and reads the answer as it arrives.

use futures_util::{TryStreamExt, stream};
use http_body_util::BodyExt;
use serde_json::Value;

use super::events::read_events;
use super::{Body, Draft, Fault, Outgoing};
use crate::ErrorKind;
use crate::base::clock::Clock;
use crate::base::{numbers, text};
use crate::manifest::Model;
use crate::sandbox::egress::Egress;
use crate::telemetry::Trace;

/// How much is read of a response whose status is not a success.
const MAX_ERROR_BYTES: usize = 64 << 10;

pub struct Exchange<'a> {
    pub model: &'a Model,
    pub egress: &'a Egress,
    pub clock: &'a Clock,
    pub max_tokens: u64,
    pub trace: Option<Trace>,
    /// Called with each piece of the answer's reasoning and of its text, as it arrives.
    pub on_text: &'a mut (dyn FnMut(&str, &str) + Send),
}

impl Exchange<'_> {
    fn request(
        &self,
        head: http::request::Builder,
        body: Body,
    ) -> crate::Result<http::Request<String>> {
        let mut request = head.header("content-type", "application/json");
        if let Some(trace) = &self.trace
            && let Some(headers) = request.headers_mut()
        {
            trace.pass_on(headers);
        }
        request
            .body(body.into_json(self.max_tokens))
            .map_err(|error| ErrorKind::InvalidRequest.error(error.to_string()))
    }

    /// Reads the answer into `draft`. If the exchange fails or its future is dropped, `draft` holds
    /// what had arrived.
    pub async fn run(&mut self, outgoing: Outgoing, draft: &mut Draft) -> Result<(), Fault> {
        let Outgoing {
            head,
            body,
            reader,
            is_stream,
        } = outgoing;
        let request = self.request(head, body)?;
        let model = self.model;
        let clock = self.clock;
        // Without a stream, the caller times the whole call instead.
        let idle_timeout = || async {
            if is_stream {
                clock.sleep(model.timeout).await
            } else {
                std::future::pending().await
            }
        };
        let response = tokio::select! {
            response = self.egress.fetch(&model.endpoint.grants, request) => {
                response.map_err(Fault::not_answered)?
            }
            () = idle_timeout() => return Err(Fault::timeout(model.timeout)),
        };
        let (head, incoming) = response.into_parts();
        let chunks = stream::try_unfold(incoming.into_data_stream(), |mut incoming| async {
            tokio::select! {
                chunk = incoming.try_next() => Ok(chunk?.map(|chunk| (chunk, incoming))),
                () = idle_timeout() => Err(Fault::timeout(model.timeout)),
            }
        });
        let mut chunks = std::pin::pin!(chunks);
        let is_success = head.status.is_success();
        let is_json = head
            .headers
            .get("content-type")
            .is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"));
        if is_success && is_stream && !is_json {
            draft.was_streamed = true;
            return read_events(reader, chunks, draft, self.on_text).await;
        }

        let mut bytes = Vec::new();
        while let Some(chunk) = chunks.try_next().await? {
            if !is_success && bytes.len() >= MAX_ERROR_BYTES {
                break;
            }
            bytes.extend(chunk);
        }
        let answer = parse_json(&bytes);
        if !is_success {
            let body = answer.unwrap_or_else(|_| String::from_utf8_lossy(&bytes).into());
            return Err(Fault::from_response(&head, &body, clock.now()));
        }
        let answer = answer
            .map_err(|error| Fault::malformed(format_args!("its answer is not JSON: {error}")))?;
        reader.read_answer(&answer, draft)?;
        (self.on_text)(&draft.reasoning, &draft.text);
        if draft.stop.is_none() {
            return Err(Fault::malformed(
                "its answer has no message; check the model's `url` and `provider`",
            ));
        }
        Ok(())
    }
}

pub fn parse_json(bytes: &[u8]) -> serde_json::Result<Value> {
    match str::from_utf8(bytes) {
        Ok(json) => serde_json::from_str(&numbers::protect(&text::well_formed(json))),
        Err(error) => Err(serde::de::Error::custom(error)),
    }
}
