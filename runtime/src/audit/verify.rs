//! Verifies an exported audit chain, with nothing but a public key.

use ring::signature::{ED25519, UnparsedPublicKey};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::entry::{Body, KEY_ROTATION};
use crate::{ErrorKind, Result};

/// The end of an audit chain. A saved head shows later whether entries were cut off.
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

/// Verifies the lines of an export, in order. The trusted key can be any that has signed in the
/// chain.
pub struct AuditVerifier {
    trusted_key: String,
    head: Option<AuditHead>,
    seq: u64,
    /// The hash that the next entry must name as `prev`. `None` before the first entry of a range
    /// that starts within the chain.
    prev: Option<String>,
    /// The key that must sign the next entry. `None` before the first entry.
    key: Option<String>,
    has_seen_trusted_key: bool,
}

fn broken(message: String) -> crate::Error {
    ErrorKind::InvalidRequest.error(message)
}

/// Splits a line of an export into its signed text, its hash and its signature.
fn split(line: &str) -> Option<(String, Vec<u8>, Vec<u8>)> {
    let (open, rest) = line.strip_suffix("\"}")?.rsplit_once(",\"hash\":\"")?;
    if rest.contains(char::is_uppercase) {
        return None;
    }
    let (hash, signature) = rest.split_once("\",\"signature\":\"")?;
    Some((
        format!("{open}}}"),
        hex::decode(hash).ok()?,
        hex::decode(signature).ok()?,
    ))
}

impl AuditVerifier {
    /// A verifier that trusts `public_key`, which is 64 hex digits.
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
            has_seen_trusted_key: false,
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
            prev: if seq == 1 { self.prev } else { None },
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
        if Sha256::digest(&text)[..] != hash[..] {
            return Err(fault("has been changed: it does not match its hash"));
        }
        let key = UnparsedPublicKey::new(&ED25519, key);
        if key.verify(&hash, &signature).is_err() {
            return Err(fault("has a signature that is not its key's"));
        }
        if body.seq != seq {
            let found = body.seq;
            let what = format!("is missing or out of order: entry {found} stands in its place");
            return Err(fault(&what));
        }
        if self.prev.as_ref().is_some_and(|prev| *prev != body.prev) {
            return Err(fault("does not follow the entry before it"));
        }
        if self.key.as_ref().is_some_and(|key| *key != body.key) {
            return Err(fault(
                "is signed with a key that no earlier entry announced",
            ));
        }
        if let Some(head) = &self.head
            && head.seq == seq
            && head.hash != digest
        {
            return Err(fault("is not the one that the saved head names"));
        }

        let next_key = match body.details["next_key"].as_str() {
            Some(announced) if body.action == KEY_ROTATION => announced,
            _ => &body.key,
        };
        self.has_seen_trusted_key |= body.key == self.trusted_key;
        self.seq = seq;
        self.prev = Some(digest);
        self.key = Some(next_key.into());
        Ok(())
    }

    /// Checks that the chain reached the saved head and used the trusted key, and returns the
    /// number of its last entry.
    pub fn finish(self) -> Result<u64> {
        match self.head {
            Some(head) if head.seq > self.seq => Err(broken(format!(
                "the chain has been cut: it ends at entry {}, and the saved head is entry {}",
                self.seq, head.seq
            ))),
            _ if !self.has_seen_trusted_key => {
                Err(broken("no entry is signed with this public key".into()))
            }
            _ => Ok(self.seq),
        }
    }
}
