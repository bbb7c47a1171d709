//! A feed as an HTTP response of server-sent events, in each of its formats.
//!
//! `ai_sdk` and `ag_ui` translate the events for those protocols. In both, a response ends when the
//! end user must confirm something, and the client's answer comes in a new request.

mod ag_ui;
mod ai_sdk;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{FutureExt, StreamExt, stream};
use http::header::{CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderValue, Response, StatusCode};
use serde_json::Value;
use serde_json::value::RawValue;

use self::ag_ui::AgUi;
use self::ai_sdk::AiSdk;
use super::event::{FeedEvent, FeedEventKind};
use super::options::{FeedFormat, FeedOptions};
use super::position::APPROVAL_SEPARATOR;
use super::reader::Reader;
use crate::base::text;
use crate::cell::CellId;
use crate::run::Runs;
use crate::{Result, Timestamp};

/// After this long without an event a comment is sent, so that proxies keep the connection.
const KEEP_ALIVE: Duration = Duration::from_secs(15);

/// Translates a feed into the messages of a protocol. Each method adds them to `out`.
trait Protocol: Send + Sync {
    /// `earlier` has the events that a client which resumes has had of what is still open.
    fn begin(&mut self, earlier: Vec<(String, FeedEventKind)>, out: &mut Vec<Value>);

    /// Of the messages that it adds, only the last may repeat content if it is sent twice.
    fn write(&mut self, run: &str, event: FeedEventKind, out: &mut Vec<Value>);

    /// Ends the response with a question for the end user.
    fn interrupt(&mut self, question: Confirmation, out: &mut Vec<Value>);

    /// Takes back all of the feed, if that is the only way to discard a call. Returns whether it
    /// has, and so needs the feed again from its start.
    fn start_over(&mut self, _out: &mut Vec<Value>) -> bool {
        false
    }

    /// What follows the last message.
    fn trailer(&self) -> &'static str {
        ""
    }
}

/// A request for approval that waits for the end user.
struct Confirmation {
    id: String,
    tool_call: String,
    reason: String,
    deadline: Option<Timestamp>,
}

struct Writer {
    runs: Arc<Runs>,
    run: CellId,
    options: FeedOptions,
    reader: Reader,
    /// `None` for Torpor's own format.
    protocol: Option<Box<dyn Protocol>>,
    has_ended: bool,
}

/// A run's feed as a response. If its body fails, the connection must be broken off.
pub async fn respond(
    runs: &Arc<Runs>,
    run: CellId,
    mut options: FeedOptions,
) -> Result<Response<BoxStream<'static, Result<Bytes>>>> {
    let mut reader = Reader::open(runs, run.clone(), &options).boxed().await?;
    let mut response = Response::new(stream::empty().boxed());
    if reader.is_over() {
        // This tells an `EventSource` not to connect again.
        *response.status_mut() = StatusCode::NO_CONTENT;
        return Ok(response);
    }
    let headers = response.headers_mut();
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("text/event-stream"));
    headers.insert(
        CACHE_CONTROL,
        HeaderValue::from_static("no-store, no-transform"),
    );
    headers.insert("x-accel-buffering", HeaderValue::from_static("no"));
    let mut protocol: Option<Box<dyn Protocol>> = match options.format {
        FeedFormat::Torpor => None,
        FeedFormat::AiSdk => {
            let version = HeaderValue::from_static("v1");
            headers.insert("x-vercel-ai-ui-message-stream", version);
            Some(Box::new(AiSdk::new(run.name())))
        }
        FeedFormat::AgUi => Some(Box::new(AgUi::new(run.name(), &mut options))),
    };
    let mut opening = Vec::new();
    if let Some(protocol) = &mut protocol {
        protocol.begin(reader.take_earlier(), &mut opening);
    }
    // A comment first, since some servers send no headers before the body begins.
    let opening = Bytes::from(format!(":\n\n{}", as_events(&opening, None)));

    let writer = Box::new(Writer {
        runs: runs.clone(),
        run,
        options,
        reader,
        protocol,
        has_ended: false,
    });
    let chunks = stream::try_unfold(writer, Writer::next_chunk).boxed();
    let kept_alive = stream::unfold(chunks, |mut chunks| async move {
        let chunk = tokio::time::timeout(KEEP_ALIVE, chunks.next()).await;
        let chunk = chunk.unwrap_or(Some(Ok(Bytes::from_static(b":\n\n"))))?;
        Some((chunk, chunks))
    });
    *response.body_mut() = stream::iter([Ok(opening)]).chain(kept_alive).boxed();
    Ok(response)
}

impl Writer {
    async fn next_chunk(mut self: Box<Self>) -> Result<Option<(Bytes, Box<Self>)>> {
        while !self.has_ended
            && let Some(event) = self.reader.next().await?
        {
            let chunk = self.write(event).await?;
            if !chunk.is_empty() {
                return Ok(Some((chunk.into(), self)));
            }
        }
        Ok(None)
    }

    async fn write(&mut self, event: FeedEvent) -> Result<String> {
        let Some(protocol) = &mut self.protocol else {
            // A tool's JSON can have line breaks, though never inside a string.
            let json = text::to_json(&event)?.replace(['\r', '\n'], " ");
            return Ok(format!("id: {}\ndata: {json}\n\n", event.position));
        };
        let mut out = Vec::new();
        if matches!(event.kind, FeedEventKind::CallDiscarded { .. })
            && protocol.start_over(&mut out)
        {
            self.options.after = None;
            let reopening = Reader::open(&self.runs, self.run.clone(), &self.options);
            self.reader = reopening.boxed().await?;
            // An empty id makes a client forget its position.
            return Ok(as_events(&out, Some("")));
        }
        match open_confirmation(&self.reader, &event).await? {
            Some(question) => {
                protocol.interrupt(question, &mut out);
                self.has_ended = true;
            }
            None => {
                self.has_ended = matches!(event.kind, FeedEventKind::End { .. });
                protocol.write(&event.run, event.kind, &mut out);
            }
        }
        let mut chunk = as_events(&out, Some(&event.position));
        if self.has_ended {
            chunk.push_str(protocol.trailer());
        }
        Ok(chunk)
    }
}

/// The question for the end user, if the event asks one that is still to be answered.
async fn open_confirmation(reader: &Reader, event: &FeedEvent) -> Result<Option<Confirmation>> {
    let FeedEventKind::ApprovalRequested {
        id,
        tool_call: Some(tool_call),
        for_user: true,
        reason,
        deadline,
    } = &event.kind
    else {
        return Ok(None);
    };
    if !reader.is_undecided(id).boxed().await? {
        return Ok(None);
    }
    // The id is all that a client sends back, so it must say where to go on.
    let id = if reader.is_in_log_order() {
        id.clone()
    } else {
        format!("{id}{APPROVAL_SEPARATOR}{}", event.position)
    };
    Ok(Some(Confirmation {
        id,
        tool_call: tool_call.clone(),
        reason: reason.clone(),
        deadline: *deadline,
    }))
}

/// One server-sent event for each message. The last has `position` as its id.
fn as_events(messages: &[Value], position: Option<&str>) -> String {
    let mut events = String::new();
    for (index, message) in messages.iter().enumerate() {
        if let Some(position) = position.filter(|_| index + 1 == messages.len()) {
            events += &format!("id: {position}\n");
        }
        events += &format!("data: {message}\n\n");
    }
    events
}

/// JSON that is too deep or has too large a number for a `Value` becomes a string.
fn as_value(json: &RawValue) -> Value {
    serde_json::from_str(json.get()).unwrap_or_else(|_| json.get().into())
}
