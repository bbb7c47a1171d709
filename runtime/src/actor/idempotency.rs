//! Telling a repeated request from a different one that reuses its idempotency key.

use sha2::{Digest, Sha256};

use crate::base::text;
use crate::{Error, ErrorKind};

/// A hash of a request's name and arguments. The three ways to give no arguments hash alike.
pub fn fingerprint(name: &str, arguments: &str) -> [u8; 32] {
    Sha256::new()
        .chain_update(name)
        .chain_update([0])
        .chain_update(text::canonical(arguments))
        .finalize()
        .into()
}

/// The error for a key that was first used with another fingerprint.
pub fn key_reused() -> Error {
    ErrorKind::IdempotencyMismatch
        .error("this idempotency key was used for another request; use a new key")
}
