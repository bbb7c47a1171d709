//! One attempt at a guest's request: it passes the provider's answer on, and reads what it used.
//!
//! The answer is read as fast as it comes, whether or not the guest reads it. Its end is withheld
//! until it has been charged, so that the guest's next call finds the accounts settled.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::StatusCode;
use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http_body_util::BodyExt;
use serde_json::{Value, json};

use super::given_up;
use crate::agent::message::{Reply, tokens_in_text};
use crate::agent::model::call::{scrubber_of, span_attributes};
use crate::agent::model::live::LiveAnswer;
use crate::agent::model::send::{lower_cap, remember};
use crate::agent::provider::{Draft, Fault, GuestRequest, UsageFilter, parse_json, read_events};
use crate::base::clock::{Clock, whole_ms};
use crate::base::text;
use crate::manifest::{Learned, Model, ModelKind};
use crate::metering::Usage;
use crate::run::feed::Speaker;
use crate::run::{EndedSpan, Payer, Reserved};
use crate::sandbox::egress::{Incoming, Relay};
use crate::sandbox::recorded::{Part, ResponseHead};
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Result, Timestamp};

/// How long an answer that nobody waits for is still read, in case its usage or its end is near.
const LINGER: Duration = Duration::from_millis(250);

pub struct Exchange<'a> {
    request: &'a GuestRequest,
    /// On each answer's tokens: what was granted, and what is sent.
    granted_cap: u64,
    cap: u64,
    span_id: String,
    started_at: Timestamp,
    status: Option<StatusCode>,
    draft: Draft,
    live: LiveAnswer,
    reading: Reading,
    outlet: Outlet<'a>,
}

/// How far a successful response has been understood.
#[derive(Clone, Copy, PartialEq)]
enum Reading {
    Unfinished,
    Whole,
    /// The provider reported an error before its model had begun.
    NotBegun,
    /// This many bytes passed that the reader could make nothing of.
    Unread(usize),
}

/// The way to the guest.
struct Outlet<'a> {
    relay: &'a Relay,
    filter: Option<UsageFilter>,
    withheld: Vec<Part>,
    has_released: bool,
}

/// An attempt that is over.
pub struct Ended {
    pub usage: Usage,
    /// What the run's log keeps of it.
    pub record: Value,
    pub speaker: Option<Speaker>,
    /// Whether the answer stopped at the cap that was granted.
    pub is_cut_off: bool,
    pub has_guest_seen_any: bool,
    /// The rest of the response, without its end.
    pub withheld: Vec<Part>,
}

impl Outlet<'_> {
    fn withhold(&mut self, chunk: Bytes) {
        let chunk = match &mut self.filter {
            Some(filter) => filter.push(&chunk),
            None => chunk,
        };
        self.withheld.push(Part::Chunk(chunk));
    }

    fn release(&mut self) {
        self.has_released = true;
        for part in self.withheld.drain(..) {
            self.relay.send(part);
        }
    }
}

impl<'a> Exchange<'a> {
    pub fn new(request: &'a GuestRequest, relay: &'a Relay, cap: u64, payer: &Payer) -> Self {
        let model = &request.model;
        // A stream mixes the texts of several answers.
        let is_shown = model.kind == ModelKind::Chat && request.choices == 1;
        let speaker = is_shown.then(|| payer.start_live_call(&model.name));
        Self {
            request,
            granted_cap: cap,
            cap,
            span_id: text::random_id(),
            started_at: Timestamp::default(),
            status: None,
            draft: Draft::default(),
            live: LiveAnswer::new(speaker.flatten(), model),
            reading: Reading::Unfinished,
            outlet: Outlet {
                relay,
                filter: None,
                withheld: Vec::new(),
                has_released: false,
            },
        }
    }

    /// Fails if the response does not arrive whole. One with the status of an error is a success.
    pub async fn run(&mut self, payer: &Payer) -> Result<()> {
        self.started_at = payer.runs().cells.clock.now();
        let relay = self.outlet.relay;
        let abandoned = async {
            relay.abandoned().cancelled().await;
            tokio::time::sleep(LINGER).await;
        };
        tokio::select! {
            end = self.send(payer) => end,
            () = abandoned => Err(given_up()),
            reason = payer.stopping() => Err(reason),
        }
    }

    /// Sends the request, and again if it is refused for something that the host wrote.
    async fn send(&mut self, payer: &Payer) -> Result<()> {
        let model = &*self.request.model;
        let runs = payer.runs();
        let clock = &runs.cells.clock;
        let mut learned = model.learned.lock().clone();
        loop {
            let mut request = self.request.write(self.cap, &learned.quirks)?;
            if let Some(trace) = payer.span(&self.span_id) {
                trace.pass_on(request.headers_mut());
            }
            let fetching = runs.sandbox.egress.fetch(&model.endpoint.grants, request);
            let (head, mut body) = in_time(model, clock, fetching).await?.into_parts();
            self.status = Some(head.status);
            let mut shown = ResponseHead {
                status: head.status,
                headers: head.headers.clone(),
            };
            if head.status.is_success() {
                remember(model, learned.clone());
                let kind = head.headers.get(CONTENT_TYPE);
                let is_json =
                    kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/json"));
                if self.request.is_stream && !is_json {
                    shown.headers.remove(CONTENT_LENGTH);
                    self.outlet.withheld.push(Part::Head(shown));
                    return self.relay_stream(payer, body).await;
                }
            }

            let mut whole = Vec::new();
            while let Some(chunk) = next_chunk(model, clock, &mut body).await? {
                whole.extend_from_slice(&chunk);
            }
            if head.status.is_success() {
                self.read_whole(&whole);
            } else {
                let refusal = parse_json(&whole).unwrap_or_default();
                let fault = Fault::from_response(&head, &refusal, clock.now());
                if self.mend(&fault, &mut learned) {
                    self.status = None;
                    continue;
                }
            }
            self.outlet.withheld = vec![Part::Head(shown), Part::Chunk(whole.into())];
            return Ok(());
        }
    }

    /// Changes what `fault` blames, if the host chose that. Each change adds a quirk or lowers the
    /// cap, so they come to an end.
    fn mend(&mut self, fault: &Fault, learned: &mut Learned) -> bool {
        if fault.temporary {
            return false;
        }
        let mut quirks = self.request.quirks_in(fault.detail()).into_iter();
        if let Some(quirk) = quirks.find(|quirk| !learned.quirks.contains(quirk)) {
            learned.quirks.insert(quirk);
            return true;
        }
        let is_own_cap = self.request.max_tokens.is_none();
        let Some(lower) = lower_cap(fault, self.cap).filter(|_| is_own_cap) else {
            return false;
        };
        self.cap = lower.tokens;
        if lower.is_models_own {
            learned.max_tokens = Some(lower.tokens);
        }
        true
    }

    fn read_whole(&mut self, body: &[u8]) {
        let mut answer = parse_json(body).unwrap_or_default();
        // Gemini's `embedContent` answers as a batch of one would, but for this member.
        if let Some(embedding) = answer.get_mut("embedding").map(Value::take) {
            answer["embeddings"] = Value::Array(vec![embedding]);
        }
        let read = self.request.reader().read_answer(&answer, &mut self.draft);
        self.reading = match read {
            _ if self.draft.has_begun() => Reading::Whole,
            Err(fault) if !fault.is_malformed() => Reading::NotBegun,
            _ => Reading::Unread(body.len()),
        };
        self.live.push(self.draft.reasoning(), self.draft.text());
        self.live.flush();
    }

    async fn relay_stream(&mut self, payer: &Payer, mut body: Incoming) -> Result<()> {
        let request = self.request;
        let model = &*request.model;
        let clock = &payer.runs().cells.clock;
        self.outlet.filter = request.hides_usage.then(UsageFilter::default);

        // The reader asks for a chunk once it has read the one before, which is then not the last.
        let mut broken_by = None;
        let source = (&mut body, &mut self.outlet, &mut broken_by);
        let chunks = stream::try_unfold(source, move |(body, outlet, broken_by)| async move {
            outlet.release();
            match next_chunk(model, clock, body).await {
                Ok(Some(chunk)) => {
                    outlet.withhold(chunk.clone());
                    Ok(Some((chunk, (body, outlet, broken_by))))
                }
                Ok(None) => Ok(None),
                Err(error) => Err(Fault::from(broken_by.insert(error).clone())),
            }
        });
        let live = &mut self.live;
        let on_text = &mut |reasoning: &str, text: &str| live.push(reasoning, text);
        let read = read_events(request.reader(), chunks, &mut self.draft, on_text).await;
        self.live.flush();
        if let Some(error) = broken_by {
            return Err(error);
        }

        let Err(fault) = read else {
            self.reading = Reading::Whole;
            // A connection can be used again only once its response has been read to the end.
            let rest = async {
                while let Ok(Some(chunk)) = next_chunk(model, clock, &mut body).await {
                    self.outlet.withhold(chunk);
                }
            };
            let _ = tokio::time::timeout(LINGER, rest).await;
            return Ok(());
        };
        if !fault.is_malformed() && fault.cause != "stream_cut" && !self.draft.has_begun() {
            self.reading = Reading::NotBegun;
        }
        // The guest's library may understand what the host's reader does not.
        let mut unread_bytes = 0;
        while let Some(chunk) = next_chunk(model, clock, &mut body).await? {
            unread_bytes += chunk.len();
            if fault.is_malformed() {
                self.reading = Reading::Unread(unread_bytes);
            }
            self.outlet.release();
            self.outlet.withhold(chunk);
        }
        Ok(())
    }

    /// What to charge. `unseen` is what an answer is taken to have used if none of it is seen.
    fn usage(&mut self, unseen: Usage, error: Option<&Error>) -> Usage {
        let prices = &self.request.model.prices;
        let at_least = match (self.status, self.reading) {
            // The provider may well bill a call that was given up before it had answered.
            (None, _) if error.is_some_and(|error| !is_unsent(error)) => return unseen,
            (None, _) | (_, Reading::NotBegun) => return Usage::default(),
            (Some(status), _) if !status.is_success() => return Usage::default(),
            (_, Reading::Whole) => return self.draft.usage(prices, unseen.tokens_in, true),
            (_, Reading::Unfinished) => unseen.tokens_out,
            (_, Reading::Unread(bytes)) => tokens_in_text(bytes).max(unseen.tokens_out),
        };
        // A model's reasoning is billed, though a stream may show none of it.
        self.draft
            .assume_tokens_out(at_least.min(self.cap * self.request.choices));
        Usage {
            estimated: true,
            ..self.draft.usage(prices, unseen.tokens_in, false)
        }
    }

    /// Emits the attempt's span. `error` is what [`Exchange::run`] failed with.
    pub fn end(mut self, payer: &Payer, reserved: &Reserved, error: Option<&Error>) -> Ended {
        let request = self.request;
        let model = &*request.model;
        let usage = self.usage(reserved.estimate, error);
        let is_cut_off = self.draft.is_cut_off() && self.cap == self.granted_cap;
        let is_chat = model.kind == ModelKind::Chat;
        let Reply { message, stop, .. } = self.draft.into_reply(usage, &scrubber_of(model), 0);
        let operation = if is_chat { "chat" } else { "embeddings" };
        let status = self.status.map(|status| status.as_u16());

        let refusal = self.status.filter(|status| !status.is_success());
        let refusal = refusal.map(|status| Error::custom(status.as_str(), "the call failed"));
        let span = EndedSpan {
            parent: None,
            id: &self.span_id,
            kind: SpanKind::Client,
            started_at: self.started_at,
            error: error.or(refusal.as_ref()),
        };
        payer.end_span(span, || {
            let (name, mut attributes) = span_attributes(model, operation, self.cap, usage);
            let tools: Vec<_> = message.tool_calls.iter().map(|call| &*call.name).collect();
            let tools = text::excerpt(&tools.join(","), 1000);
            attributes["gen_ai.request.max_tokens"] = json!(is_chat.then_some(self.cap));
            attributes["gen_ai.request.temperature"] = json!(request.temperature);
            attributes["http.response.status_code"] = json!(status);
            attributes["torpor.messages"] = json!(is_chat.then(|| request.messages.count()));
            attributes["torpor.tools_asked_for"] = json!((!tools.is_empty()).then_some(tools));
            (name, attributes)
        });

        let (earlier, messages) = request.messages.shown(reserved.is_first);
        let calls = message.tool_calls.iter();
        let calls = calls
            .map(|call| json!({"id": call.id, "name": call.name, "arguments": call.arguments}));
        let duration = payer.runs().cells.clock.now().since(self.started_at);
        let mut record = json!({
            "operation": operation,
            "status": status,
            "error": error,
            "duration_ms": whole_ms(duration),
            "earlier_messages": earlier,
            "messages": messages,
            "message": {"text": message.text, "tool_calls": calls.collect::<Vec<_>>()},
            "stop": (self.reading == Reading::Whole).then_some(stop),
            "usage": usage,
        });
        let speaker = self.live.speaker;
        if let Some(written) = speaker.as_ref().and_then(|speaker| speaker.written(false)) {
            record["reasoning"] = written.reasoning.into();
        }
        let mut withheld = self.outlet.withheld;
        withheld.extend(
            self.outlet
                .filter
                .map(|filter| Part::Chunk(filter.finish())),
        );
        Ended {
            usage,
            record,
            speaker,
            is_cut_off,
            has_guest_seen_any: self.outlet.has_released,
            withheld,
        }
    }
}

/// Whether a request that failed with `error` never reached the model, as far as the host can tell.
fn is_unsent(error: &Error) -> bool {
    matches!(
        error.kind(),
        ErrorKind::HttpFailed | ErrorKind::EgressDenied | ErrorKind::InvalidRequest
    )
}

async fn next_chunk(model: &Model, clock: &Clock, body: &mut Incoming) -> Result<Option<Bytes>> {
    in_time(model, clock, body.into_data_stream().try_next()).await
}

/// Fails if the provider is silent for longer than the model's `timeout`.
async fn in_time<T>(
    model: &Model,
    clock: &Clock,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    tokio::select! {
        biased;
        result = work => result,
        () = clock.sleep(model.timeout) => Err(ErrorKind::Timeout.error(format!(
            "the model `{}` sent nothing for its `timeout` of {:?}",
            model.name, model.timeout
        ))),
    }
}
