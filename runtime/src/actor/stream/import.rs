//! The `live` import. A stream's handler has all of it, and a trigger's `acquire` has `cancelled`.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::live::HandlerEnd;
use crate::actor::trigger::AcquireScope;
use crate::cell::{CellId, Cells, Durable};
use crate::sandbox::bindings::{Failure, live};
use crate::sandbox::{Guest, Scope};
use crate::{ErrorKind, Result};

/// What the imports of a guest reach in a stream's `serve`: all that `acquire` does, and a client.
pub struct StreamScope {
    pub acquire: AcquireScope,
    pub end: HandlerEnd,
}

impl Scope for StreamScope {
    fn info(&self) -> Value {
        let mut info = self.acquire.info();
        info["claims"] = json!(self.end.claims());
        info
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.acquire.variable(name)
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        self.acquire.home()
    }

    fn before_output(&mut self) -> Result<Durable> {
        self.acquire.before_output()
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        self.acquire.call_host(name, argument)
    }
}

fn handler_end(guest: &mut Guest) -> Result<&mut HandlerEnd> {
    if guest.scope::<AcquireScope>().is_some() {
        return Err(ErrorKind::Forbidden.error("a trigger has no client; use a stream"));
    }
    let scope = guest.scope::<StreamScope>().ok_or_else(|| {
        ErrorKind::Forbidden.error("this is only possible in a trigger's `acquire` or a stream")
    })?;
    Ok(&mut scope.end)
}

impl live::Host for Guest {
    async fn cancelled(&mut self, wait_ms: u64) -> bool {
        let wait = Duration::from_millis(wait_ms);
        if let Some(scope) = self.scope::<StreamScope>() {
            return scope.end.is_stopped_within(wait).await;
        }
        match self.scope::<AcquireScope>() {
            Some(scope) => scope.work.is_cancelled_within(wait).await,
            None => false,
        }
    }

    async fn send_frame(&mut self, frame: String) -> Result<(), Failure> {
        Ok(handler_end(self)?.send(&frame).await?)
    }

    async fn receive_frame(&mut self, timeout_ms: Option<u64>) -> Result<Option<String>, Failure> {
        let timeout = timeout_ms.map_or(Duration::MAX, Duration::from_millis);
        Ok(handler_end(self)?.receive(timeout).await?)
    }
}
