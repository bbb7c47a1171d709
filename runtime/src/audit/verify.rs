//! Checking an exported audit chain, with nothing but a public key.

use ring::signature::{ED25519, UnparsedPublicKey};
use sha2::{Digest, Sha256};

use super::entry::{Body, KEY_ROTATION};
use crate::{ErrorKind, Result};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// The end of an audit chain. Whoever keeps it can later tell that entries were cut off.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct AuditHead {
    /// The number of the last entry.
    pub seq: u64,
    /// Its hash, in hex.
    pub hash: String,
    /// The Ed25519 key that signs from here on, in hex.
    pub public_key: String,
}

/// Takes the lines of an export in order. Any key that has signed in the chain will do.
pub struct AuditVerifier {
    trusted_key: String,
    head: Option<AuditHead>,
    seq: u64,
    /// What the next entry must have; `None` at the start of a stretch from within a chain.
    prev: Option<String>,
    key: Option<String>,
    has_met_key: bool,
}

fn broken(message: String) -> crate::Error {
    ErrorKind::InvalidRequest.error(message)
}

/// The signed text, its hash and its signature.
fn split(line: &str) -> Option<(String, Vec<u8>, Vec<u8>)> {
    let (open, rest) = line.strip_suffix("\"}")?.rsplit_once(",\"hash\":\"")?;
    let (hash, signature) = rest
        .split_once("\",\"signature\":\"")
        .filter(|_| !rest.contains(char::is_uppercase))?;
    Some((
        format!("{open}}}"),
        hex::decode(hash).ok()?,
        hex::decode(signature).ok()?,
    ))
}

impl AuditVerifier {
    /// The key is 64 hex digits.
    pub fn new(public_key: &str) -> Result<Self> {
        let key = hex::decode(public_key.trim())
            .ok()
            .filter(|key| key.len() == 32);
        let key = key.ok_or_else(|| {
            broken("a public key is 64 hex digits; `torpor audit head` shows it".into())
        })?;
        Ok(Self {
            trusted_key: hex::encode(key),
            head: None,
            seq: 0,
            prev: Some("0".repeat(64)),
            key: None,
            has_met_key: false,
        })
    }

    /// Requires that the chain reaches a head that was saved earlier.
    pub fn with_head(self, head: AuditHead) -> Self {
        Self {
            head: Some(head),
            ..self
        }
    }

    pub(super) fn starting_at(self, seq: u64) -> Self {
        Self {
            seq: seq - 1,
            prev: self.prev.filter(|_| seq == 1),
            ..self
        }
    }

    /// Checks the next entry.
    pub fn push(&mut self, line: &str) -> Result<()> {
        let seq = self.seq + 1;
        let fault = |what: &str| broken(format!("entry {seq} {what}"));
        let (text, hash, signature) = split(line).ok_or_else(|| fault("is malformed"))?;
        let body: Body = serde_json::from_str(&text).map_err(|_| fault("is malformed"))?;
        let key = hex::decode(&body.key).unwrap_or_default();
        let digest = hex::encode(&hash);
        let what = if Sha256::digest(&text)[..] != hash[..] {
            "has been changed: it does not match its hash"
        } else if UnparsedPublicKey::new(&ED25519, key)
            .verify(&hash, &signature)
            .is_err()
        {
            "has a signature that is not its key's"
        } else if body.seq != seq {
            &format!(
                "is missing or out of order: entry {} stands in its place",
                body.seq
            )
        } else if self.prev.as_ref().is_some_and(|prev| *prev != body.prev) {
            "does not follow the entry before it"
        } else if self.key.as_ref().is_some_and(|key| *key != body.key) {
            "is signed with a key that no earlier entry announced"
        } else if self
            .head
            .as_ref()
            .is_some_and(|head| head.seq == seq && head.hash != digest)
        {
            "is not the one that the saved head names"
        } else {
            let announced = body.details["next_key"]
                .as_str()
                .filter(|_| body.action == KEY_ROTATION);
            self.has_met_key |= body.key == self.trusted_key;
            self.seq = seq;
            self.prev = Some(digest);
            self.key = Some(announced.unwrap_or(&body.key).into());
            return Ok(());
        };
        Err(fault(what))
    }

    /// Returns the number of the last entry.
    pub fn finish(self) -> Result<u64> {
        match self.head {
            Some(head) if head.seq > self.seq => Err(broken(format!(
                "the chain has been cut: it ends at entry {}, and the saved head is entry {}",
                self.seq, head.seq
            ))),
            _ if !self.has_met_key => Err(broken("no entry is signed with this public key".into())),
            _ => Ok(self.seq),
        }
    }
}
