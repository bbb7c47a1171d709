//! Dropping the oldest epochs of a [history](super::history), when they are too old or too large.
//!
//! An epoch is gone once `History::first` has passed it. Its rows are deleted a page at a time.

use std::time::Duration;

use super::history::{EPOCH_LENGTH, Epoch, History, HistoryPolicy, Phase};
use super::{Turn, Work};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

const EPOCHS_PER_TURN: usize = 256;
pub(super) const ROWS_PER_TURN: usize = 1000;
/// Epochs expire in batches, so that an actor that has gone idle is not woken for each.
const MAX_EXPIRY_DELAY: Duration = Duration::from_secs(3600);

impl Epoch {
    fn expires_at(&self, span: Duration) -> Timestamp {
        self.began_at + EPOCH_LENGTH + span
    }

    fn is_due_at(&self, span: Duration) -> Timestamp {
        self.expires_at(span) + MAX_EXPIRY_DELAY.min(span / 10)
    }
}

impl Turn {
    /// Does one turn's worth of [`Work::History`].
    pub async fn expire_history(&mut self, policy: HistoryPolicy) -> Result<()> {
        let mut footprint = self.footprint().await?;
        let Some(history) = &mut footprint.history else {
            return self.set_due(&Work::History, None).await;
        };
        self.trim(history, policy.span, 0, ROWS_PER_TURN).await?;
        self.set_footprint(footprint);
        Ok(())
    }

    /// Makes sure that the latest epoch will expire. A history that takes no space need not.
    pub(super) async fn schedule_expiry(
        &mut self,
        history: &History,
        policy: HistoryPolicy,
    ) -> Result<()> {
        match &history.latest {
            Some(latest) if history.bytes > 0 => {
                let at = latest.is_due_at(policy.span);
                self.due_by(&Work::History, at).await
            }
            _ => Ok(()),
        }
    }

    /// Drops the epochs that are older than `span`, and more until `excess_bytes` are freed.
    /// Deletes up to `max_rows` saved values of dropped epochs, and schedules what is left to do.
    pub(super) async fn trim(
        &mut self,
        history: &mut History,
        span: Duration,
        mut excess_bytes: u64,
        max_rows: usize,
    ) -> Result<()> {
        let mut oldest = Vec::new();
        let page = Scan::all().limit(EPOCHS_PER_TURN);
        for (key, row) in self.scan(Table::Epochs, page).await? {
            oldest.push((keys::number_of(&key)?, record::decode::<Epoch>(&row)?));
        }
        let mut due_at = Some(Timestamp::AT_ONCE);
        if oldest.len() < EPOCHS_PER_TURN {
            due_at = None;
            if let Some(latest) = &history.latest {
                oldest.push((history.next - 1, latest.clone()));
            }
        }
        for (number, epoch) in oldest {
            if excess_bytes == 0 && epoch.expires_at(span) > self.now() {
                due_at = Some(epoch.is_due_at(span));
                break;
            }
            excess_bytes = excess_bytes.saturating_sub(epoch.bytes);
            self.drop_epoch(history, number, &epoch).await?;
        }
        if history.has_garbage {
            history.has_garbage = self.delete_garbage(history.first, max_rows).await?;
        }
        if history.has_garbage {
            due_at = Some(Timestamp::AT_ONCE);
        }
        self.set_due(&Work::History, due_at).await
    }

    async fn drop_epoch(
        &mut self,
        history: &mut History,
        number: u64,
        epoch: &Epoch,
    ) -> Result<()> {
        history.first = number + 1;
        history.bytes = history.bytes.saturating_sub(epoch.bytes);
        history.forgotten_version = history.forgotten_version.max(epoch.version);
        history.has_garbage = true;
        if history.first == history.next {
            history.latest = None;
            history.phase = Phase::Closed;
            history.closes_at = history.closes_at.min(self.now());
        } else {
            self.delete(Table::Epochs, &keys::numbered(b"", number));
        }
        for (&table, &generation) in &epoch.kept_until {
            let current = self.generations.get(&table).copied().unwrap_or(0);
            if generation < current {
                history.kept_from.insert(table, generation);
            } else {
                history.kept_from.remove(&table);
            }
            self.due_at_once(&Work::Purge).await?;
        }
        Ok(())
    }

    /// Deletes saved values of the epochs before `first`. Returns whether there may be more.
    async fn delete_garbage(&mut self, first: u64, max_rows: usize) -> Result<bool> {
        let garbage = Scan::all()
            .before(&keys::numbered(b"", first))
            .limit(max_rows)
            .max_bytes(16 << 20)
            .keys_only();
        let rows = self.scan(Table::Undo, garbage.clone()).await?;
        for (key, _) in &rows {
            self.delete(Table::Undo, key);
        }
        Ok(garbage.is_filled_by_rows(&rows))
    }

    /// Drops every epoch, and makes every bookmark so far invalid.
    pub(super) async fn forget_epochs(&mut self, history: &mut History) -> Result<()> {
        if history.bytes > 0 || history.has_garbage {
            self.clear(Table::Undo).await?;
            self.clear(Table::Epochs).await?;
            self.set_due(&Work::History, None).await?;
        }
        if !history.kept_from.is_empty() {
            self.due_at_once(&Work::Purge).await?;
        }
        let latest_version = history.latest.as_ref().map_or(0, |latest| latest.version);
        *history = History {
            id: history.id,
            first: history.next + 1,
            next: history.next + 1,
            closes_at: self.now(),
            forgotten_version: history.forgotten_version.max(latest_version),
            ..History::default()
        };
        Ok(())
    }
}
