//! A request's user, the tokens that an app issues, and the approvals that wait for a user.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Web;
use crate::bindings::web as host;
use crate::time::whole_ms;
use crate::{Error, Result, json};

/// An end user, whose token the host has verified.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct User {
    /// `ISSUER:SUBJECT`, which no other user of the app has. Name the user's actors by it.
    pub id: String,
    /// The name of the manifest's `[users.NAME]` that accepted the token.
    pub issuer: String,
    /// The token's `sub` claim.
    pub subject: String,
    /// All the token's claims, as an object.
    pub claims: Value,
}

/// What a token that the app issues is to say.
#[derive(Clone, Debug, Default, Serialize)]
pub struct TokenOptions {
    subject: Option<String>,
    claims: Map<String, Value>,
    lifetime_ms: Option<u64>,
    issuer: Option<String>,
}

impl TokenOptions {
    /// Whom it is for. By default that is a new user, with a random name.
    pub fn subject(self, subject: impl Into<String>) -> Self {
        Self {
            subject: Some(subject.into()),
            ..self
        }
    }

    /// Adds a claim, which the token's holder can read.
    pub fn claim(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.claims.insert(name.into(), value.into());
        self
    }

    /// How long it lasts: by default 30 days.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self {
            lifetime_ms: Some(whole_ms(lifetime)),
            ..self
        }
    }

    /// Which `[users.NAME]` it is of, if several have `own = true`.
    pub fn issuer(self, name: impl Into<String>) -> Self {
        Self {
            issuer: Some(name.into()),
            ..self
        }
    }
}

/// A token that the app has issued.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct UserToken {
    /// What the client sends as its bearer token.
    pub token: String,
    /// Its user's id.
    pub user: String,
    /// When it expires, in RFC 3339.
    pub expires_at: String,
    /// A value for `Set-Cookie`, if the manifest names a cookie.
    pub cookie: Option<String>,
}

/// A question that a run has for its user.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Approval {
    /// What [`Web::approve`] and [`Web::reject`] take.
    pub id: String,
    /// The id of the run that waits.
    pub run: String,
    /// Why it asks.
    pub reason: String,
    /// What it asks about. For a tool's call, that is `{"tool", "arguments"}`.
    pub subject: Value,
}

impl Web {
    /// The request's user. Without one it fails with `unauthorized`, which `?` turns into a 401.
    pub fn user(&self) -> Result<User> {
        match host::user() {
            Some(user) => json::decode(user.as_bytes(), "the user"),
            None => Err(Error::new("unauthorized", "this needs a user's token")),
        }
    }

    /// Issues a token for an end user. The manifest needs a `[users.NAME]` with `own = true`.
    pub fn issue_token(&self, options: TokenOptions) -> Result<UserToken> {
        let token = host::issue_token(&json::encode(&options)?)?;
        json::decode(token.as_bytes(), "the token")
    }

    /// The approvals that wait for the request's user. With `run`, only those of that run's tree.
    pub fn approvals(&self, run: Option<&str>) -> Result<Vec<Approval>> {
        json::decode(host::list_approvals(run)?.as_bytes(), "the approvals")
    }

    /// Approves one of [`Web::approvals`].
    pub fn approve(&self, id: &str, comment: &str) -> Result<()> {
        Ok(host::decide_approval(id, true, Some(comment))?)
    }

    /// Rejects one of [`Web::approvals`].
    pub fn reject(&self, id: &str, comment: &str) -> Result<()> {
        Ok(host::decide_approval(id, false, Some(comment))?)
    }
}
