//! Signs and verifies tickets. A ticket's text is base64url of an HMAC tag and then its contents as
//! JSON. The tag also covers the actor's id.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::hmac;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Timestamp;
use crate::cell::CellId;
use crate::store::record;

/// Permission to use one actor's sockets and streams for a short time, without a token.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Ticket {
    /// What a client passes as the query parameter `ticket`.
    pub ticket: String,
    /// When it stops opening anything. What it has opened lasts as long as the token that made it.
    pub expires_at: Timestamp,
}

/// What a ticket says. Its holder can read it.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct TicketContents {
    /// Random, so that no two tickets are the same.
    pub id: String,
    /// The principal that made it.
    pub issuer: String,
    /// The id of the app's token that made it, with which it ends.
    pub token_id: Option<String>,
    pub expires_at: Timestamp,
    pub claims: Value,
}

impl Ticket {
    pub(crate) fn sign(key: &[u8], actor: &CellId, contents: &TicketContents) -> Self {
        let json = record::json(contents);
        let key = hmac::Key::new(hmac::HMAC_SHA256, key);
        let tag = hmac::sign(&key, &[actor.as_bytes(), json.as_bytes()].concat());
        let ticket = URL_SAFE_NO_PAD.encode([tag.as_ref(), json.as_bytes()].concat());
        Self {
            ticket,
            expires_at: contents.expires_at,
        }
    }

    /// The contents of a ticket that was signed for this actor, and has not expired.
    pub(crate) fn verify(
        key: &[u8],
        actor: &CellId,
        now: Timestamp,
        ticket: &str,
    ) -> Option<TicketContents> {
        let bytes = URL_SAFE_NO_PAD.decode(ticket).ok()?;
        let (tag, json) = bytes.split_first_chunk::<32>()?;
        let key = hmac::Key::new(hmac::HMAC_SHA256, key);
        hmac::verify(&key, &[actor.as_bytes(), json].concat(), tag).ok()?;
        let contents: TicketContents = serde_json::from_slice(json).ok()?;
        (now < contents.expires_at).then_some(contents)
    }
}
