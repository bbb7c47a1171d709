//! An actor's ledger: facts that are appended with its turns, and never rewritten.

mod comparison;
#[cfg(test)]
mod formats;
mod import;
mod projection;
mod rebuild;
mod reducer;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

pub use self::projection::{ProjectionRow, ProjectionState, ProjectionStatus};
pub use self::reducer::Reducer;
use super::Actors;
use super::turn::ActorTurn;
use crate::app::Class;
use crate::base::text;
use crate::cell::{CellId, Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::{ErrorKind, Limit, Limits, Page, Paging, Result, Timestamp};

const PAGE_ROWS: usize = 256;
const PAGE_BYTES: usize = 1 << 20;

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
    kind: Option<String>,
    from: u64,
    before: Option<u64>,
    reverse: bool,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    kind: String,
    payload: String,
    at: Timestamp,
}

impl Record for Stored {}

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

    fn scan(&self) -> Scan {
        let scan = Scan::all()
            .starting_at(&keys::numbered(b"", self.from))
            .reversed(self.reverse);
        scan.before(&keys::numbered(b"", self.before.unwrap_or(u64::MAX)))
    }

    /// The facts of this kind among those of `scan`, by number.
    async fn rows(&self, view: &View, scan: Scan) -> Result<Vec<Row>> {
        let Some(kind) = &self.kind else {
            return view.scan(Table::Facts, scan).await;
        };
        let prefix = keys::names(&[kind]);
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (key, _) in view
            .scan(Table::FactsByKind, scan.clone().under(&prefix))
            .await?
        {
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

    /// Up to `limit` of the facts, and fewer if they are large. The filter then leaves those out.
    async fn next_page(&mut self, view: &View, limit: usize) -> Result<Vec<Fact>> {
        let rows = self
            .rows(
                view,
                self.scan()
                    .limit(limit.min(PAGE_ROWS))
                    .max_bytes(PAGE_BYTES),
            )
            .await?;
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
    fn decode((key, value): Row) -> Result<Self> {
        let Stored { kind, payload, at } = record::decode(&value)?;
        Ok(Self {
            seq: keys::number_of(&key)?,
            kind,
            payload: text::raw_json(payload),
            at,
        })
    }

    /// The fact that would be the next.
    async fn next(turn: &Turn, kind: &str, payload: String) -> Result<Self> {
        Ok(Self {
            seq: last_seq(turn, "").await? + 1,
            kind: kind.into(),
            payload: text::raw_json(payload),
            at: turn.now(),
        })
    }

    fn write(&self, turn: &mut Turn) -> u64 {
        let stored = Stored {
            kind: self.kind.clone(),
            payload: self.payload.get().into(),
            at: self.at,
        };
        turn.put_record(Table::Facts, &keys::numbered(b"", self.seq), &stored);
        turn.put(
            Table::FactsByKind,
            &keys::numbered(&keys::names(&[&self.kind]), self.seq),
            Bytes::new(),
        );
        for kind in ["", &self.kind] {
            turn.put_record(Table::LastFacts, kind.as_bytes(), &self.seq);
        }
        self.seq
    }
}

/// The number of the last fact of a kind; with the empty kind, of any. 0 if there is none.
pub async fn last_seq(view: &View, kind: &str) -> Result<u64> {
    Ok(view
        .record(Table::LastFacts, kind.as_bytes())
        .await?
        .unwrap_or(0))
}

/// Checks the JSON of a fact or of a projection's row.
fn check_small(json: &str, what: &str, limits: &Limits) -> Result<String> {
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
    let fits = class
        .fact_schemas
        .get(kind)
        .map(|schema| schema.check(&payload, format_args!("the fact `{kind}`")));
    fits.transpose()
        .map(|_| payload)
        .map_err(|error| ErrorKind::InvalidRequest.error(error.message()))
}

/// Appends a fact of one of the runtime's own kinds, which no projection reads.
pub async fn append_own(turn: &mut Turn, kind: &str, payload: serde_json::Value) -> Result<u64> {
    Ok(
        Fact::next(turn, &format!("torpor.{kind}"), payload.to_string())
            .await?
            .write(turn),
    )
}

/// Removes the facts and the projections.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    for (kind, _) in turn.scan(Table::Projections, Scan::all()).await? {
        turn.set_due(&Work::Rebuild(String::from_utf8_lossy(&kind).into()), None)
            .await?;
    }
    for table in [
        Table::Facts,
        Table::FactsByKind,
        Table::LastFacts,
        Table::Projections,
        Table::ProjectionRows,
    ] {
        turn.clear(table).await?;
    }
    Ok(())
}

impl ActorTurn {
    /// Appends a fact and folds it into the projections that are ready. After an error it has done neither.
    pub(super) async fn append(&mut self, kind: &str, payload: &str) -> Result<u64> {
        let fact = Fact::next(&self.turn, kind, check_fact(&self.class, kind, payload)?).await?;
        let changes = self.reducer.fold_live(&self.turn, &fact).await?;
        self.check_room(
            payload.len() + changes.iter().map(projection::Change::bytes).sum::<usize>(),
        )?;
        changes
            .into_iter()
            .for_each(|change| change.write(&mut self.turn));
        Ok(*self.last_fact.insert(fact.write(&mut self.turn)))
    }

    /// It fails rather than leave any of the first `limit` out.
    pub(super) async fn facts(
        &mut self,
        mut filter: FactFilter,
        limit: usize,
    ) -> Result<Vec<Fact>> {
        let mut facts = Vec::new();
        let mut bytes = 0;
        loop {
            let page = filter.next_page(&self.turn, limit - facts.len()).await?;
            bytes += page
                .iter()
                .map(|fact| size_of::<Fact>() + fact.payload.get().len())
                .sum::<usize>();
            self.check_read(bytes)?;
            let ended = page.is_empty();
            facts.extend(page);
            if ended || facts.len() >= limit {
                return Ok(facts);
            }
            tokio::task::yield_now().await;
        }
    }
}

impl Actors {
    pub async fn facts(
        &self,
        actor: &CellId,
        filter: &FactFilter,
        paging: &Paging,
    ) -> Result<Page<Fact>> {
        paging.page(
            filter
                .rows(
                    &self.cells.view(actor).await?,
                    paging.narrow(filter.scan())?,
                )
                .await?,
            Fact::decode,
        )
    }

    /// Some of the facts, the oldest first, as soon as any is durable; and the filter for the rest.
    pub async fn tail_facts(
        &self,
        actor: &CellId,
        filter: FactFilter,
    ) -> Result<(Vec<Fact>, FactFilter)> {
        let read = |view: View| {
            let mut rest = FactFilter {
                reverse: false,
                ..filter.clone()
            };
            async move {
                let facts = rest.next_page(&view, PAGE_ROWS).await?;
                Ok(Some((facts, rest)).filter(|(facts, _)| !facts.is_empty()))
            }
        };
        self.cells.until(actor, read).await
    }
}
