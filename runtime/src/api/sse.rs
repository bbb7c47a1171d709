//! Lists that can be followed live, as server-sent events.

use std::convert::Infallible;

use axum::extract::FromRequestParts;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt};
use http::request::Parts;
use serde::{Deserialize, Serialize};

use super::Api;
use super::extract::Query;
use crate::{Error, ErrorKind, Result};

/// Where a request wants a numbered list to begin, and whether it wants to follow it.
#[derive(Deserialize, schemars::JsonSchema)]
pub struct Position {
    /// The first number that is wanted.
    #[serde(default)]
    pub from: u64,
    /// Whether to answer with server-sent events.
    #[serde(default)]
    pub follow: bool,
}

impl FromRequestParts<Api> for Position {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Query(mut position) = Query::<Self>::from_request_parts(parts, api).await?;
        let header = |name| parts.headers.get(name).map(|value| value.to_str().unwrap_or("?").trim());
        position.follow |= header("accept").is_some_and(|accept| accept.contains("text/event-stream"));
        if let Some(last) = header("last-event-id").filter(|last| !last.is_empty()) {
            let malformed = |_| ErrorKind::InvalidRequest.error("Last-Event-ID must be the number of an earlier event");
            position.from = last.parse::<u64>().map_err(malformed)?.saturating_add(1);
        }
        Ok(position)
    }
}

/// Each item is an event whose id is its number. A failure is an event named `error`, and the last.
pub fn respond<T: Serialize>(
    api: &Api,
    items: impl Stream<Item = Result<(Option<u64>, T)>> + Send + 'static,
) -> Response {
    let events = items.map(|item| {
        let event = match item {
            // A live frame without a number leaves the client's place as it is.
            Ok((None, item)) => Event::default().data(one_line(&item)),
            Ok((Some(seq), item)) => Event::default().id(seq.to_string()).data(one_line(&item)),
            Err(error) => Event::default().event("error").data(one_line(&error)),
        };
        Ok::<_, Infallible>(event)
    });
    Sse::new(events.take_until(api.draining.clone().cancelled_owned())).keep_alive(KeepAlive::default()).into_response()
}

/// Stored JSON is passed on as it was written. A line break in it is never inside a string.
fn one_line(item: &impl Serialize) -> String {
    serde_json::to_string(item).unwrap_or_default().replace(['\r', '\n'], " ")
}
