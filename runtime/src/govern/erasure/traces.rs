//! What the host keeps about an erased actor or run in the app's other cells.
//!
//! Nothing lists the cells that an actor has had mail with, since every message would pay for that
//! list. So an erasure reads the keys of all of the app's cells once.

use std::collections::BTreeSet;

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::eraser::{Eraser, REQUESTS_AT_ONCE};
use super::inventory::Item;
use crate::Result;
use crate::actor::inbox;
use crate::cell::{CellId, FoundKey, Kind, Receipt, Request, Survey, Work};
use crate::govern::retention::check_running;
use crate::govern::{Governors, notifications};
use crate::sources::topics::subscriptions;
use crate::store::keys::Table;
use crate::store::{Scan, Shard, record};
use crate::telemetry::ErasedSenders;

/// The tables in which a row's key shows whether it is a trace.
const BY_KEY: [Table; 8] = [
    Table::Due,
    Table::Received,
    Table::Receipts,
    Table::ReceiptExpiry,
    Table::BlobHolders,
    Table::Balance,
    Table::QuotaState,
    Table::Notifications,
];
/// The tables in which only a row's value does.
const BY_VALUE: [Table; 4] = [
    Table::Delayed,
    Table::Inbox,
    Table::DeadLetters,
    Table::TopicDeadLetters,
];

/// What one cell has to lose.
#[derive(Default)]
struct Traces {
    /// Whole keys of rows that nothing else depends on.
    rows: Vec<Bytes>,
    /// The tables of [`BY_VALUE`] that have rows.
    to_read: Vec<Table>,
    /// Those whose messages it may have, or for whom it has mail.
    senders: ErasedSenders,
    has_notifications: bool,
    /// Whether the whole cell is about the erased actor.
    is_its_own: bool,
    /// Whether it is an artifact that the erased actor has pinned.
    is_pinned: bool,
}

fn contains(bytes: &[u8], part: &[u8]) -> bool {
    bytes.windows(part.len()).any(|window| window == part)
}

/// What may be the ids of runs in a record. Each follows a quote or its own length.
fn run_ids(record: &[u8]) -> impl Iterator<Item = &str> {
    let words = record.split(|byte| !byte.is_ascii_hexdigit());
    words.filter_map(|word| str::from_utf8(word.get(..32)?).ok())
}

impl Eraser<'_> {
    /// `names` are the actors, as `class/name`, whose accounts of quotas go too.
    pub async fn remove_traces(&mut self, names: &BTreeSet<String>) -> Result<()> {
        let shards: Vec<Shard> = Shard::all().collect();
        let this = &*self;
        let pinned: Vec<Item> = stream::iter(shards)
            .map(|shard| this.clean_shard(shard, names))
            .buffer_unordered(REQUESTS_AT_ONCE)
            .try_concat()
            .await?;
        self.note(pinned).await
    }

    /// Returns the artifacts that the erased actor has pinned.
    async fn clean_shard(&self, shard: Shard, names: &BTreeSet<String>) -> Result<Vec<Item>> {
        let tables = [&BY_KEY[..], &BY_VALUE].concat();
        let mut survey = Survey::new(self.cells, shard, self.app(), &tables);
        let mut pinned = Vec::new();
        // A table can span pages, and its values are read only once.
        let mut last_read: Option<(CellId, Table)> = None;
        while let Some(page) = survey.next_page().await? {
            check_running(self.cells)?;
            let mut by_cell = Vec::new();
            for keys in page.chunk_by(|a, b| a.cell == b.cell) {
                by_cell.push((keys[0].cell.clone(), self.classify(keys, names)));
            }
            for (cell, mut traces) in by_cell {
                for table in std::mem::take(&mut traces.to_read) {
                    let next = Some((cell.clone(), table));
                    if last_read != next {
                        self.find_senders(&cell, table, &mut traces.senders).await?;
                    }
                    last_read = next;
                }
                if traces.is_pinned {
                    pinned.push(Item::Artifact(cell.name().into()));
                }
                self.clean_cell(&cell, traces).await?;
            }
        }
        Ok(pinned)
    }

    async fn clean_cell(&self, cell: &CellId, traces: Traces) -> Result<()> {
        if traces.is_its_own {
            return self.cells.wipe_cell(cell).await;
        }
        if !traces.rows.is_empty() {
            self.cells.delete_rows(cell, traces.rows).await?;
        }
        if traces.has_notifications || traces.senders != ErasedSenders::default() {
            let forget = Forget(traces.senders);
            self.cells.ask(self.governors, cell, forget).await?;
        }
        Ok(())
    }

    /// Sorts the keys of one cell.
    fn classify(&self, keys: &[FoundKey], names: &BTreeSet<String>) -> Traces {
        let mut traces = Traces::default();
        let cell = &keys[0].cell;
        if cell.kind() == Kind::Quota {
            let holder = cell.name();
            traces.is_its_own = names.contains(holder) || self.user().as_deref() == Some(holder);
        }
        let is_target = |key: &[u8]| key == self.target.as_bytes();
        for found in keys {
            let key = &found.key[..];
            let is_trace = match found.table {
                Table::Received => self.actor().is_some() && is_target(key),
                Table::Receipts => self.is_erased_receipt(key),
                Table::ReceiptExpiry => key.get(8..).is_some_and(|key| self.is_erased_receipt(key)),
                _ => false,
            };
            if is_trace {
                traces.rows.push(found.stored.clone());
            }
            match found.table {
                Table::Notifications => traces.has_notifications = true,
                Table::BlobHolders => traces.is_pinned |= is_target(key),
                Table::Due => {
                    let work = record::decode::<Work>(key);
                    if matches!(work, Ok(Work::Deliver(to)) if Some(&to) == self.actor()) {
                        traces.senders.actor = self.actor().cloned();
                    }
                }
                table if BY_VALUE.contains(&table) && !traces.to_read.contains(&table) => {
                    traces.to_read.push(table);
                }
                _ => {}
            }
        }
        traces
    }

    /// Whether a receipt, given by its kind and its key, is of a message from the erased actor or
    /// of an erased run's call.
    fn is_erased_receipt(&self, receipt: &[u8]) -> bool {
        let Some((kind, key)) = receipt.split_first() else {
            return false;
        };
        let key = String::from_utf8_lossy(key);
        if *kind == Receipt::Effect as u8 {
            return self.inventory.calls.contains(&*key);
        }
        *kind == Receipt::Message as u8
            && self
                .actor()
                .is_some_and(|actor| inbox::is_receipt_from(&key, actor))
    }

    /// Adds to `found` the erased actor and runs that a table's values may name. This takes no turn
    /// of the cell.
    async fn find_senders(
        &self,
        cell: &CellId,
        table: Table,
        found: &mut ErasedSenders,
    ) -> Result<()> {
        let path = self.target.to_string();
        let quoted = record::json(&path);
        let forms = [
            self.target.as_bytes(),
            path.as_bytes(),
            &quoted.as_bytes()[1..],
        ];
        let view = self.cells.view(cell).await?;
        let mut rest = Scan::bulk();
        loop {
            let page = view.scan(table, rest.clone()).await?;
            let Some((last, _)) = page.last() else {
                return Ok(());
            };
            for (_, value) in &page {
                if forms.iter().any(|form| contains(value, form)) {
                    found.actor = self.actor().cloned();
                }
                let erased_runs = run_ids(value).filter(|id| self.inventory.runs.contains(*id));
                found.runs.extend(erased_runs.map(String::from));
            }
            rest = rest.after(last);
        }
    }
}

/// Makes a cell drop its mail for an erased actor, and the messages of erased senders. A notifier
/// drops the notifications of runs that are gone.
#[derive(Clone, Serialize, Deserialize)]
pub struct Forget(ErasedSenders);

impl Request for Forget {
    const NAME: &'static str = "cell.forget-erased";
    type Service = Governors;
    type Reply = ();

    async fn answer(self, governors: &Governors, cell: &CellId) -> Result<()> {
        let cells = governors.cells.cells();
        let Self(senders) = self;
        if senders
            .actor
            .as_ref()
            .is_some_and(|actor| !cells.fences.has(actor))
        {
            // Another node has finished this erasure, so the name may be a new actor's.
            return Ok(());
        }
        match cell.kind() {
            Kind::Actor => inbox::forget_senders(cells, cell, &senders).await?,
            Kind::Topic => subscriptions::forget_senders(cells, cell, &senders).await?,
            Kind::Notifier => notifications::drop_orphans(cells, cell).await?,
            _ => {}
        }
        let Some(erased) = senders.actor else {
            return Ok(());
        };
        let mut turn = cells.turn_behind_fence(cell).await?;
        turn.drop_unsent(&erased).await?;
        turn.drop_delayed_for(&erased).await?;
        let deliver = Work::Deliver(erased);
        if turn.due(&deliver).await?.is_some() {
            turn.due_at_once(&deliver).await?;
        }
        turn.commit().await?;
        cells.until_done(cell, &deliver).await
    }
}
