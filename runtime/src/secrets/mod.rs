//! An app's secrets at rest: sealed with a key that is not in the store.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use parking_lot::Mutex;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::app::versions;
use crate::base::master_key::MasterKey;
use crate::base::text;
use crate::cell::Cells;
use crate::sandbox::egress::{Allowlist, Secret, Vault};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::telemetry::AuditEvent;
use crate::{ErrorKind, Result, Timestamp};

const VALUE_BYTES: std::ops::RangeInclusive<usize> = 8..=16 << 10;
const MAX_SECRETS: usize = 256;

/// A secret, without its value.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct SecretInfo {
    /// Its name.
    pub name: String,
    /// The hosts that it is pinned to. With none, the manifest alone says where it goes.
    pub hosts: Vec<String>,
    /// When it was stored; `None` for one that the environment or the embedding program gives.
    pub set_at: Option<Timestamp>,
}

/// What setting a secret does to its pin: the hosts beyond which it never goes.
pub enum Pin {
    Keep,
    To(Vec<String>),
    Remove,
}

impl Pin {
    /// Naming no host is not asking for the pin's removal.
    pub fn to_or_keep(hosts: &[&str]) -> Self {
        if hosts.is_empty() {
            Self::Keep
        } else {
            Self::To(hosts.iter().map(|host| (*host).into()).collect())
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Sealed {
    nonce: [u8; 12],
    bytes: Vec<u8>,
    hosts: Vec<String>,
    set_at: Timestamp,
}

impl Record for Sealed {}

pub struct SecretStore {
    cells: Arc<Cells>,
    key: LessSafeKey,
    /// By app and name. They are never stored, and go before stored ones, whose pins they take.
    given: BTreeMap<(String, String), String>,
    vaults: Mutex<HashMap<String, Arc<Vault>>>,
    /// So that the vaults change in the order of the commits.
    changing: tokio::sync::Mutex<()>,
}

/// Base64 also has `=`, but only at its end.
fn is_from_env_file(text: &str) -> bool {
    let is_name = |name: &str| {
        !name.is_empty()
            && name
                .bytes()
                .all(|c| matches!(c, b'A'..=b'Z' | b'0'..=b'9' | b'_'))
    };
    let assignment = text.strip_prefix("export ").unwrap_or(text).split_once('=');
    assignment.is_some_and(|(name, value)| {
        is_name(name.trim_end()) && !value.trim_matches('=').is_empty()
    }) || ['"', '\'']
        .iter()
        .any(|quote| text.starts_with(*quote) && text.ends_with(*quote))
}

fn checked(name: &str, value: &str, hosts: &[String]) -> Result<Secret> {
    text::check_identifier(name, "the secret's name")?;
    if !VALUE_BYTES.contains(&value.trim().len()) {
        return Err(ErrorKind::InvalidRequest.error(format!(
            "the secret `{name}` must be from 8 bytes to 16 KiB long"
        )));
    }
    if is_from_env_file(value.trim()) {
        return Err(ErrorKind::InvalidRequest.error(format!(
            "the secret `{name}` is in quotes, or begins with `NAME=` as in a .env file; give only the value"
        )));
    }
    let mut pinned_to = Allowlist::default();
    hosts.iter().try_for_each(|host| pinned_to.allow(host))?;
    Ok(Secret {
        value: value.trim().into(),
        pinned_to: (!hosts.is_empty()).then_some(pinned_to),
    })
}

/// Ties a sealed value to its place and its hosts.
fn context(app: &str, name: &str, hosts: &[String]) -> Aad<Vec<u8>> {
    Aad::from(keys::names(&[app, name, &hosts.join(" ")]))
}

impl SecretStore {
    pub fn new(
        cells: Arc<Cells>,
        master_key: &MasterKey,
        given: BTreeMap<(String, String), String>,
    ) -> Result<Self> {
        given
            .iter()
            .try_for_each(|((_, name), value)| checked(name, value, &[]).map(drop))?;
        let key = UnboundKey::new(&CHACHA20_POLY1305, &master_key.derive("secrets"))
            .expect("the key has its length");
        Ok(Self {
            cells,
            key: LessSafeKey::new(key),
            given,
            vaults: Mutex::default(),
            changing: Default::default(),
        })
    }

    async fn stored(&self, app: &str) -> Result<Vec<(String, Sealed)>> {
        let rows = self
            .cells
            .view(&versions::cell(app))
            .await?
            .scan(Table::Secrets, Scan::all())
            .await?;
        rows.into_iter()
            .map(|(name, value)| {
                Ok((
                    String::from_utf8_lossy(&name).into(),
                    record::decode(&value)?,
                ))
            })
            .collect()
    }

    /// The names and values that the environment or the embedding program gives.
    pub(crate) fn given(&self, app: &str) -> impl Iterator<Item = (&String, &String)> {
        self.given
            .iter()
            .filter(move |((owner, _), _)| owner == app)
            .map(|((_, name), value)| (name, value))
    }

    /// A change to a stored secret would not change what is sent while a given one goes before it.
    fn check_not_given(&self, app: &str, name: &str) -> Result<()> {
        if self.given(app).all(|(given, _)| given != name) {
            return Ok(());
        }
        let variable = format!("TORPOR_SECRET_{app}__{name}")
            .to_uppercase()
            .replace('-', "_");
        Err(ErrorKind::Conflict.error(format!(
            "the server has the secret `{name}` from {variable} or `Builder::secret`, which goes before a stored one; \
             change it there, or start the server without it"
        )))
    }

    /// Reads the app's secrets into the vault that all its versions share.
    pub async fn load(&self, app: &str) -> Result<Arc<Vault>> {
        let _turn = self.changing.lock().await;
        let mut secrets = BTreeMap::new();
        let mut pins = BTreeMap::new();
        for (
            name,
            Sealed {
                nonce,
                mut bytes,
                hosts,
                ..
            },
        ) in self.stored(app).await?
        {
            pins.insert(name.clone(), hosts.clone());
            let value = self.key.open_in_place(
                Nonce::assume_unique_for_key(nonce),
                context(app, &name, &hosts),
                &mut bytes,
            );
            match value {
                Ok(value) => drop(secrets.insert(
                    name.clone(),
                    checked(&name, &String::from_utf8_lossy(value), &hosts)?,
                )),
                Err(_) => tracing::error!(
                    "the secret `{name}` of app `{app}` was sealed with another master key; set it again"
                ),
            }
        }
        for (name, value) in self.given(app) {
            secrets.insert(
                name.clone(),
                checked(name, value, &pins.remove(name).unwrap_or_default())?,
            );
        }
        let vault = self.vaults.lock().entry(app.into()).or_default().clone();
        *vault.write() = secrets;
        Ok(vault)
    }

    pub async fn list(&self, app: &str) -> Result<Vec<SecretInfo>> {
        let mut secrets = BTreeMap::new();
        for (name, sealed) in self.stored(app).await? {
            secrets.insert(
                name.clone(),
                SecretInfo {
                    name,
                    hosts: sealed.hosts,
                    set_at: Some(sealed.set_at),
                },
            );
        }
        for (name, _) in self.given(app) {
            let hosts = secrets
                .remove(name)
                .map(|stored| stored.hosts)
                .unwrap_or_default();
            secrets.insert(
                name.clone(),
                SecretInfo {
                    name: name.clone(),
                    hosts,
                    set_at: None,
                },
            );
        }
        Ok(secrets.into_values().collect())
    }

    /// The app need not have been deployed yet.
    pub async fn set(&self, app: &str, name: &str, value: &str, pin: Pin, by: &str) -> Result<()> {
        text::check_identifier(app, "the app's name")?;
        text::check_identifier(name, "the secret's name")?;
        self.check_not_given(app, name)?;
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        let hosts = match pin {
            Pin::To(hosts) => hosts,
            Pin::Remove => Vec::new(),
            Pin::Keep => {
                let stored: Option<Sealed> = turn.record(Table::Secrets, name.as_bytes()).await?;
                stored.map(|stored| stored.hosts).unwrap_or_default()
            }
        };
        let mut bytes = checked(name, value, &hosts)?.value.into_bytes();
        let nonce = rand::random();
        let sealed = self.key.seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            context(app, name, &hosts),
            &mut bytes,
        );
        sealed.map_err(|_| ErrorKind::Internal.error("the secret could not be sealed"))?;
        let deed = AuditEvent::new(
            by,
            "secret.set",
            "done",
            json!({"name": name, "hosts": hosts}),
        );
        turn.put_record(
            Table::Secrets,
            name.as_bytes(),
            &Sealed {
                nonce,
                bytes,
                hosts,
                set_at: turn.now(),
            },
        );
        if turn.scan(Table::Secrets, Scan::all()).await?.len() > MAX_SECRETS {
            return Err(ErrorKind::LimitExceeded
                .error(format!("an app can have {MAX_SECRETS} secrets; delete one")));
        }
        deed.commit(&self.cells, turn).await?;
        self.cells.announce(&versions::cell(app)).await
    }

    pub async fn delete(&self, app: &str, name: &str, by: &str) -> Result<()> {
        text::check_identifier(app, "the app's name")?;
        self.check_not_given(app, name)?;
        let mut turn = self.cells.turn(&versions::cell(app)).await?;
        if turn.get(Table::Secrets, name.as_bytes()).await?.is_none() {
            return Err(
                ErrorKind::NotFound.error(format!("app `{app}` has no stored secret `{name:.64}`"))
            );
        }
        turn.delete(Table::Secrets, name.as_bytes());
        let deed = AuditEvent::new(by, "secret.delete", "done", json!({"name": name}));
        deed.commit(&self.cells, turn).await?;
        self.cells.announce(&versions::cell(app)).await
    }
}
