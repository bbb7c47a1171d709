//! End users: verifying the tokens that identify them, and issuing an app's own.
//!
//! A verified [`User`] acts as the principal `user:ID`, so whatever names a principal names the
//! user. Nothing is stored about a user here.
//!
//! - `request` finds the token in a request, and refuses a cookie that another site had sent.
//! - `token` checks one token. `crypto` gives the JWT library its algorithms.
//! - Keys: `key_set` fetches and caches an issuer's, and `own` derives the app's and signs with it.
//! - `known_issuers` refuses a version that would give one issuer's users to another.

mod crypto;
mod key_set;
mod known_issuers;
mod own;
mod request;
mod token;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::key_set::KeySet;
use self::own::OwnKey;
pub use self::own::{UserToken, UserTokenOptions, ensure_key_salt};
use crate::Timestamp;
use crate::base::master_key::MasterKey;
use crate::cell::Cells;
use crate::manifest::{KeySource, UserIssuer};
use crate::sandbox::Logs;
use crate::sandbox::egress::{Egress, Secrets};

/// OpenID Connect's limit.
const MAX_SUBJECT_BYTES: usize = 255;
const MAX_TOKEN_BYTES: usize = 8 << 10;

/// An end user, whose token has been verified.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct User {
    /// `ISSUER:SUBJECT`, which no other user of the app has.
    pub id: String,
    /// The name of the manifest's `[users.NAME]` table that accepted the token.
    pub issuer: String,
    /// The token's `sub` claim.
    pub subject: String,
    /// All the token's claims, as an object.
    pub claims: Value,
    /// When the token expires.
    pub expires_at: Timestamp,
}

/// The parts of the runtime that verifying and issuing need.
#[derive(Clone, Copy)]
pub struct UserServices<'a> {
    pub cells: &'a Cells,
    pub egress: &'a Arc<Egress>,
    pub master_key: &'a MasterKey,
    /// Whether a token from [`Users::issue_for_test`] is valid.
    pub accepts_test_tokens: bool,
}

/// The issuers of one version of an app, with the keys that have been fetched or derived for them.
pub struct Users {
    app: String,
    /// Whether the manifest has a `[users.NAME]` table, even one that a variable turns off.
    is_declared: bool,
    issuers: Vec<Issuer>,
    secrets: Secrets,
    logs: Arc<Logs>,
}

struct Issuer {
    declared: UserIssuer,
    /// Used only if the issuer publishes its keys.
    key_set: Arc<KeySet>,
    /// Set at its first use, if the issuer is the app, or a test stands in for it.
    own_key: tokio::sync::OnceCell<OwnKey>,
}

impl Users {
    pub fn new(
        app: &str,
        declared: BTreeMap<String, Option<UserIssuer>>,
        secrets: Secrets,
        logs: Arc<Logs>,
    ) -> Self {
        let is_declared = !declared.is_empty();
        let issuers = declared.into_values().flatten().map(|declared| Issuer {
            declared,
            key_set: Arc::default(),
            own_key: tokio::sync::OnceCell::new(),
        });
        Self {
            app: app.into(),
            is_declared,
            issuers: issuers.collect(),
            secrets,
            logs,
        }
    }

    /// The issuers whose tables are not turned off.
    pub fn declared(&self) -> impl Iterator<Item = &UserIssuer> {
        self.issuers.iter().map(|issuer| &issuer.declared)
    }
}

impl Issuer {
    fn is_own(&self) -> bool {
        matches!(self.declared.keys, KeySource::Own)
    }

    /// The id of one of its users, or `None` if `subject` cannot be one. A table's name has no
    /// colon, so two issuers never give the same id.
    fn user_id(&self, subject: &str) -> Option<String> {
        let is_valid =
            (1..=MAX_SUBJECT_BYTES).contains(&subject.len()) && !subject.contains(char::is_control);
        is_valid.then(|| format!("{}:{subject}", self.declared.name))
    }
}
