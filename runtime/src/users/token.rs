//! Checks one token: its algorithm, signature, issuer, audience and times.

use std::time::Duration;

use jsonwebtoken::errors::ErrorKind as JwtError;
use jsonwebtoken::{DecodingKey, Header, Validation};
use serde::Deserialize;
use serde_json::Value;

use super::key_set::{KeyRequest, PublishedKey};
use super::{Issuer, MAX_TOKEN_BYTES, User, UserServices, Users, crypto, own};
use crate::cell::CellId;
use crate::manifest::{KeySource, RemoteKeys};
use crate::{Error, ErrorKind, Result, Timestamp};

/// How far an issuer's clock may be ahead. An expiry gets no such grace.
const CLOCK_SKEW: Duration = Duration::from_secs(60);
/// A shorter secret could be found by guessing, from any token that it has signed.
const MIN_SECRET_BYTES: usize = 32;

/// A token of which nothing is trusted yet, and the issuer that it claims.
struct Unverified<'a> {
    text: &'a str,
    header: Header,
    issuer: &'a Issuer,
}

impl Users {
    /// Fails with `unauthorized` for a bad token, and with `unavailable` if its issuer's keys are
    /// not to be had.
    pub async fn verify(&self, services: UserServices<'_>, token: &str) -> Result<User> {
        let token = self.parse(token)?;
        let issuer = token.issuer;
        crypto::install();
        if services.accepts_test_tokens
            && let Some(claims) =
                token.claims([&self.own_key(services, issuer).await?.verifying])?
        {
            return user_of_claims(issuer, claims, services.cells.clock.now());
        }
        let allowed = &issuer.declared.algorithms;
        if !allowed.is_empty() && !allowed.contains(&token.header.alg) {
            return Err(refused("has an algorithm that the app does not accept"));
        }
        let claims = match &issuer.declared.keys {
            KeySource::Own if token.header.alg != own::ALGORITHM => None,
            KeySource::Own => token.claims([&self.own_key(services, issuer).await?.verifying])?,
            KeySource::Secrets(names) => token.claims(&self.shared_keys(issuer, names)?)?,
            KeySource::Public(keys) => token.claims(keys)?,
            KeySource::Remote(remote) => self.claims_by_published(services, &token, remote).await?,
        };
        let Some(claims) = claims else {
            return Err(refused(
                "is not signed with a key and an algorithm of its issuer",
            ));
        };
        user_of_claims(issuer, claims, services.cells.clock.now())
    }

    fn parse<'a>(&'a self, text: &'a str) -> Result<Unverified<'a>> {
        #[derive(Deserialize)]
        struct Claimed {
            iss: String,
        }

        if text.len() > MAX_TOKEN_BYTES {
            return Err(refused("is over 8 KiB"));
        }
        let header = jsonwebtoken::decode_header(text)
            .map_err(|_| refused("is not a JWT that is signed with a known algorithm"))?;
        // This only chooses the keys with which the token must then verify.
        let claimed: Claimed = jsonwebtoken::dangerous::insecure_decode_claims(text)
            .map_err(|_| refused("names no issuer"))?;
        let mut issuers = self.issuers.iter();
        let issuer = issuers
            .find(|issuer| issuer.declared.iss == claimed.iss)
            .ok_or_else(|| refused("is from an issuer that the app does not accept"))?;
        Ok(Unverified {
            text,
            header,
            issuer,
        })
    }

    /// The keys of those secrets that are set. They are read each time, since they can change.
    fn shared_keys(&self, issuer: &Issuer, names: &[String]) -> Result<Vec<DecodingKey>> {
        let mut keys = Vec::new();
        for name in names {
            if let Some(secret) = self.secrets.vault.read().get(name)
                && secret.value.len() >= MIN_SECRET_BYTES
            {
                keys.extend(DecodingKey::from_secret(secret.value.as_bytes()).ok());
            }
        }
        if keys.is_empty() {
            let app = &self.app;
            let line = format!(
                "[users.{}] needs a secret of at least {MIN_SECRET_BYTES} bytes; \
                 set it with `torpor secrets set {app}/{}`",
                issuer.declared.name,
                names.first().map_or("", String::as_str)
            );
            self.logs.note(&CellId::of_app(app), line);
            return Err(keys_unavailable());
        }
        Ok(keys)
    }

    async fn claims_by_published(
        &self,
        services: UserServices<'_>,
        token: &Unverified<'_>,
        remote: &RemoteKeys,
    ) -> Result<Option<Value>> {
        let request = KeyRequest {
            services,
            app: &self.app,
            iss: &token.issuer.declared.iss,
            remote,
        };
        let key_set = &token.issuer.key_set;
        let keys = key_set
            .current(request)
            .await
            .ok_or_else(keys_unavailable)?;
        if let Some(claims) = token.claims_by_any(&keys)? {
            return Ok(Some(claims));
        }
        // The issuer may have begun to use a new key.
        match key_set.refresh(request).await {
            Some(newer) if !std::sync::Arc::ptr_eq(&newer, &keys) => token.claims_by_any(&newer),
            _ => Ok(None),
        }
    }
}

impl Unverified<'_> {
    fn claims_by_any(&self, keys: &[PublishedKey]) -> Result<Option<Value>> {
        let Header { alg, kid, .. } = &self.header;
        let fitting = keys.iter().filter(|key| {
            let fits_id = kid.is_none() || key.id.is_none() || key.id == *kid;
            fits_id && key.algorithm.is_none_or(|algorithm| algorithm == *alg)
        });
        self.claims(fitting.map(|key| &key.key))
    }

    /// The claims, if one of the keys has signed them. Their times are not checked yet.
    fn claims<'k>(&self, keys: impl IntoIterator<Item = &'k DecodingKey>) -> Result<Option<Value>> {
        let declared = &self.issuer.declared;
        let mut validation = Validation::new(self.header.alg);
        validation.set_required_spec_claims(&["iss", "aud", "sub", "exp"]);
        validation.set_issuer(&[&declared.iss]);
        validation.set_audience(&declared.audiences);
        // The library would read the system's clock, and not the runtime's.
        validation.validate_exp = false;
        for key in keys {
            if key.family() != self.header.alg.family() {
                continue;
            }
            let fault = match jsonwebtoken::decode::<Value>(self.text, key, &validation) {
                Ok(verified) => return Ok(Some(verified.claims)),
                Err(error) => match error.into_kind() {
                    JwtError::InvalidSignature => continue,
                    JwtError::InvalidAudience => "is for another audience".into(),
                    JwtError::MissingRequiredClaim(name) => format!("lacks a valid `{name}` claim"),
                    _ => "is malformed".into(),
                },
            };
            return Err(refused(&fault));
        }
        Ok(None)
    }
}

fn user_of_claims(issuer: &Issuer, claims: Value, now: Timestamp) -> Result<User> {
    let expires_at = time_of(&claims["exp"]).ok_or_else(|| refused("has a malformed `exp`"))?;
    if expires_at <= now {
        return Err(refused("has expired"));
    }
    if let Some(nbf) = claims.get("nbf")
        && time_of(nbf).is_none_or(|begins_at| begins_at > now + CLOCK_SKEW)
    {
        return Err(refused("is not valid yet"));
    }
    let subject = claims["sub"].as_str().unwrap_or_default().to_owned();
    let id = issuer.user_id(&subject).ok_or_else(|| {
        refused("has a subject that is empty, is over 255 bytes, or has a control character")
    })?;
    Ok(User {
        id,
        issuer: issuer.declared.name.clone(),
        subject,
        claims,
        expires_at,
    })
}

/// A claim's time, which is in seconds and may have a fraction.
fn time_of(claim: &Value) -> Option<Timestamp> {
    let seconds = claim.as_f64()?;
    Some(Timestamp::from_unix_ms((seconds * 1000.0) as u64))
}

pub(super) fn refused(fault: &str) -> Error {
    ErrorKind::Unauthorized.error(format!("the token {fault}; sign in again"))
}

/// An end user reads this, so the cause is only in the app's log.
fn keys_unavailable() -> Error {
    ErrorKind::Unavailable.error(
        "the token cannot be checked, since its issuer's keys are not available; \
         the app's log has the cause",
    )
}
