//! Who may use a stream.

use serde_json::Value;

/// A client that opens a stream, or looks one up.
#[derive(Clone)]
pub enum StreamClient {
    /// A principal that may manage the actor. It may use every stream.
    Manager(String),
    /// Any other principal. It may use the streams that it opened, and those of its tickets.
    Principal(String),
    /// The holder of a ticket, which the principal `issuer` made.
    Ticket {
        issuer: String,
        id: String,
        claims: Value,
    },
}

impl StreamClient {
    fn principal(&self) -> &str {
        match self {
            Self::Manager(name) | Self::Principal(name) | Self::Ticket { issuer: name, .. } => name,
        }
    }

    pub fn claims(&self) -> Option<&Value> {
        match self {
            Self::Ticket { claims, .. } => Some(claims),
            _ => None,
        }
    }

    /// Whether it may use a stream that `opener` opened.
    ///
    /// Equal claims count only within one issuer, since any issuer can write any claims.
    pub fn may_use_streams_of(&self, opener: &Self) -> bool {
        match (self, opener) {
            (Self::Manager(_), _) => true,
            _ if self.principal() != opener.principal() => false,
            (Self::Principal(_), _) => true,
            (
                Self::Ticket { id, claims, .. },
                Self::Ticket {
                    id: opener_id,
                    claims: opener_claims,
                    ..
                },
            ) => id == opener_id || (!claims.is_null() && claims == opener_claims),
            (Self::Ticket { .. }, _) => false,
        }
    }
}
