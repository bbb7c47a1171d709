//! The keys that an issuer publishes: OpenID Connect discovery, and a cache of its JWK Set.

use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Limited};
use jsonwebtoken::jwk::{Jwk, KeyOperations, PublicKeyUse};
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use parking_lot::Mutex;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use super::UserServices;
use crate::cell::CellId;
use crate::manifest::{RemoteKeys, is_secure};
use crate::sandbox::egress::Egress;
use crate::{Error, ErrorKind, Result};

/// Older keys are fetched again, so a key that the issuer has withdrawn stops working.
const FRESH_FOR: Duration = Duration::from_secs(10 * 60);
/// How long keys serve while the issuer cannot be reached.
const USABLE_FOR: Duration = Duration::from_secs(24 * 3600);
/// The least time between two fetches, however many tokens name unknown keys.
const FETCH_INTERVAL: Duration = Duration::from_secs(10);
/// For discovery and the keys together, in real time.
const FETCH_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_DOCUMENT_BYTES: usize = 256 << 10;
const MAX_KEYS: usize = 64;

pub struct PublishedKey {
    pub id: Option<String>,
    /// The only algorithm that it is for, if the issuer names one.
    pub algorithm: Option<Algorithm>,
    pub key: DecodingKey,
}

pub type PublishedKeys = Arc<[PublishedKey]>;

/// Caches one issuer's keys. At most one fetch is under way, and a failed one keeps the old keys.
#[derive(Default)]
pub struct KeySet {
    /// The keys, and the monotonic time at which their fetch began.
    cached: Mutex<Option<(PublishedKeys, Duration)>>,
    /// When the last fetch ended. A fetch holds the lock.
    last_fetch: Arc<tokio::sync::Mutex<Option<Duration>>>,
}

/// What a fetch needs.
#[derive(Clone, Copy)]
pub struct KeyRequest<'a> {
    pub services: UserServices<'a>,
    pub app: &'a str,
    pub iss: &'a str,
    pub remote: &'a RemoteKeys,
}

impl KeySet {
    /// The keys, fetched first if they are old. `None` if there are none that can be used.
    pub async fn current(self: &Arc<Self>, request: KeyRequest<'_>) -> Option<PublishedKeys> {
        let now = request.services.cells.clock.monotonic();
        if let Some(keys) = self.younger_than(FRESH_FOR, now) {
            return Some(keys);
        }
        // Only the request that began a fetch waits for it, so a slow issuer delays no others.
        if self.last_fetch.try_lock().is_err()
            && let Some(keys) = self.younger_than(USABLE_FOR, now)
        {
            return Some(keys);
        }
        self.refresh(request).await
    }

    /// Fetches the keys, unless that has just been tried, and returns those that can be used.
    pub async fn refresh(self: &Arc<Self>, request: KeyRequest<'_>) -> Option<PublishedKeys> {
        let clock = request.services.cells.clock.clone();
        let mut last_fetch = self.last_fetch.clone().lock_owned().await;
        let now = clock.monotonic();
        if last_fetch.is_none_or(|at| now.saturating_sub(at) >= FETCH_INTERVAL) {
            let key_set = self.clone();
            let egress = request.services.egress.clone();
            let app = CellId::of_app(request.app);
            let iss = request.iss.to_owned();
            let remote = request.remote.clone();
            // A task of its own, so that clients who hang up can neither cut it off nor repeat it.
            let task = tokio::spawn(async move {
                match fetch(&egress, &iss, &remote).await {
                    Ok(keys) => *key_set.cached.lock() = Some((keys, now)),
                    Err(error) => {
                        let table = &remote.grants.table;
                        let line = format!("the keys of [{table}] cannot be fetched: {error}");
                        remote.grants.logs.note(&app, line);
                    }
                }
                *last_fetch = Some(clock.monotonic());
            });
            task.await.ok()?;
        }
        self.younger_than(USABLE_FOR, now)
    }

    fn younger_than(&self, age: Duration, now: Duration) -> Option<PublishedKeys> {
        let (keys, fetched_at) = self.cached.lock().clone()?;
        (now.saturating_sub(fetched_at) < age).then_some(keys)
    }
}

async fn fetch(egress: &Egress, iss: &str, remote: &RemoteKeys) -> Result<PublishedKeys> {
    #[derive(Deserialize)]
    struct JwkSet {
        keys: Vec<Value>,
    }

    let work = async {
        let url = match &remote.jwks_url {
            Some(url) => url.clone(),
            None => discover(egress, iss, remote).await?,
        };
        let set: JwkSet = get_json(egress, remote, &url[..url::Position::AfterQuery]).await?;
        let keys = set.keys.into_iter().filter_map(published_key);
        Ok::<PublishedKeys, Error>(keys.take(MAX_KEYS).collect())
    };
    let timed_out = |_| failed(format!("the issuer did not answer in {FETCH_TIMEOUT:?}"));
    tokio::time::timeout(FETCH_TIMEOUT, work)
        .await
        .map_err(timed_out)?
}

/// The URL of the issuer's keys.
async fn discover(egress: &Egress, iss: &str, remote: &RemoteKeys) -> Result<Url> {
    #[derive(Deserialize)]
    struct Configuration {
        issuer: String,
        jwks_uri: Url,
    }

    let base = iss.trim_end_matches('/');
    let url = format!("{base}/.well-known/openid-configuration");
    let Configuration { issuer, jwks_uri } = get_json(egress, remote, &url).await?;
    if issuer != iss {
        return Err(failed(format!(
            "{url} describes the issuer {issuer:.200}; `issuer` must be exactly that"
        )));
    }
    if !is_secure(&jwks_uri) {
        return Err(failed(format!(
            "{url} has a `jwks_uri` that is not an https URL"
        )));
    }
    Ok(jwks_uri)
}

async fn get_json<T: DeserializeOwned>(
    egress: &Egress,
    remote: &RemoteKeys,
    url: &str,
) -> Result<T> {
    let request = http::Request::get(url)
        .header("accept", "application/json")
        .header("user-agent", concat!("torpor/", env!("CARGO_PKG_VERSION")))
        .body(String::new())
        .map_err(|error| failed(format!("{url:.200} cannot be used: {error}")))?;
    let response = egress.fetch(&remote.grants, request).await?;
    let status = response.status();
    if !status.is_success() {
        return Err(failed(format!("{url:.200} answered with {status}")));
    }
    let body = Limited::new(response.into_body(), MAX_DOCUMENT_BYTES).collect();
    let body = body
        .await
        .map_err(|error| failed(format!("{url:.200} cannot be read: {error}")))?;
    serde_json::from_slice(&body.to_bytes())
        .map_err(|error| failed(format!("{url:.200} is malformed: {error}")))
}

/// `None` for anything but a public key that is for signatures. A set may hold others.
fn published_key(jwk: Value) -> Option<PublishedKey> {
    let algorithm = match jwk["alg"].as_str() {
        Some(name) => Some(name.parse::<Algorithm>().ok()?),
        None => None,
    };
    let jwk: Jwk = serde_json::from_value(jwk).ok()?;
    let key = DecodingKey::from_jwk(&jwk).ok()?;
    let common = jwk.common;
    let is_for_signatures = matches!(common.public_key_use, None | Some(PublicKeyUse::Signature));
    let may_verify = common
        .key_operations
        .is_none_or(|operations| operations.contains(&KeyOperations::Verify));
    let is_public = key.family() != AlgorithmFamily::Hmac;
    (is_for_signatures && may_verify && is_public).then_some(PublishedKey {
        id: common.key_id,
        algorithm,
        key,
    })
}

fn failed(message: String) -> Error {
    ErrorKind::HttpFailed.error(message)
}
