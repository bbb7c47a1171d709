//! What the imports of an HTTP handler reach: one request, and the app as its user sees it.

use std::net::IpAddr;
use std::sync::Arc;

use futures_util::future::{BoxFuture, FutureExt};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::handover::{Handover, Handovers};
use crate::app::Class;
use crate::base::text;
use crate::cell::{CellId, Cells, Durable};
use crate::sandbox::bindings::Address;
use crate::sandbox::{Client, Guest, Scope};
use crate::telemetry::Trace;
use crate::{Actor, App, ErrorKind, FeedOptions, Result, SendOptions, StartOptions, User};

/// One request that a handler is working on.
pub struct WebRequest {
    /// It acts for `user`, within the request's span.
    pub app: App,
    pub user: Option<User>,
    pub handler: Arc<Class>,
    /// What the handler's log lines and host calls are attributed to. No such cell is stored.
    pub source: CellId,
    pub client_address: IpAddr,
    pub last_event_id: Option<String>,
    pub handovers: Handovers,
}

pub struct RequestScope(pub Arc<WebRequest>);

impl WebRequest {
    /// The guest's request, if the guest is an HTTP handler.
    pub fn of(guest: &mut Guest) -> Result<Arc<Self>> {
        match guest.scope::<RequestScope>() {
            Some(RequestScope(request)) => Ok(request.clone()),
            None => {
                Err(ErrorKind::Forbidden.error("this is only possible in the app's HTTP handler"))
            }
        }
    }

    /// Prepares a handover to the feed of one of the user's runs, and returns its token.
    pub async fn hand_over_to_feed(&self, run: &str, mut options: FeedOptions) -> Result<String> {
        let run = self.app.own_run(run).await?;
        if options.after.is_none() {
            options.after.clone_from(&self.last_event_id);
        }
        self.handovers.prepare(Handover::Feed(run, options))
    }

    /// Writes an error that the client is not shown to the app's log.
    pub fn log(&self, error: &crate::Error) {
        self.handler.grants.logs.note(&self.source, error);
    }

    fn actor(&self, to: Address) -> Actor {
        self.app.actor(to.class_name, to.name)
    }
}

impl Scope for RequestScope {
    fn info(&self) -> Value {
        let Self(request) = self;
        json!({
            "app": request.app.name(),
            "version": request.handler.version,
            "user": request.user.as_ref().map(|user| &user.id),
            "client_address": request.client_address,
        })
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.0.handler.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        (&self.0.app.parts().cells, &self.0.source)
    }

    fn trace(&self) -> Option<Trace> {
        self.0.app.trace.clone()
    }

    fn client(&self) -> Option<Arc<dyn Client>> {
        Some(self.0.clone())
    }

    /// All that a handler has been told is durable already.
    fn before_output(&mut self) -> Result<Durable> {
        Ok(Durable::Known(Ok(())))
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.0.handler.call_host(&self.0.source, name, argument)
    }
}

/// The options of `runs.start` in a handler.
#[derive(Default, Deserialize)]
struct KeyedOptions {
    idempotency_key: Option<String>,
    #[serde(flatten)]
    others: Map<String, Value>,
}

impl Client for WebRequest {
    fn call(
        &self,
        to: Address,
        method: String,
        arguments: String,
    ) -> BoxFuture<'_, Result<String>> {
        async move { self.actor(to).call_json(&method, &arguments).await }.boxed()
    }

    fn send(
        &self,
        to: Address,
        method: String,
        arguments: String,
        options: String,
    ) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            // Each user is a sender, so that one's ids and failures do not hold back another's.
            let options: SendOptions = text::options(&options)?;
            let options = options.sender(&self.app.principal.name);
            let actor = self.actor(to);
            actor.send_json(&method, &arguments, options).await?;
            Ok(())
        })
    }

    fn start(
        &self,
        to: Address,
        handler: String,
        input: String,
        options: String,
    ) -> BoxFuture<'_, Result<String>> {
        Box::pin(async move {
            let keyed: KeyedOptions = text::options(&options)?;
            let options: StartOptions = text::options(&text::to_json(keyed.others)?)?;
            let mut actor = self.actor(to);
            if let Some(key) = keyed.idempotency_key {
                actor = actor.idempotency_key(key);
            }
            Ok(actor.start_json(&handler, &input, options).await?.id)
        })
    }

    fn signal(&self, run: String, name: String, payload: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let run = self.app.own_run(&run).await?;
            run.signal_at_owner(name, payload).await
        })
    }

    fn cancel(&self, run: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move { self.app.own_run(&run).await?.cancel_at_owner().await })
    }

    fn emit(&self, topic: String, payload: String) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.app.topic(topic).emit_json(&payload).await?;
            Ok(())
        })
    }
}
