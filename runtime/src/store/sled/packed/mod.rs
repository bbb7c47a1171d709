//! An ordered map in sled that packs neighbouring rows into [blocks](block).
//!
//! sled has some hundred bytes in memory for every few keys, cached or not, and reads its whole log when it is opened.
//! Blocks make its keys few and its log short.
//!
//! One thread writes while others read, and blocks have no locks. A row is in the first block whose `last` is not below it.
//! A split or a merge takes several writes, in an order in which that holds after each, and sled recovers them in order.

pub mod block;
mod large;
#[cfg(test)]
pub mod tests;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use parking_lot::Mutex;

use self::block::{Block, END, Inline, MAX_BLOCK_BYTES, START, place};
use self::large::Large;
use super::engine::{Engine, Tree, sled_error};
use crate::Result;
use crate::store::{Row, Scan, Writes, record};

const SPARSE_BYTES: usize = MAX_BLOCK_BYTES / 8;
/// A longer value is [`Large`].
const MAX_INLINE_BYTES: usize = 1024;
/// The `last` of the block that was split or merged into most recently.
const RESHAPED: &[u8] = b"reshaped";
/// A read begins again if a write moved what it was after. To meet that so often is damage.
const MAX_TRIES: usize = 1000;

pub struct Packed {
    marks: Tree,
    blocks: Tree,
    pub large: Large,
    /// By shard, the block that was read last, and the version then. A turn's reads mostly fall in one block.
    recent: Vec<Mutex<Option<(u64, Block)>>>,
    /// Raised after each write of a block.
    version: AtomicU64,
}

/// `None` has the read begin again.
fn retry<T>(read: impl Fn() -> Result<Option<T>>) -> Result<T> {
    let found = (0..MAX_TRIES).find_map(|_| read().transpose());
    found.unwrap_or_else(|| Err(record::damaged("a block of rows is missing")))
}

fn put(tree: &Tree, key: &[u8], value: &[u8]) -> Result<()> {
    #[cfg(test)]
    tests::count_write()?;
    tree.put(key, value)
}

fn remove(tree: &Tree, key: &[u8]) -> Result<()> {
    #[cfg(test)]
    tests::count_write()?;
    tree.delete(key)
}

impl Packed {
    /// `files` is the folder for the longest values.
    pub fn open(engine: &Engine, files: PathBuf) -> Result<Self> {
        let blocks = engine.tree("blocks")?;
        let large = Large::open(engine, files)?;
        let recent = (0..=u8::MAX).map(|_| Mutex::default()).collect();
        let this = Self {
            marks: engine.default_tree(),
            blocks,
            large,
            recent,
            version: 0.into(),
        };
        if this.blocks.first().map_err(sled_error)?.is_none() {
            this.set(END, Some(&Block::encode(START, &[])))?;
        }
        Ok(this)
    }

    /// Removes what a crash may have left of an unfinished [`Packed::write`]. Those writes must then be made again.
    pub fn mend(&self, writes: &Writes) -> Result<()> {
        if let Some(last) = self.marks.get(RESHAPED).map_err(sled_error)? {
            // It has all the rows of its range, so any other block there is a copy.
            let whole = self.find(&last)?;
            for copy in self
                .blocks
                .range([&whole.after[..], &[0]].concat()..whole.last.to_vec())
                .keys()
            {
                self.set(&copy.map_err(sled_error)?, None)?;
            }
        }
        writes.keys().try_for_each(|key| self.large.remove(key))
    }

    fn set(&self, last: &[u8], stored: Option<&[u8]>) -> Result<()> {
        stored.map_or_else(
            || remove(&self.blocks, last),
            |stored| put(&self.blocks, last, stored),
        )?;
        self.version.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    /// As [`Packed::find`], for a reader.
    fn recall(&self, place: &[u8]) -> Result<Block> {
        let slot = &self.recent[usize::from(place.get(2).copied().unwrap_or(0))];
        let version = self.version.load(Ordering::SeqCst);
        if let Some((read_at, block)) = &*slot.lock()
            && *read_at == version
            && block.after < place
            && block.last >= place
        {
            return Ok(block.clone());
        }
        self.find(place)
            .inspect(|block| *slot.lock() = Some((version, block.clone())))
    }

    fn find(&self, place: &[u8]) -> Result<Block> {
        retry(|| {
            let Some(found) = self.blocks.range(place..).next() else {
                return Ok(None);
            };
            let (last, stored) = found.map_err(sled_error)?;
            let block = Block::decode(Bytes::from_owner(last), Bytes::from_owner(stored))?;
            Ok(Some(block).filter(|block| &block.after[..] < place))
        })
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        for _ in 0..MAX_TRIES {
            let block = self.recall(&place(key))?;
            match block.get(key)? {
                None => return Ok(None),
                Some(Some(value)) => return Ok(Some(block.body.slice_ref(value))),
                Some(None) => {}
            }
            // It is not there if it has gone since the block was read.
            if let Some(value) = self.large.get(key)? {
                return Ok(Some(value));
            }
        }
        Err(self.large.report_damage(key, "is missing"))
    }

    /// Reads no large value.
    pub fn contains(&self, key: &[u8]) -> Result<bool> {
        Ok(self.recall(&place(key))?.get(key)?.is_some())
    }

    pub fn scan(&self, scan: &Scan) -> Result<Vec<Row>> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        let mut rest = Some(scan.clone());
        while let Some(part) = rest.filter(|_| !scan.is_filled_by(rows.len(), bytes)) {
            let part = Scan {
                limit: scan.limit - rows.len(),
                max_bytes: scan.max_bytes - bytes,
                ..part
            };
            let found;
            (found, rest) = self.scan_block(&part)?;
            bytes += found.iter().map(|(_, value)| value.len()).sum::<usize>();
            rows.extend(found);
        }
        Ok(rows)
    }

    /// What the scan finds in the first block that it meets, and what is left of it after that block.
    fn scan_block(&self, scan: &Scan) -> Result<(Vec<Row>, Option<Scan>)> {
        let block = self.recall(&match (scan.reverse, &scan.end) {
            (false, _) => place(&scan.start),
            // The keys below one that ends in a zero are those up to the rest of it.
            (true, Some(end)) => place(end.strip_suffix(&[0]).unwrap_or(end)),
            (true, None) => END.into(),
        })?;
        let mut within = Vec::new();
        block.visit(|key, value| {
            let is_short_of_end = scan.end.as_ref().is_none_or(|end| key < &end[..]);
            within.extend(
                (is_short_of_end && key >= &scan.start[..])
                    .then(|| (Bytes::copy_from_slice(key), value)),
            );
            is_short_of_end && (scan.reverse || within.len() < scan.limit)
        })?;
        let mut rows = Vec::new();
        let mut bytes = 0;
        for (key, inline) in scan.walk(within.into_iter()) {
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
            let value = match inline {
                Some(value) => Some(block.body.slice_ref(value)),
                None if scan.keys_only => Some(Bytes::new()),
                None => self.get(&key)?,
            };
            // The row has been deleted since the block was read, so the block may have more that the scan needs.
            let Some(value) = value else {
                return Ok((rows, Some(scan.clone().resume_after(&key))));
            };
            bytes += value.len();
            rows.push((key, value));
        }
        let rest = match scan.reverse {
            false => (block.last != END).then(|| scan.clone().after(&block.last[1..])),
            true => block
                .after
                .get(1..)
                .map(|after| scan.clone().before(&[after, &[0]].concat())),
        };
        Ok((
            rows,
            rest.filter(|rest| rest.end.as_ref().is_none_or(|end| rest.start < end)),
        ))
    }

    pub fn write(&self, writes: &Writes) -> Result<()> {
        let mut writes = writes.iter().peekable();
        let mut sparse = Vec::new();
        while let Some((first, _)) = writes.peek() {
            let block = self.find(&place(first))?;
            let mut old = block.rows()?.into_iter().peekable();
            let mut rows = Vec::new();
            let mut unwanted = Vec::new();
            while let Some((key, value)) = writes.next_if(|(key, _)| block.covers(key)) {
                rows.extend(std::iter::from_fn(|| {
                    old.next_if(|(present, _)| present < key)
                }));
                let was_large = old
                    .next_if(|(present, _)| present == key)
                    .is_some_and(|(_, value)| value.is_none());
                let large = value
                    .as_ref()
                    .filter(|value| value.len() > MAX_INLINE_BYTES);
                match large {
                    Some(value) => self.large.put(key, value, was_large)?,
                    None => unwanted.extend(was_large.then_some(key)),
                }
                rows.extend(
                    value
                        .as_deref()
                        .map(|value| (key.clone(), large.is_none().then_some(value))),
                );
            }
            rows.extend(old);
            if self.replace(&block, &rows)? < SPARSE_BYTES && block.last != END {
                sparse.push(block.last.clone());
            }
            unwanted
                .into_iter()
                .try_for_each(|key| self.large.remove(key))?;
        }
        sparse
            .iter()
            .try_for_each(|last| self.merge_into_next(last))
    }

    /// Stores the rows in place of a block's, in several if they are many. Returns the size of the last one's rows.
    fn replace(&self, block: &Block, rows: &[(Bytes, Inline)]) -> Result<usize> {
        let mut parts = block::divide(rows, MAX_BLOCK_BYTES);
        let kept = parts.pop().unwrap_or_default();
        let mut after = block.after.to_vec();
        if !parts.is_empty() {
            put(&self.marks, RESHAPED, &block.last)?;
        }
        for part in parts {
            let last = place(&part[part.len() - 1].0);
            self.set(&last, Some(&Block::encode(&after, part)))?;
            after = last;
        }
        let stored = Block::encode(&after, kept);
        self.set(&block.last, Some(&stored))
            .map(|()| stored.len() - after.len())
    }

    fn merge_into_next(&self, last: &[u8]) -> Result<()> {
        let block = self.find(last)?;
        let next = self.find(&[last, &[0]].concat())?;
        if !block.body.is_empty() && block.body.len() + next.body.len() > MAX_BLOCK_BYTES {
            return Ok(());
        }
        put(&self.marks, RESHAPED, &next.last)?;
        self.set(
            &next.last,
            Some(&Block::encode(
                &block.after,
                &[block.rows()?, next.rows()?].concat(),
            )),
        )?;
        self.set(&block.last, None)
    }
}
