//! The rows of the cells that this node owns, so that a turn seldom waits for the database to read.
//!
//! Only its owner writes a cell, and each of the owner's commits passes through here. So an entry
//! is exact for its epoch.

use std::collections::HashMap;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::OnceCell;

use crate::Result;
use crate::store::{Epoch, Row, Scan, Writes, keys};

/// A cell within these bounds is read whole when it is first used.
const SMALL_ROWS: usize = 256;
const SMALL_BYTES: usize = 64 << 10;
/// An entry that has grown past this is dropped.
const MAX_ENTRY_BYTES: usize = 512 << 10;
/// What a row or an entry takes beyond its data, roughly.
const ROW_OVERHEAD_BYTES: usize = 128;
const ENTRY_OVERHEAD_BYTES: usize = 1024;

/// A cache in two generations. When the young one reaches half of the budget, it becomes the old
/// one, whose entries are dropped. Using an old entry makes it young again.
pub struct Cache {
    generations: Mutex<Generations>,
    budget: usize,
}

#[derive(Default)]
struct Generations {
    young: HashMap<Bytes, Arc<Entry>>,
    old: HashMap<Bytes, Arc<Entry>>,
    young_bytes: usize,
}

pub struct Entry {
    epoch: Epoch,
    /// Whether `known` has all of the cell.
    is_whole: OnceCell<bool>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// What was committed is never replaced by what a read found, which may be older.
    rows: Writes,
    bytes: usize,
}

fn size(key: &Bytes, value: &Option<Bytes>) -> usize {
    ROW_OVERHEAD_BYTES + key.len() + value.as_ref().map_or(0, Bytes::len)
}

impl Cache {
    pub fn new(budget: usize) -> Self {
        Self {
            generations: Mutex::default(),
            budget,
        }
    }

    fn grow(&self, generations: &mut Generations, bytes: usize) {
        generations.young_bytes += bytes;
        if generations.young_bytes > self.budget / 2 {
            generations.old = std::mem::take(&mut generations.young);
            generations.young_bytes = 0;
        }
    }

    /// The cell's entry for `epoch`, which is moved to the young generation or made there.
    fn young_entry(&self, cell: &[u8], epoch: Epoch) -> Arc<Entry> {
        let generations = &mut *self.generations.lock();
        if let Some(entry) = generations.young.get(cell)
            && entry.epoch == epoch
        {
            return entry.clone();
        }
        let entry = match generations.old.remove(cell) {
            Some(entry) if entry.epoch == epoch => entry,
            _ => Arc::new(Entry {
                epoch,
                is_whole: OnceCell::new(),
                known: Mutex::default(),
            }),
        };
        generations
            .young
            .insert(Bytes::copy_from_slice(cell), entry.clone());
        self.grow(generations, ENTRY_OVERHEAD_BYTES + entry.known.lock().bytes);
        entry
    }

    /// The entry of the cell whose keys start with `cell`. If the entry is new, `read` fills it.
    pub async fn entry<F>(
        &self,
        cell: &[u8],
        epoch: Epoch,
        read: impl FnOnce(Scan) -> F,
    ) -> Result<Arc<Entry>>
    where
        F: Future<Output = Result<Vec<Row>>>,
    {
        let entry = self.young_entry(cell, epoch);
        let load = || async {
            let scan = Scan::prefix(cell).limit(SMALL_ROWS).max_bytes(SMALL_BYTES);
            let rows = read(scan.clone()).await?;
            let is_whole = !scan.is_filled_by_rows(&rows);
            self.fill(
                &entry,
                rows.into_iter().map(|(key, value)| (key, Some(value))),
            );
            Ok::<_, crate::Error>(is_whole)
        };
        entry.is_whole.get_or_try_init(load).await?;
        Ok(entry)
    }

    /// Keeps what a read has found, while the entry has room.
    pub fn fill(&self, entry: &Entry, rows: impl IntoIterator<Item = (Bytes, Option<Bytes>)>) {
        let mut known = entry.known.lock();
        let mut added = 0;
        for (key, value) in rows {
            // A cell that is small always fits, whatever was committed during its read.
            let fits = size(&key, &value) < 2 * SMALL_BYTES
                && (known.bytes < MAX_ENTRY_BYTES || !entry.is_whole.initialized());
            if fits && !known.rows.contains_key(&key) {
                added += size(&key, &value);
                known.bytes += size(&key, &value);
                known.rows.insert(key, value);
            }
        }
        drop(known);
        self.grow(&mut self.generations.lock(), added);
    }

    /// Applies the writes of a commit to the entries that they belong to.
    pub fn apply(&self, epoch: Epoch, writes: &Writes) {
        let generations = &mut *self.generations.lock();
        for (key, value) in writes {
            let Some(cell) = keys::cell_of(key) else {
                continue;
            };
            let found = generations
                .young
                .get(cell)
                .or_else(|| generations.old.get(cell));
            let Some(entry) = found.filter(|entry| entry.epoch == epoch).cloned() else {
                continue;
            };
            let known = &mut *entry.known.lock();
            let before = known.bytes;
            known.bytes -= known.rows.remove(key).map_or(0, |old| size(key, &old));
            if value.is_some() || !entry.is_whole() {
                known.bytes += size(key, value);
                known.rows.insert(key.clone(), value.clone());
            }
            if known.bytes > MAX_ENTRY_BYTES {
                generations.young.remove(cell);
                generations.old.remove(cell);
            } else {
                self.grow(generations, known.bytes.saturating_sub(before));
            }
        }
    }
}

impl Entry {
    fn is_whole(&self) -> bool {
        self.is_whole.get() == Some(&true)
    }

    /// `None` if the database must be asked.
    pub fn get(&self, key: &[u8]) -> Option<Option<Bytes>> {
        self.known
            .lock()
            .rows
            .get(key)
            .cloned()
            .or(self.is_whole().then_some(None))
    }

    /// `None` if the database must be asked.
    pub fn scan(&self, scan: &Scan) -> Option<Vec<Row>> {
        if !self.is_whole() {
            return None;
        }
        let known = self.known.lock();
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (key, value) in scan.walk(known.rows.range::<[u8], _>(scan.bounds())) {
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
            if let Some(value) = value {
                bytes += value.len();
                rows.push((key.clone(), value.clone()));
            }
        }
        Some(rows)
    }
}
