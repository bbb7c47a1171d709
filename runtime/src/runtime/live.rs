//! An actor's sockets, streams and tickets, through its handle.

use std::time::Duration;

use serde::Serialize;
use serde_json::Value;

use super::{Actor, Ticket, TicketContents};
use crate::access::GrantScope;
use crate::actor::{Revocation, StreamClient, stream};
use crate::base::text::to_json;
use crate::base::{numbers, text};
use crate::{Capability, Connection, ErrorKind, LiveStream, Result, SocketInfo};

const MAX_LIFETIME: Duration = Duration::from_secs(3600);
const MAX_CLAIMS_BYTES: usize = 2048;

impl Actor {
    /// Opens a socket as a WebSocket client would. The parameters are an object, or `()` for none.
    pub async fn connect(&self, parameters: impl Serialize) -> Result<Connection> {
        self.connect_offering(parameters, &[]).await
    }

    /// As [`Actor::connect`], and offers subprotocols. [`Connection::protocol`] tells which one the
    /// actor chose.
    pub async fn connect_offering(
        &self,
        parameters: impl Serialize,
        protocols: &[&str],
    ) -> Result<Connection> {
        let parameters = to_json(parameters)?;
        let protocols = protocols.iter().map(ToString::to_string).collect();
        let (claims, principal) = match &self.ticket {
            Some(ticket) => (&ticket.claims, ticket.issuer.as_str()),
            None => (&Value::Null, self.app.by()),
        };
        let revocation = self.revocation().await?;
        let connection = Connection::open(
            self.actors(),
            self.id()?,
            &parameters,
            protocols,
            claims,
            principal.into(),
        )
        .await?;
        connection.close_on(revocation);
        Ok(connection)
    }

    /// Its open sockets.
    pub async fn sockets(&self) -> Result<Vec<SocketInfo>> {
        Ok(self.actors().sockets.list(&self.id()?))
    }

    /// Starts a stream handler with JSON input.
    pub async fn open_stream_json(&self, handler: &str, input: &str) -> Result<LiveStream> {
        let revocation = self.revocation().await?;
        let stream = stream::open(
            self.actors(),
            self.id()?,
            handler,
            input,
            self.stream_client(),
        )
        .await?;
        Ok(stream.until(revocation))
    }

    /// A stream that is being served, or has just ended.
    pub async fn stream(&self, id: u64) -> Result<LiveStream> {
        let revocation = self.revocation().await?;
        let streams = &self.actors().streams;
        let stream = streams.get(&self.id()?, id, &self.stream_client())?;
        Ok(stream.until(revocation))
    }

    /// Makes a ticket that lasts up to an hour. The actor can read `claims`, and so can the
    /// ticket's holder.
    pub fn ticket(&self, lifetime: Duration, claims: impl Serialize) -> Result<Ticket> {
        let parts = self.app.parts();
        let claims = to_json(claims)?;
        parts.apps.current(self.app.name())?.class(&self.class)?;
        if lifetime > MAX_LIFETIME || claims.len() > MAX_CLAIMS_BYTES {
            return Err(ErrorKind::InvalidRequest
                .error("a ticket can last an hour, and have 2 KiB of claims"));
        }
        let contents = TicketContents {
            id: text::random_id(),
            issuer: self.app.by().into(),
            token_id: self.app.principal.token_id.clone(),
            expires_at: parts.cells.clock.now() + lifetime,
            claims: numbers::parse(&claims)?,
        };
        Ok(Ticket::sign(&self.ticket_key(), &self.id()?, &contents))
    }

    /// Checks a ticket, and returns a handle whose sockets and streams carry its claims.
    ///
    /// If an app's token made the ticket, they work only for as long as that token may call the
    /// actor.
    pub fn with_ticket(&self, ticket: &str) -> Result<Self> {
        let now = self.app.parts().cells.clock.now();
        let contents = self
            .id()
            .ok()
            .and_then(|id| Ticket::verify(&self.ticket_key(), &id, now, ticket));
        let refused = || {
            ErrorKind::Unauthorized
                .error("the ticket has expired, or is for another actor; get a new one")
        };
        Ok(Self {
            ticket: Some(contents.ok_or_else(refused)?),
            ..self.clone()
        })
    }

    fn ticket_key(&self) -> [u8; 32] {
        let parts = self.app.parts();
        let purpose = parts.apps.key_purpose(&self.app.name, "tickets/2");
        parts.master_key.derive(&purpose)
    }

    /// Completes when the handle's token, or the one that made its ticket, may no longer call the
    /// actor.
    async fn revocation(&self) -> Result<Revocation> {
        let scope = GrantScope::actor(&self.class, &self.name);
        let ticket = self.ticket.as_ref();
        match ticket.and_then(|ticket| ticket.token_id.as_deref()) {
            Some(id) => {
                self.app
                    .parts()
                    .tokens
                    .revocation(self.app.name(), id, Capability::ActorsCall, scope)
                    .await
            }
            None => self.app.revocation(Capability::ActorsCall, scope).await,
        }
    }

    fn stream_client(&self) -> StreamClient {
        if let Some(ticket) = &self.ticket {
            return StreamClient::Ticket {
                issuer: ticket.issuer.clone(),
                id: ticket.id.clone(),
                claims: ticket.claims.clone(),
            };
        }
        let name = self.app.by().to_owned();
        let scope = GrantScope::actor(&self.class, &self.name);
        if self.app.principal.may(Capability::ActorsManage, &scope) {
            StreamClient::Manager(name)
        } else {
            StreamClient::Principal(name)
        }
    }
}
