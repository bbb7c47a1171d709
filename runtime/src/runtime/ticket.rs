//! A ticket's text: base64url of a tag, the time at which it expires, and its claims. The tag also covers the actor.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;
use serde::Serialize;
use serde_json::Value;

use crate::Timestamp;
use crate::cell::CellId;

/// Leave to use one actor's sockets and streams for a short time, without a token.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Ticket {
    /// What a client passes as the query parameter `ticket`.
    pub ticket: String,
    /// When it stops opening anything. What is open stays so.
    pub expires_at: Timestamp,
}

impl Ticket {
    pub(crate) fn sign(key: &[u8], actor: &CellId, expires_at: Timestamp, claims: &str) -> Self {
        let body = [&expires_at.unix_ms().to_be_bytes(), claims.as_bytes()].concat();
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, key), &[actor.as_bytes(), &body].concat());
        Self { ticket: URL_SAFE_NO_PAD.encode([tag.as_ref(), &body].concat()), expires_at }
    }

    /// The claims of a ticket that was signed for this actor, and has not expired.
    pub(crate) fn verify(key: &[u8], actor: &CellId, now: Timestamp, ticket: &str) -> Option<Value> {
        let bytes = URL_SAFE_NO_PAD.decode(ticket).ok()?;
        let (tag, body) = bytes.split_first_chunk::<32>()?;
        hmac::verify(&hmac::Key::new(hmac::HMAC_SHA256, key), &[actor.as_bytes(), body].concat(), tag).ok()?;
        let (expiry, claims) = body.split_first_chunk()?;
        serde_json::from_slice(claims).ok().filter(|_| now.unix_ms() < u64::from_be_bytes(*expiry))
    }
}
