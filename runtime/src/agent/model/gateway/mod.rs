//! A guest's own request to a model, as a metered call.
//!
//! The provider's layer checks the request and writes the one to send. Here it is reserved for and
//! charged through its [`Payer`], and `exchange` passes the answer on while it reads the usage. The
//! host tries nothing again that the guest could: that is the job of the guest's library.

mod exchange;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::StatusCode;
use serde_json::json;

use self::exchange::Exchange;
use super::need::{has_reached, need_with_cache};
use super::{Tokens, TokensOut};
use crate::agent::provider::{GuestRequest, Route};
use crate::app::Class;
use crate::base::text;
use crate::manifest::{CacheWrites, ModelKind};
use crate::metering::{Need, Usage};
use crate::run::{Cut, Denial, ModelRoute, Payer, PlannedCall};
use crate::sandbox::egress::Relay;
use crate::sandbox::recorded::{Part, ResponseHead};
use crate::{Error, ErrorKind, Result};

/// The route that a request of the class's code goes to, if it is a call of a model.
pub fn find_model_route(
    class: &Arc<Class>,
    method: &http::Method,
    uri: &http::Uri,
) -> Option<Box<dyn ModelRoute>> {
    Some(Box::new(Route::find(class, method, uri)?))
}

impl ModelRoute for Route {
    fn call<'a>(
        &'a self,
        payer: &'a mut Payer,
        request: http::Request<Bytes>,
        relay: Relay,
    ) -> BoxFuture<'a, ()> {
        async move {
            let checked = GuestRequest::check(self, &request);
            drop(request);
            let end = match checked {
                Ok(request) => call(payer, &request, &relay).await,
                Err(error) => refuse(payer, &relay, &error),
            };
            if let Err(fault) = &end
                && fault.is_host_fault()
            {
                payer.on_fault(fault).await;
            }
            relay.send(Part::End(end));
        }
        .boxed()
    }
}

/// Relays all of the response but its end, which it returns.
async fn call(payer: &mut Payer, request: &GuestRequest, relay: &Relay) -> Result<()> {
    let model = &request.model;
    let mut need = need_of(request);
    if !request.tool_results.is_empty() {
        payer.note_tool_results(text::to_json(&request.tool_results)?);
    }
    let mut overlapping = Some(relay.count_open().await);
    loop {
        let plan = PlannedCall {
            source: format!("model:{}", model.name),
            need,
            unknown_price: model.check_prices().err(),
            overlapping,
            given_up: relay.abandoned().clone(),
            ..PlannedCall::default()
        };
        let reserved = match payer.reserve(plan).await? {
            Ok(reserved) => reserved,
            Err(denial) => return deny(payer, relay, denial, false).await,
        };
        if relay.abandoned().is_cancelled() {
            payer.charge(Usage::default(), None).await?;
            return Err(given_up());
        }

        let granted = reserved.permit.tokens_out;
        let mut exchange = Exchange::new(request, relay, granted / request.choices, payer);
        let end = exchange.run(payer).boxed().await;
        let mut ended = exchange.end(payer, &reserved, end.as_ref().err());
        let has_used_grant =
            ended.is_cut_off && has_reached(granted / request.choices, ended.usage);
        let cut_by = reserved.permit.cut_by.filter(|_| has_used_grant);
        if matches!(cut_by, Some(Cut::Share)) && !ended.has_guest_seen_any {
            ended.record["is_repeated"] = true.into();
        }
        payer.keep_until_charged(ended.speaker);
        payer.charge(ended.usage, Some(ended.record)).await?;

        match cut_by {
            Some(Cut::Limit(denial)) => {
                return deny(payer, relay, denial, ended.has_guest_seen_any).await;
            }
            Some(Cut::Share) if !ended.has_guest_seen_any => {
                need.too_few_tokens_out = granted;
                overlapping = None;
                continue;
            }
            Some(Cut::Share) => payer.note(format_args!(
                "a stream of `{}` was cut off at its share of {granted} tokens, since other calls \
                 were open; raise the limit that they share, or make fewer at once",
                model.name
            )),
            None => {}
        }
        for part in ended.withheld {
            relay.send(part);
        }
        return end;
    }
}

/// A guest's cap is only an upper bound, since libraries fill in the model's maximum by themselves.
fn need_of(request: &GuestRequest) -> Need {
    let model = &request.model;
    let (estimate_in, most_in) = request.inputs.tokens(request.body_bytes);
    let (out, writes) = match model.kind {
        ModelKind::Embedding => (TokensOut::Exactly(0), CacheWrites::None),
        _ if request.inputs.caches_for_an_hour => (TokensOut::Flexible, CacheWrites::ForAnHour),
        _ => (TokensOut::Flexible, CacheWrites::Short),
    };
    let tokens = Tokens {
        estimate_in,
        most_in,
        out,
    };
    let need = need_with_cache(model, &tokens, &model.learned.lock(), writes);
    let each = need.tokens_out.min(request.max_tokens.unwrap_or(u64::MAX));
    Need {
        tokens_out: each * request.choices,
        too_few_tokens_out: request.min_tokens() * request.choices - 1,
        ..need
    }
}

fn given_up() -> Error {
    ErrorKind::Cancelled.error("the call was given up")
}

/// Ends a call that an account refuses, or has cut off.
async fn deny(payer: &Payer, relay: &Relay, denial: Denial, has_begun: bool) -> Result<()> {
    let error = match denial {
        Denial::Limit(limit, error) => {
            if payer.stop_at_limit(limit, &error).await? {
                return Err(error);
            }
            error
        }
        Denial::Refused(error) => error,
        Denial::Interrupted | Denial::OutOfTime => {
            return Err(tokio::select! {
                reason = payer.stopping() => reason,
                () = relay.abandoned().cancelled() => given_up(),
            });
        }
    };
    if has_begun {
        return Err(error);
    }
    refuse(payer, relay, &error)
}

/// Answers as a provider would. A library takes a failed request for a broken connection: it tries
/// again, and then hides the reason.
fn refuse(payer: &Payer, relay: &Relay, error: &Error) -> Result<()> {
    payer.note(format_args!("a request to a model was refused: {error}"));
    let status = match error.kind() {
        ErrorKind::LimitExceeded | ErrorKind::QuotaExceeded | ErrorKind::BudgetCeilingExceeded => {
            StatusCode::PAYMENT_REQUIRED
        }
        ErrorKind::Forbidden | ErrorKind::EgressDenied => StatusCode::FORBIDDEN,
        _ => StatusCode::BAD_REQUEST,
    };
    let mut headers = http::HeaderMap::new();
    headers.insert(
        "content-type",
        http::HeaderValue::from_static("application/json"),
    );
    headers.insert("x-should-retry", http::HeaderValue::from_static("false"));
    // Each provider's clients find their own members here. Google's want a number as `code`.
    let body = json!({
        "type": "error",
        "error": {
            "type": error.code(),
            "status": error.code(),
            "code": status.as_u16(),
            "message": error.to_string(),
        },
    });
    relay.send(Part::Head(ResponseHead { status, headers }));
    relay.send(Part::Chunk(body.to_string().into()));
    Ok(())
}
