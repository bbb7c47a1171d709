//! The name of a cell.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::store::record::Record;
use crate::store::{Shard, record};

/// What a cell is. The letter is part of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[repr(u8)]
pub enum Kind {
    Actor = b'a',
    Blob = b'b',
    App = b'p',
    Run = b'r',
    Topic = b't',
    Pool = b'o',
    /// The account of a quota, or of a shared budget.
    Quota = b'q',
    Governor = b'g',
    Schedules = b's',
    Notifier = b'c',
    /// The tokens for one of an app's MCP servers.
    OAuth = b'u',
}

impl Kind {
    const ALL: &[Self] = &[
        Self::Actor,
        Self::Blob,
        Self::App,
        Self::Run,
        Self::Topic,
        Self::Pool,
        Self::Quota,
        Self::Governor,
        Self::Schedules,
        Self::Notifier,
        Self::OAuth,
    ];

    /// What the ids of an app's cells of this kind start with.
    pub fn prefix(self, app: &str) -> Vec<u8> {
        [&[self as u8], app.as_bytes(), &[0]].concat()
    }

    /// The kinds of which the app can have cells in that shard.
    pub(super) fn in_shard(shard: Shard, app: &str) -> impl Iterator<Item = Self> + use<> {
        let is_apps_shard = CellId::of_app(app).shard() == shard;
        let all = Self::ALL.iter().copied();
        all.filter(move |kind| is_apps_shard || !kind.is_in_apps_shard())
    }

    /// An app has few cells of these kinds. They share one shard, so that one node has them all.
    fn is_in_apps_shard(self) -> bool {
        matches!(
            self,
            Self::App
                | Self::Pool
                | Self::Governor
                | Self::Schedules
                | Self::Notifier
                | Self::OAuth
        )
    }
}

/// A kind, an app, a class and a name, held as they appear in keys. Cheap to clone.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(into = "Arc<str>", try_from = "Arc<str>")]
pub struct CellId {
    kind: Kind,
    shard: Shard,
    encoded: Arc<str>,
}

impl Record for CellId {}

impl CellId {
    /// The names must have been checked: none may hold a zero byte.
    pub fn new(kind: Kind, app: &str, class: &str, name: &str) -> Self {
        let encoded: Arc<str> = format!("{}{app}\0{class}\0{name}\0", kind as u8 as char).into();
        let shard_key: &str = if kind.is_in_apps_shard() {
            app
        } else {
            &encoded
        };
        let shard = Shard::of(shard_key.as_bytes());
        Self {
            kind,
            shard,
            encoded,
        }
    }

    /// The app's own cell, which holds its versions and its secrets.
    pub fn of_app(app: &str) -> Self {
        Self::new(Kind::App, app, "", "")
    }

    /// For each shard, a cell of the app that stores nothing. A request to it reaches the shard's
    /// owner. No topic has a class, so these are no topic's cells.
    pub(super) fn one_in_each_shard(app: &str) -> Vec<Self> {
        let mut by_shard = std::collections::BTreeMap::new();
        let mut number = 0_u64;
        while by_shard.len() < Shard::COUNT {
            let cell = Self::new(Kind::Topic, app, "shard", &number.to_string());
            by_shard.entry(cell.shard()).or_insert(cell);
            number += 1;
        }
        by_shard.into_values().collect()
    }

    /// Reads the id with which `bytes` starts.
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let damaged = || record::damaged("a cell's id is malformed");
        let (letter, names) = bytes.split_first().ok_or_else(damaged)?;
        let kind = Kind::ALL
            .iter()
            .find(|kind| **kind as u8 == *letter)
            .ok_or_else(damaged)?;
        let mut names = names.split(|byte| *byte == 0);
        let mut next = || {
            names
                .next()
                .and_then(|name| str::from_utf8(name).ok())
                .ok_or_else(damaged)
        };
        Ok(Self::new(*kind, next()?, next()?, next()?))
    }

    pub fn as_bytes(&self) -> &[u8] {
        self.encoded.as_bytes()
    }

    pub fn kind(&self) -> Kind {
        self.kind
    }

    pub fn shard(&self) -> Shard {
        self.shard
    }

    pub fn app(&self) -> &str {
        self.part(0)
    }

    pub fn class(&self) -> &str {
        self.part(1)
    }

    pub fn name(&self) -> &str {
        self.part(2)
    }

    fn part(&self, index: usize) -> &str {
        self.encoded[1..].split('\0').nth(index).unwrap_or_default()
    }
}

impl std::fmt::Display for CellId {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}/{}", self.class(), self.name())
    }
}

impl From<CellId> for Arc<str> {
    fn from(id: CellId) -> Self {
        id.encoded
    }
}

impl TryFrom<Arc<str>> for CellId {
    type Error = crate::Error;

    fn try_from(encoded: Arc<str>) -> Result<Self> {
        Self::decode(encoded.as_bytes())
    }
}
