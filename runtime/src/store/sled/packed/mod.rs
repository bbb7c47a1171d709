//! An ordered map in sled that packs neighbouring rows into compressed [blocks](block).
//!
//! sled keeps some hundred bytes in memory for every few keys, cached or not, and reads its whole
//! log when it is opened. Blocks make its keys few and its log short.
//!
//! One thread writes while others read, and blocks have no locks. A row is in the first block whose
//! `last` is not below it. A split or a merge takes several writes, ordered so that this rule holds
//! after each, and sled recovers them in that order.
//!
//! - `block` encodes a block, `compression` compresses it with a preset `dictionary`, and `cache`
//!   keeps decoded ones.
//! - `read` finds rows in blocks, and `large` stores the values that are too long for one.
//! - `repack` makes new blocks of the rows, for a compaction.

pub mod block;
mod cache;
mod compression;
mod dictionary;
mod large;
mod read;
mod repack;
#[cfg(test)]
pub mod tests;

use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;

use self::block::{Block, BlockRow, END, MAX_DECODED_BYTES, NewBlock, START, position};
pub use self::cache::{BlockCache, CacheError};
use self::large::LargeValues;
pub use self::read::RowReader;
pub use self::repack::Repacker;
use super::engine::{Engine, Tree, sled_error};
use crate::store::{Writes, record};
use crate::{Error, Result};

/// A block with fewer bytes of rows than this is merged into the next, if there is room.
const SPARSE_BYTES: usize = 256;
/// A longer value is kept in [`LargeValues`].
const MAX_INLINE_BYTES: usize = 1024;
/// The name of sled's tree of blocks.
pub const BLOCKS: &[u8] = b"blocks";
/// The key of the mark that holds the `last` of the block most recently split or merged into.
pub const RESHAPED: &[u8] = b"reshaped";
/// A read starts again if a write has moved what it wanted. This many failures mean damage.
const MAX_TRIES: usize = 1000;

/// Every method but [`Packed::cache`] can block.
pub struct Packed {
    marks: Tree,
    blocks: Tree,
    pub large: LargeValues,
    cache: Arc<BlockCache>,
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
    pub fn open(engine: &Engine, files: PathBuf, cache_bytes: usize) -> Result<Self> {
        let this = Self {
            marks: engine.default_tree(),
            blocks: engine.tree(BLOCKS)?,
            large: LargeValues::open(engine, files)?,
            cache: Arc::new(BlockCache::new(cache_bytes)),
        };
        if this.blocks.first().map_err(sled_error)?.is_none() {
            let empty = NewBlock::new(START, END.into(), &[]);
            put(&this.blocks, END, &empty.stored)?;
        }
        Ok(this)
    }

    pub fn cache(&self) -> &Arc<BlockCache> {
        &self.cache
    }

    /// Removes what a crash may have left of an unfinished [`Packed::write`] of `writes`, which
    /// must then be written again. Call it before any read, since it bypasses the cache.
    pub fn undo_partial_write(&self, writes: &Writes) -> Result<()> {
        if let Some(last) = self.marks.get(RESHAPED).map_err(sled_error)? {
            // The marked block has all the rows of its range, so any other block there is a copy.
            let whole = self.load(&last)?;
            let inside = [&whole.after[..], &[0]].concat()..whole.last.to_vec();
            for copy in self.blocks.range(inside).keys() {
                remove(&self.blocks, &copy.map_err(sled_error)?)?;
            }
        }
        for key in writes.keys() {
            self.large.remove(key)?;
        }
        Ok(())
    }

    /// Reads from sled the block whose range has `position`.
    fn load(&self, position: &[u8]) -> Result<Block> {
        for _ in 0..MAX_TRIES {
            let Some(found) = self.blocks.range(position..).next() else {
                continue;
            };
            let (last, stored) = found.map_err(sled_error)?;
            let block = Block::decode(Bytes::copy_from_slice(&last), Bytes::from_owner(stored))?;
            if block.after < position {
                return Ok(block);
            }
        }
        Err(record::damaged("a block of rows is missing"))
    }

    pub fn write(&self, writes: &Writes) -> Result<()> {
        let mut writes = writes.iter().peekable();
        let mut sparse = Vec::new();
        while let Some((first, _)) = writes.peek() {
            let block = self.block(&position(first))?;
            let in_block = std::iter::from_fn(|| writes.next_if(|(key, _)| block.reaches(key)));
            let new_bytes = self.write_to_block(&block, in_block)?;
            if new_bytes < SPARSE_BYTES && block.last != END {
                sparse.push(block.last.clone());
            }
        }
        for last in sparse {
            self.merge_into_next(&last)?;
        }
        Ok(())
    }

    /// Applies writes that all fall in `block`. Returns the size of the rows that are then stored
    /// under `block.last`.
    fn write_to_block<'a>(
        &self,
        block: &Block,
        writes: impl Iterator<Item = (&'a Bytes, &'a Option<Bytes>)>,
    ) -> Result<usize> {
        let unpacked = block.unpack()?;
        let mut old_rows = unpacked.rows().peekable();
        let mut rows: Vec<BlockRow> = Vec::new();
        let mut no_longer_large = Vec::new();
        let mut is_changed = false;
        for (key, value) in writes {
            let key_bytes = &key[..];
            while let Some(row) = old_rows.next_if(|(old_key, _)| *old_key < key_bytes) {
                rows.push(row);
            }
            let old_row = old_rows.next_if(|(old_key, _)| *old_key == key_bytes);
            let was_large = matches!(old_row, Some((_, None)));
            let new_row = match value {
                Some(value) if value.len() > MAX_INLINE_BYTES => {
                    self.large.put(key, value, was_large)?;
                    Some((key_bytes, None))
                }
                inline_or_deleted => {
                    if was_large {
                        no_longer_large.push(key);
                    }
                    let value = inline_or_deleted.as_deref();
                    value.map(|value| (key_bytes, Some(value)))
                }
            };
            is_changed |= new_row != old_row;
            rows.extend(new_row);
        }
        if !is_changed {
            return Ok(block.body.len());
        }
        rows.extend(old_rows);

        let parts = block::pack(&block.after, block.last.clone(), &rows);
        let last_part_bytes = parts.last().map_or(0, |part| part.block.body.len());
        if parts.len() > 1 {
            put(&self.marks, RESHAPED, &block.last)?;
        }
        // The last part overwrites the old block, which until then has all of the range.
        for part in &parts {
            put(&self.blocks, &part.block.last, &part.stored)?;
        }
        self.cache.replace(parts.into_iter().map(|part| part.block));
        for key in no_longer_large {
            self.large.remove(key)?;
        }
        Ok(last_part_bytes)
    }

    fn merge_into_next(&self, last: &[u8]) -> Result<()> {
        let block = self.block(last)?;
        let next = self.block(&[last, &[0]].concat())?;
        let has_rows = !block.body.is_empty();
        if has_rows && block.body.len() + next.body.len() > MAX_DECODED_BYTES {
            return Ok(());
        }
        let unpacked = [block.unpack()?, next.unpack()?];
        let rows: Vec<BlockRow> = unpacked.iter().flat_map(|block| block.rows()).collect();
        let merged = NewBlock::new(&block.after, next.last.clone(), &rows);
        if has_rows && !merged.is_within_bounds() {
            return Ok(());
        }
        put(&self.marks, RESHAPED, &next.last)?;
        put(&self.blocks, &next.last, &merged.stored)?;
        remove(&self.blocks, &block.last)?;
        self.cache.replace([merged.block]);
        Ok(())
    }
}

impl RowReader for Packed {
    type Error = Error;

    fn block(&self, position: &[u8]) -> Result<Arc<Block>> {
        if let Some(block) = self.cache.find(position) {
            return Ok(block);
        }
        let read_at = self.cache.version();
        let block = Arc::new(self.load(position)?);
        self.cache.fill(block.clone(), read_at);
        Ok(block)
    }

    fn large_value(&self, key: &[u8]) -> Result<Option<Bytes>> {
        for _ in 0..MAX_TRIES {
            if let Some(value) = self.large.get(key)? {
                return Ok(Some(value));
            }
            // A checkpoint may have changed the row since its block was read.
            let block = self.block(&position(key))?;
            match block.get(key)? {
                None => return Ok(None),
                Some(Some(value)) => return Ok(Some(block.body.slice_ref(value))),
                Some(None) => {}
            }
        }
        Err(self.large.report_damage(key, "is missing"))
    }
}
