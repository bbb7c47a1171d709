//! One entry of the chain, as it is signed and exported.

use ring::signature::Ed25519KeyPair;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::Timestamp;
use crate::store::record;

/// The action of the entries that announce a new signing key, and that it signs first.
pub const KEY_ROTATION: &str = "audit.rotate";

/// The signed part of an entry, with its members in the order in which they are written.
#[derive(Serialize, Deserialize)]
pub struct Body {
    pub seq: u64,
    pub at: Timestamp,
    pub app: String,
    pub principal: String,
    pub action: String,
    pub outcome: String,
    pub details: Value,
    /// The hash of the entry before, in hex.
    pub prev: String,
    /// The public key that signs it, in hex.
    pub key: String,
}

impl Body {
    /// Returns the entry's line, which is the body's JSON with two more members, and its hash.
    pub fn sign(&self, key: &Ed25519KeyPair) -> (String, [u8; 32]) {
        let body = record::json(self);
        let hash: [u8; 32] = Sha256::digest(&body).into();
        let without_brace = &body[..body.len() - 1];
        let hash_hex = hex::encode(hash);
        let signature = hex::encode(key.sign(&hash));
        let line = format!(r#"{without_brace},"hash":"{hash_hex}","signature":"{signature}"}}"#);
        (line, hash)
    }
}
