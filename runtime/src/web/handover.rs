//! Handovers: a handler leaves its connection to an actor's socket or to a run's feed.
//!
//! The handler prepares one through an import, and gets a random token. It answers with that token
//! in a header, which middleware keeps. Only the request's own scope knows the token, so neither a
//! client nor a server whose response the handler relays can cause a handover.

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::base::clock::Clock;
use crate::base::text;
use crate::{ErrorKind, FeedOptions, Result, Run, Timestamp};

pub const HEADER: &str = "torpor-handover";
const MAX_PER_REQUEST: usize = 4;

pub enum Handover {
    Socket(SocketHandover),
    Feed(Run, FeedOptions),
}

/// All that opening a socket needs, on whichever node owns the actor.
#[derive(Clone, Serialize, Deserialize)]
pub struct SocketHandover {
    pub app: String,
    pub class: String,
    pub name: String,
    /// JSON text, as is `claims`.
    pub parameters: String,
    pub claims: String,
    pub principal: String,
    /// When the user's token expires, which closes the socket.
    pub expires_at: Option<Timestamp>,
}

/// The handovers that one request has prepared, by their tokens.
#[derive(Default)]
pub struct Handovers(Mutex<Vec<(String, Handover)>>);

impl Handovers {
    /// Returns the token.
    pub fn prepare(&self, handover: Handover) -> Result<String> {
        let mut prepared = self.0.lock();
        if prepared.len() == MAX_PER_REQUEST {
            return Err(ErrorKind::LimitExceeded.error(format!(
                "a request can prepare {MAX_PER_REQUEST} handovers; answer with one of them"
            )));
        }
        let token = text::random_id();
        prepared.push((token.clone(), handover));
        Ok(token)
    }

    /// Removes the header from a response, and returns the handover that it names, if any.
    pub fn take(&self, headers: &mut http::HeaderMap) -> Option<Handover> {
        let named = headers.remove(HEADER)?;
        let mut prepared = self.0.lock();
        let position = prepared.iter().position(|(token, _)| named == *token)?;
        Some(prepared.swap_remove(position).1)
    }
}

/// Completes when a token that expires `at` that time does. For no token it never completes.
pub fn expiry(clock: Clock, at: Option<Timestamp>) -> impl Future<Output = ()> + Send + 'static {
    // The monotonic clock needs no polling, which thousands of idle connections would each do.
    let deadline = at.map(|at| clock.monotonic().saturating_add(at.since(clock.now())));
    async move {
        match deadline {
            Some(deadline) => clock.sleep_until_monotonic(deadline).await,
            None => std::future::pending().await,
        }
    }
}
