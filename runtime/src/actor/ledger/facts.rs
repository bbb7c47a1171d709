//! Facts: how they are stored, read and validated.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{PAGE_BYTES, PAGE_ROWS};
use crate::app::Class;
use crate::base::text;
use crate::cell::{Turn, View};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::{ErrorKind, Limit, Limits, Result, Timestamp};

/// The key in `Table::LastFacts` for the last fact of any kind. The other keys are kinds.
const ANY_KIND: &str = "";

/// Something that happened to an actor.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Fact {
    /// Its place in the ledger, from 1.
    pub seq: u64,
    /// Its kind. Those that start with `torpor.` are the runtime's own.
    pub kind: String,
    /// Its details, as JSON.
    pub payload: Box<RawValue>,
    /// When it was appended.
    pub at: Timestamp,
}

/// Which facts to read. Each part that is given narrows them.
#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct FactFilter {
    pub(super) kind: Option<String>,
    pub(super) from: u64,
    pub(super) before: Option<u64>,
    pub(super) reverse: bool,
}

#[derive(Serialize, Deserialize)]
struct StoredFact {
    kind: String,
    payload: String,
    at: Timestamp,
}

impl Record for StoredFact {}

impl FactFilter {
    /// Only facts of this kind.
    pub fn kind(self, kind: impl Into<String>) -> Self {
        Self {
            kind: Some(kind.into()),
            ..self
        }
    }

    /// Only fact number `seq` and later ones.
    pub fn from(self, seq: u64) -> Self {
        Self { from: seq, ..self }
    }

    /// Only facts before number `seq`.
    pub fn before(self, seq: u64) -> Self {
        Self {
            before: Some(seq),
            ..self
        }
    }

    /// The newest first.
    pub fn reverse(self) -> Self {
        Self {
            reverse: true,
            ..self
        }
    }

    pub(super) fn scan(&self) -> Scan {
        let scan = Scan::all()
            .starting_at(&keys::numbered(b"", self.from))
            .reversed(self.reverse);
        scan.before(&keys::numbered(b"", self.before.unwrap_or(u64::MAX)))
    }

    /// The rows of the facts in `scan` that have this filter's kind, keyed by number.
    pub(super) async fn rows(&self, view: &View, scan: Scan) -> Result<Vec<Row>> {
        let Some(kind) = &self.kind else {
            return view.scan(Table::Facts, scan).await;
        };
        let prefix = keys::names(&[kind]);
        let mut rows = Vec::new();
        let mut bytes = 0;
        let of_kind = scan.clone().under(&prefix);
        for (key, _) in view.scan(Table::FactsByKind, of_kind).await? {
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
            let key = key.slice(prefix.len()..);
            let value = view
                .get(Table::Facts, &key)
                .await?
                .ok_or_else(|| record::damaged("a fact is missing"))?;
            bytes += value.len();
            rows.push((key, value));
        }
        Ok(rows)
    }

    /// Reads up to `limit` facts, or fewer if they are large, and moves the filter past them.
    pub(super) async fn next_page(&mut self, view: &View, limit: usize) -> Result<Vec<Fact>> {
        let scan = self
            .scan()
            .limit(limit.min(PAGE_ROWS))
            .max_bytes(PAGE_BYTES);
        let rows = self.rows(view, scan).await?;
        let facts = rows
            .into_iter()
            .map(Fact::decode)
            .collect::<Result<Vec<_>>>()?;
        match facts.last() {
            Some(last) if self.reverse => self.before = Some(last.seq),
            Some(last) => self.from = last.seq + 1,
            None => {}
        }
        Ok(facts)
    }
}

impl Fact {
    pub(super) fn decode((key, value): Row) -> Result<Self> {
        let StoredFact { kind, payload, at } = record::decode(&value)?;
        Ok(Self {
            seq: keys::number_of(&key)?,
            kind,
            payload: text::raw_json(payload),
            at,
        })
    }

    /// Makes the next fact of the ledger, without writing it.
    pub(super) async fn next(turn: &Turn, kind: &str, payload: String) -> Result<Self> {
        Ok(Self {
            seq: last_seq(turn).await? + 1,
            kind: kind.into(),
            payload: text::raw_json(payload),
            at: turn.now(),
        })
    }

    pub(super) fn write(&self, turn: &mut Turn) {
        let stored = StoredFact {
            kind: self.kind.clone(),
            payload: self.payload.get().into(),
            at: self.at,
        };
        turn.put_record(Table::Facts, &keys::numbered(b"", self.seq), &stored);
        let key_by_kind = keys::numbered(&keys::names(&[&self.kind]), self.seq);
        turn.put(Table::FactsByKind, &key_by_kind, Bytes::new());
        for kind in [ANY_KIND, &self.kind] {
            turn.put_record(Table::LastFacts, kind.as_bytes(), &self.seq);
        }
    }
}

/// The number of the ledger's last fact, or 0 if it has none.
pub async fn last_seq(view: &View) -> Result<u64> {
    last_seq_of_kind(view, ANY_KIND).await
}

/// The number of the last fact of `kind`, or 0 if there is none.
pub async fn last_seq_of_kind(view: &View, kind: &str) -> Result<u64> {
    let seq = view.record(Table::LastFacts, kind.as_bytes()).await?;
    Ok(seq.unwrap_or(0))
}

/// Checks the JSON of a fact or of a projection's row.
pub fn check_small(json: &str, what: &str, limits: &Limits) -> Result<String> {
    limits
        .check(Limit::FactSize, json.len(), what)
        .map_err(|error| {
            let remedy = "put bulk bytes in the artifact store, and keep their digest here";
            ErrorKind::LimitExceeded.error(format!("{}; {remedy}", error.message()))
        })?;
    text::payload(json, what, limits)
}

/// Checks a fact that a guest gives, and returns its payload.
pub fn check_fact(class: &Class, kind: &str, payload: &str) -> Result<String> {
    text::check_fact_kind(kind)?;
    let payload = check_small(payload, "the fact's payload", class.limits())?;
    if let Some(schema) = class.fact_schemas.get(kind) {
        schema
            .check(&payload, format_args!("the fact `{kind}`"))
            .map_err(|error| ErrorKind::InvalidRequest.error(error.message()))?;
    }
    Ok(payload)
}

/// Appends a fact of one of the runtime's own kinds, which no projection reads. Returns its number.
pub async fn append_runtime_fact(
    turn: &mut Turn,
    kind: &str,
    payload: serde_json::Value,
) -> Result<u64> {
    let fact = Fact::next(turn, &format!("torpor.{kind}"), payload.to_string()).await?;
    fact.write(turn);
    Ok(fact.seq)
}
