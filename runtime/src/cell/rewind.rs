//! Reading a [history](super::history): finding a checkpoint, and the rows that lead back to it.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::history::{Epoch, HISTORY_TABLES, History, Mark};
use super::{Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record, strip};
use crate::{Error, ErrorKind, Result, Timestamp};

const EPOCHS_PER_PAGE: usize = 256;
const PAGE_ROWS: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;

/// A moment in an actor's past. Stored by position: add variants at the end.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Moment {
    Marked(Mark),
    At(Timestamp),
    BeforeVersion {
        version: u64,
        at: Timestamp,
    },
    /// Before the restore with this id, which began `at` that time. For an actor that it left
    /// alone, this is the present.
    BeforeRestore {
        id: u64,
        at: Timestamp,
    },
}

/// The way from the present state back to a checkpoint.
///
/// Each table with a base is emptied, and filled from that base. Then the saved values are put
/// back, the newest first.
#[derive(Clone, Serialize, Deserialize)]
pub struct Rewind {
    pub checkpoint: u64,
    /// The first epoch that had not begun when this was planned.
    until: u64,
    /// By table, its first base from the checkpoint on.
    bases: BTreeMap<u8, Base>,
    /// When the alarm was due.
    pub alarm: Option<Timestamp>,
    /// When the state changed from the checkpoint. `None` if it has not.
    pub changed_at: Option<Timestamp>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Base {
    /// The values that later epochs saved of the table do not apply to this base.
    epoch: u64,
    /// `None` if the table was empty.
    pub generation: Option<u32>,
}

/// A row as it once was.
pub struct PastRow {
    pub table: Table,
    pub key: Bytes,
    /// `None` if it did not exist.
    pub value: Option<Bytes>,
}

/// Some rows, and where the next page starts. A page can be empty and still have a next.
pub struct PastPage {
    pub rows: Vec<PastRow>,
    pub next: Option<Bytes>,
}

impl Rewind {
    pub fn base(&self, table: Table) -> Option<Base> {
        self.bases.get(&(table as u8)).copied()
    }
}

/// A walk over the epochs of a history, the newest first.
struct Epochs<'a> {
    view: &'a View,
    /// The epochs that have been read, with the next to return last.
    page: Vec<(u64, Epoch)>,
    rest: Scan,
}

impl<'a> Epochs<'a> {
    /// Walks back as far as epoch `oldest`.
    fn new(view: &'a View, history: &History, oldest: u64) -> Self {
        let latest_number = history.next.saturating_sub(1);
        let latest = history.latest.clone().filter(|_| latest_number >= oldest);
        let rest = Scan::all()
            .starting_at(&keys::numbered(b"", oldest))
            .before(&keys::numbered(b"", latest_number))
            .reversed(true)
            .limit(EPOCHS_PER_PAGE);
        Self {
            view,
            page: Vec::from_iter(latest.map(|latest| (latest_number, latest))),
            rest,
        }
    }

    async fn next(&mut self) -> Result<Option<(u64, Epoch)>> {
        if self.page.is_empty() {
            let rows = self.view.scan(Table::Epochs, self.rest.clone()).await?;
            if let Some((last, _)) = rows.last() {
                self.rest = self.rest.clone().before(last);
            }
            for (key, row) in rows.iter().rev() {
                self.page
                    .push((keys::number_of(key)?, record::decode(row)?));
            }
            tokio::task::consume_budget().await;
        }
        Ok(self.page.pop())
    }
}

fn gone(kept_since: Timestamp) -> Error {
    ErrorKind::Gone.error(format!(
        "the actor's history goes back only to {kept_since}; choose a later point, or use a backup"
    ))
}

impl Turn {
    /// The checkpoint with the actor's state at `moment`.
    pub async fn checkpoint_at(&self, moment: Moment) -> Result<u64> {
        let history = self.footprint().await?.history.unwrap_or_default();
        let unchanged_since = self.unchanged_since(&history);
        let kept_since = self.oldest_since(&history).await?;
        let kept_since = kept_since.unwrap_or(unchanged_since);
        let mut epochs = Epochs::new(self, &history, history.first);
        match moment {
            Moment::Marked(mark)
                if mark.history != history.id || mark.checkpoint > history.next =>
            {
                Err(ErrorKind::NotFound.error(
                    "the actor has no such bookmark; \
                     it may be another actor's, or from before this one was deleted",
                ))
            }
            Moment::Marked(mark) if mark.checkpoint < history.first => Err(gone(kept_since)),
            Moment::Marked(mark) => Ok(mark.checkpoint),
            Moment::At(at) if unchanged_since <= at => Ok(history.next),
            // If the clock was set back, a time can have come twice. The later one counts.
            Moment::At(at) => {
                while let Some((number, epoch)) = epochs.next().await? {
                    if epoch.since <= at {
                        return Ok(number);
                    }
                }
                Err(gone(kept_since))
            }
            Moment::BeforeVersion { version, at } => {
                let mut checkpoint = history.next;
                let mut followed_at = self.now();
                while let Some((number, epoch)) = epochs.next().await? {
                    // After a rollback an older version writes, so then only the time can tell.
                    let is_later = at < epoch.began_at && epoch.began_at <= followed_at;
                    if epoch.version >= version || (is_later && number + 1 == checkpoint) {
                        checkpoint = number;
                    }
                    followed_at = epoch.began_at;
                }
                let is_kept = checkpoint > history.first || kept_since <= at;
                if is_kept && history.forgotten_version < version {
                    return Ok(checkpoint);
                }
                Err(gone(kept_since))
            }
            Moment::BeforeRestore { id, at } => match self.epoch_of_restore(id).await? {
                Some(number) => Ok(number),
                None if kept_since <= at => Ok(history.next),
                None => Err(gone(kept_since)),
            },
        }
    }

    /// The epoch in which the restore `id` wrote, if that is kept.
    pub async fn epoch_of_restore(&self, id: u64) -> Result<Option<u64>> {
        let history = self.footprint().await?.history.unwrap_or_default();
        let mut epochs = Epochs::new(self, &history, history.first);
        while let Some((number, epoch)) = epochs.next().await? {
            if epoch.restore == Some(id) {
                return Ok(Some(number));
            }
        }
        Ok(None)
    }
}

impl View {
    async fn history(&self) -> Result<History> {
        let footprint = self.read_footprint().await?.unwrap_or_default();
        Ok(footprint.history.unwrap_or_default())
    }

    /// Since when the checkpoint of the oldest epoch was the state. `None` if no epoch is kept.
    async fn oldest_since(&self, history: &History) -> Result<Option<Timestamp>> {
        let oldest = match self.first(Table::Epochs, Scan::all()).await? {
            Some((_, row)) => Some(record::decode::<Epoch>(&row)?),
            None => history.latest.clone(),
        };
        Ok(oldest.map(|oldest| oldest.since))
    }

    /// The earliest time whose state the history has.
    pub async fn history_since(&self) -> Result<Timestamp> {
        let history = self.history().await?;
        let oldest = self.oldest_since(&history).await?;
        Ok(oldest.unwrap_or(history.closes_at))
    }

    /// Whether the checkpoint is still kept.
    pub async fn has_mark(&self, mark: Mark) -> Result<bool> {
        let history = self.history().await?;
        Ok(history.id == mark.history && history.first <= mark.checkpoint)
    }

    /// Whether a restore is under way, in which case the tables hold a mixture of two states.
    pub async fn is_being_restored(&self) -> Result<bool> {
        self.contains(Table::Restore, b"").await
    }

    pub async fn plan_rewind(&self, checkpoint: u64) -> Result<Rewind> {
        let history = self.history().await?;
        let mut rewind = Rewind {
            checkpoint,
            until: history.next,
            bases: BTreeMap::new(),
            alarm: self.due(&Work::Alarm).await?,
            changed_at: None,
        };
        let mut epochs = Epochs::new(self, &history, checkpoint);
        while let Some((number, epoch)) = epochs.next().await? {
            for (table, generation) in epoch.bases {
                let base = Base {
                    epoch: number,
                    generation,
                };
                rewind.bases.insert(table, base);
            }
            rewind.alarm = epoch.alarm;
            rewind.changed_at = Some(epoch.began_at);
        }
        Ok(rewind)
    }

    /// A page of the rows that a table has in that generation.
    pub async fn generation_page(
        &self,
        table: Table,
        generation: u32,
        cursor: Option<&Bytes>,
    ) -> Result<PastPage> {
        let id = &self.id;
        let prefix = keys::row(id.shard(), id.as_bytes(), table as u8, generation, b"");
        let (found, next) = self.past_rows(&prefix, Scan::all(), cursor).await?;
        let to_row = |(key, value): Row| PastRow {
            table,
            key,
            value: Some(value),
        };
        let rows = found.into_iter().map(to_row).collect();
        Ok(PastPage { rows, next })
    }

    /// A page of the saved values that `rewind` puts back, in that order.
    pub async fn undo_page(&self, rewind: &Rewind, cursor: Option<&Bytes>) -> Result<PastPage> {
        let prefix = self.key(Table::Undo as u8, b"");
        let scan = Scan::all()
            .starting_at(&keys::numbered(b"", rewind.checkpoint))
            .before(&keys::numbered(b"", rewind.until))
            .reversed(true);
        let (found, next) = self.past_rows(&prefix, scan, cursor).await?;
        let mut rows = Vec::new();
        for (undo_key, saved) in found {
            let (epoch, number, key) = keys::split_undo(&undo_key)?;
            let table = HISTORY_TABLES
                .into_iter()
                .find(|table| *table as u8 == number);
            let table = table.ok_or_else(|| record::damaged("a saved value has no table"))?;
            if rewind.base(table).is_none_or(|base| epoch <= base.epoch) {
                rows.push(PastRow {
                    table,
                    key: undo_key.slice_ref(key),
                    value: (!saved.is_empty()).then(|| saved.slice(1..)),
                });
            }
        }
        Ok(PastPage { rows, next })
    }

    /// One page of `scan` under `prefix`, and its last key unless the scan has ended. A damaged
    /// value is left out, since a restore that stopped at it would lock its actor for good.
    async fn past_rows(
        &self,
        prefix: &[u8],
        mut scan: Scan,
        cursor: Option<&Bytes>,
    ) -> Result<(Vec<Row>, Option<Bytes>)> {
        if let Some(cursor) = cursor {
            scan = scan.resume_after(cursor);
        }
        let scan = scan.limit(PAGE_ROWS).max_bytes(PAGE_BYTES).under(prefix);
        let (rows, last) = match self.scan_raw(scan.clone()).await {
            Err(damage) if damage.kind() == ErrorKind::StoreDamaged => {
                let Some((key, _)) = self.scan_raw(scan.limit(1).keys_only()).await?.pop() else {
                    return Ok((Vec::new(), None));
                };
                let value = self.get_unless_damaged(&key).await?;
                if value.is_none() {
                    tracing::error!(cell = %self.id, "a restore leaves out a value: {damage}");
                }
                let rows = Vec::from_iter(value.map(|value| (key.clone(), value)));
                (rows, Some(key))
            }
            rows => {
                let rows = rows?;
                let last = rows.last().filter(|_| scan.is_filled_by_rows(&rows));
                let last = last.map(|(key, _)| key.clone());
                (rows, last)
            }
        };
        let next = last.map(|key| key.slice(prefix.len()..));
        Ok((strip(rows, prefix.len()).collect(), next))
    }
}
