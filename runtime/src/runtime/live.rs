//! An actor's sockets, streams and tickets, through its handle.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::{Actor, Ticket, to_json};
use crate::{Connection, ErrorKind, LiveStream, Result, SocketInfo};

const MAX_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_CLAIMS_BYTES: usize = 2048;

impl Actor {
    /// Opens a socket as a WebSocket client would. The parameters are an object, or `()` for none.
    pub async fn connect(&self, parameters: impl Serialize) -> Result<Connection> {
        let parameters = to_json(parameters)?;
        self.actors().connect(self.id()?, &parameters, self.claims.as_ref().unwrap_or(&Value::Null)).await
    }

    /// Its open sockets.
    pub async fn sockets(&self) -> Result<Vec<SocketInfo>> {
        Ok(self.actors().sockets.list(&self.id()?))
    }

    /// Starts a stream handler with JSON input.
    pub async fn open_stream_json(&self, handler: &str, input: &str) -> Result<LiveStream> {
        self.actors().open_stream(self.id()?, handler, input, self.claims.clone()).await
    }

    /// A stream that is being served, or has just ended.
    pub async fn stream(&self, id: u64) -> Result<LiveStream> {
        self.actors().stream(&self.id()?, id, self.claims.as_ref())
    }

    /// Makes a ticket that lasts up to an hour. The actor can read `claims`, and so can whoever holds the ticket.
    pub fn ticket(&self, lifetime: Duration, claims: impl Serialize) -> Result<Ticket> {
        let (parts, claims) = (self.app.parts(), to_json(claims)?);
        parts.apps.current(self.app.name())?.class(&self.class)?;
        if lifetime > MAX_LIFETIME || claims.len() > MAX_CLAIMS_BYTES {
            return Err(ErrorKind::InvalidRequest.error("a ticket can last an hour, and have 2 KiB of claims"));
        }
        let expires_at = parts.cells.clock.now() + lifetime;
        Ok(Ticket::sign(&self.ticket_key(), &self.id()?, expires_at, &claims))
    }

    /// Checks a ticket, and returns a handle whose sockets and streams carry its claims.
    pub fn with_ticket(&self, ticket: &str) -> Result<Self> {
        let now = self.app.parts().cells.clock.now();
        let claims = self.id().ok().and_then(|id| Ticket::verify(&self.ticket_key(), &id, now, ticket));
        let refused =
            || ErrorKind::Unauthorized.error("the ticket has expired, or is for another actor; get a new one");
        claims.map(|claims| Self { claims: Some(claims), ..self.clone() }).ok_or_else(refused)
    }

    fn ticket_key(&self) -> [u8; 32] {
        self.app.parts().master_key.derive("tickets")
    }
}
