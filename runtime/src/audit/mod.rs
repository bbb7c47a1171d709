//! Each app's audit chain. It is append-only, and each entry holds the hash of the one before and
//! is signed with Ed25519.
//!
//! `docs/audit.md` gives the format, which others verify without this code.

mod chain;
mod entry;
#[cfg(any(test, feature = "__fuzz"))]
pub mod fuzz;
mod keys;
mod sealing;
mod verify;

pub use self::chain::{AuditChains, AuditCheck};
pub use self::sealing::destroy_keys;
pub use self::verify::{AuditHead, AuditVerifier};
