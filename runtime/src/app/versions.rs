//! An app's history of versions, as stored in [its own cell](crate::cell::CellId::of_app).

use std::collections::BTreeMap;

use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};

use crate::cell::{Turn, View};
use crate::manifest::Vars;
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{ErrorKind, Page, Paging, Result, Timestamp};

/// All that defines a version.
#[derive(Clone, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Release {
    pub manifest: String,
    /// The digest of each, by its path in the manifest.
    pub components: BTreeMap<String, String>,
    #[serde(default)]
    pub vars: Vars,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    #[serde(with = "record::growing")]
    release: Release,
    deployed_at: Timestamp,
    /// The version that was being served when this one was first deployed.
    replaced: Option<u64>,
}

impl Record for Stored {}

/// The numbers of the version that is served, and of the newest. Both are zero before the first
/// deployment.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Pointers {
    pub current: u64,
    pub latest: u64,
}

impl Record for Pointers {}

/// One deployed version of an app.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Version {
    /// Its number, from 1.
    pub version: u64,
    /// Whether it is the one being served.
    pub current: bool,
    /// When it was first deployed.
    pub deployed_at: Timestamp,
    /// The SHA-256 of each component, by its path in the manifest.
    pub components: BTreeMap<String, String>,
}

impl Record for Version {}

pub async fn pointers(view: &View) -> Result<Pointers> {
    Ok(view.record(Table::AppState, b"").await?.unwrap_or_default())
}

fn key(version: u64) -> Vec<u8> {
    keys::numbered(b"", version)
}

async fn stored(view: &View, version: u64) -> Result<Stored> {
    let stored = view.record(Table::Versions, &key(version)).await?;
    stored.ok_or_else(|| {
        let app = view.id().app();
        ErrorKind::NotFound.error(format!(
            "app `{app}` has no version {version}; `torpor versions {app}` lists them"
        ))
    })
}

pub async fn release(view: &View, version: u64) -> Result<Release> {
    Ok(stored(view, version).await?.release)
}

pub async fn deployed_at(view: &View, version: u64) -> Result<Timestamp> {
    Ok(stored(view, version).await?.deployed_at)
}

pub async fn current(view: &View) -> Result<Version> {
    let current = pointers(view).await?.current;
    Ok(stored(view, current).await?.into_version(current, current))
}

/// Whether any stored release passes `test`. The newest are tried first.
pub async fn any_release(view: &View, test: impl Fn(&Release) -> bool) -> Result<bool> {
    let mut rest = Scan::all().reversed(true).limit(16);
    loop {
        let rows = view.scan(Table::Versions, rest.clone()).await?;
        let Some((last, _)) = rows.last() else {
            return Ok(false);
        };
        rest = rest.before(last);
        for (_, value) in &rows {
            if test(&record::decode::<Stored>(value)?.release) {
                return Ok(true);
            }
        }
    }
}

/// The digests of the components of all stored versions.
pub async fn all_components(view: &View) -> Result<std::collections::BTreeSet<String>> {
    let mut digests = std::collections::BTreeSet::new();
    let mut rest = Scan::bulk();
    loop {
        let rows = view.scan(Table::Versions, rest.clone()).await?;
        let Some((last, _)) = rows.last() else {
            return Ok(digests);
        };
        rest = rest.after(last);
        for (_, value) in &rows {
            let stored: Stored = record::decode(value)?;
            digests.extend(stored.release.components.into_values());
        }
    }
}

/// Whether any stored version has the component with this digest.
pub fn has_component<'a>(view: &'a View, digest: &'a str) -> BoxFuture<'a, Result<bool>> {
    let has_it = move |release: &Release| release.components.values().any(|own| own == digest);
    any_release(view, has_it).boxed()
}

/// The version that a rollback serves by default.
pub async fn replaced_by_current(view: &View) -> Result<Option<u64>> {
    let current = pointers(view).await?.current;
    Ok(stored(view, current).await?.replaced)
}

/// Whether the version is being served, or is the one that a rollback would serve.
pub async fn is_needed(view: &View, version: u64) -> Result<bool> {
    Ok(pointers(view).await?.current == version
        || replaced_by_current(view).await? == Some(version))
}

/// Makes `version` the current one, and stores it if it is new.
pub async fn make_current(turn: &mut Turn, version: u64, release: Release) -> Result<Version> {
    let Pointers { current, latest } = pointers(turn).await?;
    if version > latest {
        let stored = Stored {
            release,
            deployed_at: turn.now(),
            replaced: (current > 0).then_some(current),
        };
        turn.put_record(Table::Versions, &key(version), &stored);
    }
    if latest == 0 {
        // A new app has no actors yet, so none has to be searched for a dead alarm, or counted.
        turn.put(Table::DeadAlarmsIndexed, b"", Default::default());
        turn.put(Table::DiskCounted, b"", Default::default());
    }
    crate::users::ensure_key_salt(turn).await?;
    let pointers = Pointers {
        current: version,
        latest: latest.max(version),
    };
    turn.put_record(Table::AppState, b"", &pointers);
    let app = turn.id().app().to_owned();
    turn.set_index(Index::Apps, app.as_bytes(), Some(&()));
    Ok(stored(turn, version).await?.into_version(version, version))
}

pub fn remove(turn: &mut Turn, version: u64) {
    turn.delete(Table::Versions, &key(version));
}

/// The stored versions, newest first.
pub async fn list(view: &View, paging: &Paging) -> Result<Page<Version>> {
    let current = pointers(view).await?.current;
    let scan = paging.narrow(Scan::all().reversed(true))?;
    let rows = view.scan(Table::Versions, scan).await?;
    paging.page(rows, |(key, value)| {
        let stored: Stored = record::decode(&value)?;
        Ok(stored.into_version(keys::number_of(&key)?, current))
    })
}

impl Stored {
    fn into_version(self, version: u64, current: u64) -> Version {
        Version {
            version,
            current: version == current,
            deployed_at: self.deployed_at,
            components: self.release.components,
        }
    }
}
