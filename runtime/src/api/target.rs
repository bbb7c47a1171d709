//! Extractors for the app, actor, run or topic that a path names.
//!
//! Each handle acts for the request's principal and continues the request's trace. The handles of
//! actors, runs and topics also carry the request's idempotency key.

use axum::extract::FromRequestParts;
use http::request::Parts;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::Api;
use super::access::ticket_of;
use super::extract::{Path, idempotency_key, principal};
use super::openapi::Described;
use crate::telemetry::Trace;
use crate::{Actor, App, Error, Result, Run, Topic};

fn app_handle(parts: &Parts, api: &Api, app: String) -> App {
    let header = |name| {
        parts
            .headers
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    let trace = header("traceparent")
        .and_then(|parent| Trace::parse(parent, header("tracestate").unwrap_or_default()));
    api.runtime.app_for(app, principal(parts), trace)
}

/// The app, and the path's next two parameters, each empty if the path lacks it. For
/// `/v1/apps/{app}/pools/{pool}/slots/{slot}` those are the pool and the slot.
pub struct AppTarget(pub App, pub String, pub String);

#[derive(Deserialize)]
struct AppPath {
    app: String,
    #[serde(default, alias = "run", alias = "approval", alias = "topic")]
    #[serde(alias = "pool", alias = "setting", alias = "user")]
    id: String,
    #[serde(default, alias = "slot", alias = "entry", alias = "signal")]
    item: String,
}

impl Described for AppTarget {}

impl FromRequestParts<Api> for AppTarget {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Path(AppPath { app, id, item }) = Path::from_request_parts(parts, api).await?;
        Ok(Self(app_handle(parts, api, app), id, item))
    }
}

/// The actor, and the path's next parameter, such as a method's name. If the path has no such
/// parameter, it is `T`'s default.
pub struct ActorTarget<T = String>(pub Actor, pub T);

#[derive(Deserialize)]
struct ActorPath<T> {
    app: String,
    class: String,
    name: String,
    #[serde(default, alias = "method", alias = "handler", alias = "seq")]
    #[serde(alias = "projection", alias = "intent", alias = "stream")]
    #[serde(alias = "conversation")]
    item: T,
}

impl<T> Described for ActorTarget<T> {}

impl<T: DeserializeOwned + Default + Send> FromRequestParts<Api> for ActorTarget<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Path(path) = Path::<ActorPath<T>>::from_request_parts(parts, api).await?;
        let mut actor = app_handle(parts, api, path.app).actor(path.class, path.name);
        if let Some(key) = idempotency_key(parts)? {
            actor = actor.idempotency_key(key);
        }
        Ok(Self(actor, path.item))
    }
}

/// An [`ActorTarget`] that also verifies the request's ticket, if there is one. Every route whose
/// guard accepts a ticket must use this, since nothing else verifies the ticket.
pub struct TicketTarget<T = String>(pub Actor, pub T);

impl<T> Described for TicketTarget<T> {}

impl<T: DeserializeOwned + Default + Send> FromRequestParts<Api> for TicketTarget<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let ActorTarget(mut actor, item) = ActorTarget::from_request_parts(parts, api).await?;
        if let Some(ticket) = ticket_of(&parts.uri) {
            actor = actor.with_ticket(&ticket)?;
        }
        Ok(Self(actor, item))
    }
}

/// The run, and the name of the signal if the path has one.
pub struct RunTarget(pub Run, pub String);

impl Described for RunTarget {}

impl FromRequestParts<Api> for RunTarget {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let AppTarget(app, id, signal) = AppTarget::from_request_parts(parts, api).await?;
        let mut run = app.run(id);
        if let Some(key) = idempotency_key(parts)? {
            run = run.idempotency_key(key);
        }
        Ok(Self(run, signal))
    }
}

pub struct TopicTarget(pub Topic);

impl Described for TopicTarget {}

impl FromRequestParts<Api> for TopicTarget {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let AppTarget(app, name, _) = AppTarget::from_request_parts(parts, api).await?;
        let mut topic = app.topic(name);
        if let Some(key) = idempotency_key(parts)? {
            topic = topic.idempotency_key(key);
        }
        Ok(Self(topic))
    }
}
