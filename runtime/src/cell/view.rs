//! Reading a cell's rows.

use std::collections::BTreeMap;
use std::future::ready;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures_util::{FutureExt, TryFutureExt};
use serde::de::DeserializeOwned;

use super::CellId;
use super::gate::Gate;
use crate::store::keys::{self, Index, Table};
use crate::store::overlay::{self, Layer};
use crate::store::record::Record;
use crate::store::{Row, Scan, Store, Writes, record, strip};
use crate::{Error, ErrorKind, Result};

/// The generation of each table that has been cleared; the others are at zero.
pub type Generations = BTreeMap<u8, u32>;

/// A cell's tables. Inside a turn it shows the pending writes and the turn's own; outside, what is
/// durable.
pub struct View {
    pub(super) id: CellId,
    pub(super) store: Arc<dyn Store>,
    pub(super) generations: Generations,
    pub(super) gate: Option<Arc<Gate>>,
    pub(super) writes: Writes,
    pub(super) read_fault: OnceLock<Error>,
}

impl View {
    pub(super) async fn durable(store: Arc<dyn Store>, id: CellId) -> Result<Self> {
        let mut view = Self {
            id,
            store,
            generations: Generations::new(),
            gate: None,
            writes: Writes::new(),
            read_fault: OnceLock::new(),
        };
        view.generations = view.record(Table::Head, b"").await?.unwrap_or_default();
        Ok(view)
    }

    pub fn id(&self) -> &CellId {
        &self.id
    }

    /// Whether a read can take a round trip over the network.
    pub fn is_remote(&self) -> bool {
        self.store.is_remote()
    }

    /// The first error that the store gave to a read, even if the reader handled that error.
    pub fn read_fault(&self) -> Option<&Error> {
        self.read_fault.get()
    }

    fn record_fault<T>(&self, read: Result<T>) -> Result<T> {
        if let Err(error) = &read {
            self.read_fault.get_or_init(|| error.clone());
        }
        read
    }

    pub async fn get(&self, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        self.get_raw(&self.key(table as u8, key)).await
    }

    /// Whether the key has a value, even a damaged one.
    pub async fn contains(&self, table: Table, key: &[u8]) -> Result<bool> {
        self.contains_raw(&self.key(table as u8, key)).await
    }

    pub(super) async fn contains_raw(&self, key: &[u8]) -> Result<bool> {
        match self.uncommitted(key) {
            Some(written) => Ok(written.is_some()),
            None => self.record_fault(self.store.contains(key).await),
        }
    }

    pub async fn record<T: Record + DeserializeOwned>(
        &self,
        table: Table,
        key: &[u8],
    ) -> Result<Option<T>> {
        self.get(table, key)
            .await?
            .map(|bytes| record::decode(&bytes))
            .transpose()
    }

    pub async fn json<T: DeserializeOwned>(&self, table: Table, key: &[u8]) -> Result<Option<T>> {
        self.get(table, key)
            .await?
            .map(|bytes| record::decode_json(&bytes))
            .transpose()
    }

    /// An index entry that this cell wrote.
    pub async fn indexed<T: Record + DeserializeOwned>(
        &self,
        index: Index,
        key: &[u8],
    ) -> Result<Option<T>> {
        self.get_raw(&keys::index(self.id.shard(), index, key))
            .await?
            .map(|bytes| record::decode(&bytes))
            .transpose()
    }

    pub async fn scan(&self, table: Table, scan: Scan) -> Result<Vec<Row>> {
        let prefix = self.key(table as u8, b"");
        let rows = self.scan_raw(scan.under(&prefix)).await?;
        Ok(strip(rows, prefix.len()).collect())
    }

    /// The entries of an index that are in this cell's shard.
    pub async fn scan_index(&self, index: Index, scan: Scan) -> Result<Vec<Row>> {
        let prefix = keys::index(self.id.shard(), index, b"");
        let rows = self.scan_raw(scan.under(&prefix)).await?;
        Ok(strip(rows, prefix.len()).collect())
    }

    pub async fn first(&self, table: Table, scan: Scan) -> Result<Option<Row>> {
        Ok(self.scan(table, scan.limit(1)).await?.pop())
    }

    pub(super) fn key(&self, table: u8, key: &[u8]) -> Bytes {
        let generation = self.generations.get(&table).copied().unwrap_or(0);
        keys::row(self.id.shard(), self.id.as_bytes(), table, generation, key)
    }

    /// What this turn or a pending one has written under the key.
    fn uncommitted(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.writes
            .get(key)
            .cloned()
            .or_else(|| self.gate.as_ref()?.pending(key))
    }

    pub(super) async fn get_raw(&self, key: &[u8]) -> Result<Option<Bytes>> {
        match self.uncommitted(key) {
            Some(written) => Ok(written),
            None => self.record_fault(self.store.get(key).await),
        }
    }

    pub(super) async fn scan_raw(&self, scan: Scan) -> Result<Vec<Row>> {
        let found = match self.scan_around_gaps(&scan).boxed().await {
            Err(damage) if damage.kind() == ErrorKind::StoreDamaged => {
                self.scan_row_by_row(scan, damage).boxed().await
            }
            found => found,
        };
        self.record_fault(found)
    }

    /// The fallback for a scan that met damage. An ordinary scan also reads values that have been
    /// overwritten or deleted since, and some beyond its last row. This reads only the values that
    /// it returns, so damage to any other cannot fail it.
    async fn scan_row_by_row(&self, scan: Scan, damage: Error) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (key, _) in self.scan_around_gaps(&scan.clone().keys_only()).await? {
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
            // Outside a turn the row can be deleted meanwhile, and the list would then seem to end
            // early.
            let Some(value) = self.get_raw(&key).await? else {
                return Err(damage);
            };
            bytes += value.len();
            rows.push((key, value));
        }
        Ok(rows)
    }

    async fn scan_around_gaps(&self, scan: &Scan) -> Result<Vec<Row>> {
        let Some(gate) = &self.gate else {
            return self.store.scan(scan.clone()).await;
        };
        // Other cells write to an index too, so no gaps are kept for it.
        if !keys::is_row(&scan.start) {
            return self.scan_through_writes(gate, scan).await;
        }
        let mut rows = Vec::new();
        let mut bytes = 0;
        for part in gate.with_gaps(|gaps| gaps.parts_to_read(scan)) {
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
            let part = part
                .limit(scan.limit - rows.len())
                .max_bytes(scan.max_bytes - bytes);
            let found = self.scan_through_writes(gate, &part).await?;
            bytes += found.iter().map(|(_, value)| value.len()).sum::<usize>();
            rows.extend(found);
        }
        gate.with_gaps(|gaps| gaps.learn(scan, &rows));
        Ok(rows)
    }

    /// For a view that lacks the current turn's writes, of which the gaps know.
    pub(super) async fn scan_without_gaps(&self, scan: &Scan) -> Result<Vec<Row>> {
        match &self.gate {
            Some(gate) => self.scan_through_writes(gate, scan).await,
            None => self.store.scan(scan.clone()).await,
        }
    }

    async fn scan_through_writes(&self, gate: &Gate, scan: &Scan) -> Result<Vec<Row>> {
        let stored = |scan: Scan| {
            // This runs only after the pending writes are read. If the cell is still new, it has no
            // other rows.
            let rows = if keys::is_row(&scan.start) && gate.is_new() {
                ready(Ok(Vec::new())).boxed()
            } else {
                self.store.scan(scan)
            };
            rows.map_ok(Some)
        };
        let attempt = |max_deletes: usize| {
            let pending = move |scan: Scan| gate.pending_in(&scan, max_deletes).over(scan, stored);
            Layer::of(&self.writes, scan, max_deletes, |value| value).over(scan.clone(), pending)
        };
        overlay::read(scan, attempt).await
    }
}
