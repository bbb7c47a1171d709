//! The tokens that an app issues itself.
//!
//! Their key derives from the master key, the table's name and a random salt that is stored with
//! the app. So it needs no secret, and is that of no other app, not even a later one of this name.

use std::time::Duration;

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Issuer, MAX_SUBJECT_BYTES, MAX_TOKEN_BYTES, UserServices, Users, crypto};
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::{CellId, Turn};
use crate::store::keys::Table;
use crate::{Error, ErrorKind, Result, Timestamp};

pub const ALGORITHM: Algorithm = Algorithm::HS256;
const DAY_SECONDS: u64 = 24 * 3600;
const DEFAULT_LIFETIME_SECONDS: u64 = 30 * DAY_SECONDS;
const MAX_LIFETIME_SECONDS: u64 = 400 * DAY_SECONDS;
/// What browsers keep of a cookie's name and value.
const MAX_COOKIE_BYTES: usize = 4096;
const RESERVED_CLAIMS: &[&str] = &["iss", "aud", "sub", "exp", "nbf", "iat"];

/// What an app's own token is to say.
#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct UserTokenOptions {
    subject: Option<String>,
    claims: Option<Map<String, Value>>,
    lifetime_ms: Option<u64>,
    issuer: Option<String>,
}

impl UserTokenOptions {
    /// Who the user is. By default it is a new user, with a random subject.
    pub fn subject(self, subject: impl Into<String>) -> Self {
        Self {
            subject: Some(subject.into()),
            ..self
        }
    }

    /// Adds a claim. The token's holder can read it.
    pub fn claim(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        let claims = self.claims.get_or_insert_default();
        claims.insert(name.into(), value.into());
        self
    }

    /// How long it lasts: from a second to 400 days, and by default 30 days.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self {
            lifetime_ms: Some(whole_ms(lifetime)),
            ..self
        }
    }

    /// The name of its `[users.NAME]` table, if several have `own = true`.
    pub fn issuer(self, name: impl Into<String>) -> Self {
        Self {
            issuer: Some(name.into()),
            ..self
        }
    }
}

/// A token that an app has issued for one of its end users.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct UserToken {
    /// What a client sends as its bearer token.
    pub token: String,
    /// The user's id.
    pub user: String,
    /// When it expires.
    pub expires_at: Timestamp,
    /// The value of a `Set-Cookie` header that stores it, if its table names a cookie.
    pub cookie: Option<String>,
}

pub struct OwnKey {
    signing: EncodingKey,
    pub verifying: DecodingKey,
}

/// Gives the app its salt, unless it has one. `turn` is of the app's own cell.
pub async fn ensure_key_salt(turn: &mut Turn) -> Result<()> {
    if !turn.contains(Table::UserKeySalt, b"").await? {
        turn.put(Table::UserKeySalt, b"", text::random_id().into());
    }
    Ok(())
}

impl Users {
    pub async fn issue(
        &self,
        services: UserServices<'_>,
        options: UserTokenOptions,
    ) -> Result<UserToken> {
        let own = self.issuers.iter().filter(|issuer| issuer.is_own());
        let issuer = choose_issuer(own.collect(), options.issuer.as_deref())?;
        self.sign(services, issuer, options).await
    }

    /// As [`Users::issue`], but for any table, so that a test needs no real issuer.
    pub async fn issue_for_test(
        &self,
        services: UserServices<'_>,
        options: UserTokenOptions,
    ) -> Result<UserToken> {
        let issuer = choose_issuer(self.issuers.iter().collect(), options.issuer.as_deref())?;
        self.sign(services, issuer, options).await
    }

    async fn sign(
        &self,
        services: UserServices<'_>,
        issuer: &Issuer,
        options: UserTokenOptions,
    ) -> Result<UserToken> {
        let declared = &issuer.declared;
        let subject = options.subject.unwrap_or_else(text::random_id);
        let Some(user) = issuer.user_id(&subject) else {
            return Err(invalid(format!(
                "a subject has 1 to {MAX_SUBJECT_BYTES} bytes, and no control character"
            )));
        };
        let seconds = options
            .lifetime_ms
            .map_or(DEFAULT_LIFETIME_SECONDS, |ms| ms / 1000);
        if !(1..=MAX_LIFETIME_SECONDS).contains(&seconds) {
            return Err(invalid("a token lasts from a second to 400 days"));
        }
        let mut claims = options.claims.unwrap_or_default();
        if let Some(name) = RESERVED_CLAIMS
            .iter()
            .find(|name| claims.contains_key(**name))
        {
            return Err(invalid(format!(
                "the host writes the claim `{name}`; leave it out, and give a subject or a lifetime"
            )));
        }
        let now = services.cells.clock.now().unix_ms() / 1000;
        claims.insert("iss".into(), declared.iss.clone().into());
        claims.insert("aud".into(), declared.audiences.clone().into());
        claims.insert("sub".into(), subject.into());
        claims.insert("iat".into(), now.into());
        claims.insert("exp".into(), (now + seconds).into());

        let key = self.own_key(services, issuer).await?;
        crypto::install();
        let token = jsonwebtoken::encode(&Header::new(ALGORITHM), &claims, &key.signing)
            .map_err(internal)?;
        let max_bytes = match &declared.cookie {
            Some(name) => MAX_COOKIE_BYTES.saturating_sub(name.len() + 1),
            None => MAX_TOKEN_BYTES,
        };
        if token.len() > max_bytes {
            return Err(ErrorKind::LimitExceeded.error(format!(
                "the token would be {} bytes, and can be {max_bytes}; give it smaller claims",
                token.len()
            )));
        }
        // A browser sends a `Lax` cookie to no other site, not even to those that are allowed.
        let same_site = if declared.cookie_origins.is_empty() {
            "Lax"
        } else {
            "None"
        };
        let cookie = declared.cookie.as_ref().map(|name| {
            format!(
                "{name}={token}; Path=/; Max-Age={seconds}; HttpOnly; Secure; SameSite={same_site}"
            )
        });
        Ok(UserToken {
            token,
            user,
            expires_at: Timestamp::from_unix_ms((now + seconds) * 1000),
            cookie,
        })
    }

    pub(super) async fn own_key<'a>(
        &self,
        services: UserServices<'_>,
        issuer: &'a Issuer,
    ) -> Result<&'a OwnKey> {
        let derive = || self.derive_key(services, &issuer.declared.name);
        issuer.own_key.get_or_try_init(derive).await
    }

    async fn derive_key(&self, services: UserServices<'_>, table: &str) -> Result<OwnKey> {
        let app = &self.app;
        let view = services.cells.view(&CellId::of_app(app)).await?;
        let Some(salt) = view.get(Table::UserKeySalt, b"").await? else {
            return Err(ErrorKind::NotFound.error(format!("app `{app}` is not deployed")));
        };
        let purpose = format!("users/{app}/{table}/{}", hex::encode(salt));
        let secret = services.master_key.derive(&purpose);
        Ok(OwnKey {
            signing: EncodingKey::from_secret(&secret).map_err(internal)?,
            verifying: DecodingKey::from_secret(&secret).map_err(internal)?,
        })
    }
}

/// The issuer that has this name, or else the only one.
fn choose_issuer<'a>(among: Vec<&'a Issuer>, name: Option<&str>) -> Result<&'a Issuer> {
    if among.is_empty() {
        return Err(ErrorKind::Forbidden.error(
            "the app issues no tokens\n  to allow it, add to torpor.toml:\n    \
             [users.guest]\n    own = true",
        ));
    }
    let chosen = match name {
        Some(name) => among.iter().find(|issuer| issuer.declared.name == name),
        None => among.first().filter(|_| among.len() == 1),
    };
    chosen.copied().ok_or_else(|| {
        let known = text::choices(among.iter().map(|issuer| &issuer.declared.name));
        invalid(format!(
            "give as `issuer` the name of the token's table; the choices are {known}"
        ))
    })
}

fn invalid(message: impl Into<String>) -> Error {
    ErrorKind::InvalidRequest.error(message)
}

fn internal(error: jsonwebtoken::errors::Error) -> Error {
    ErrorKind::Internal.error(format!("a user's token cannot be signed: {error}"))
}
