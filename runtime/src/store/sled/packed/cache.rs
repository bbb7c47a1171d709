//! Decoded blocks in memory, so that most reads need neither sled nor a thread that may block.
//!
//! A block has every row of its range, so it also answers for absent keys and for short scans.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use parking_lot::RwLock;

use super::block::Block;
use super::read::RowReader;
use crate::{Error, Result};

/// About what an entry takes beyond its block's bytes.
const ENTRY_OVERHEAD_BYTES: usize = 320;

/// A bounded cache of blocks, with CLOCK eviction. Its lock is never held during I/O.
///
/// Once [`BlockCache::replace`] has returned, the cache never again has an older block of that
/// range, even from a reader that had read sled before the write.
pub struct BlockCache {
    state: RwLock<State>,
    max_bytes: usize,
}

/// How many writes the cache had been told of at some moment.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Version(u64);

#[derive(Default)]
struct State {
    /// By the `last` of their blocks, whose ranges never overlap.
    entries: BTreeMap<Bytes, Entry>,
    bytes: usize,
    version: Version,
    /// The latest version among the entries that have been evicted.
    latest_evicted: Version,
    /// The key after which eviction goes on.
    clock_hand: Bytes,
}

struct Entry {
    block: Arc<Block>,
    /// The write that made the block. Zero for a block that was read from sled.
    version: Version,
    /// Whether the block has been used since the clock's hand last passed it.
    is_used: AtomicBool,
}

/// Why a read from the cache alone has no result.
pub enum CacheError {
    /// The read needs a block that is not cached, or a large value.
    Miss,
    Failed(Error),
}

impl From<Error> for CacheError {
    fn from(error: Error) -> Self {
        Self::Failed(error)
    }
}

fn size(block: &Block) -> usize {
    ENTRY_OVERHEAD_BYTES + block.after.len() + block.last.len() + block.body.len()
}

impl BlockCache {
    pub fn new(max_bytes: usize) -> Self {
        Self {
            state: RwLock::default(),
            max_bytes,
        }
    }

    /// The block whose range has `position`.
    pub fn find(&self, position: &[u8]) -> Option<Arc<Block>> {
        let state = self.state.read();
        let mut entries = state
            .entries
            .range::<[u8], _>((Included(position), Unbounded));
        let (_, entry) = entries.next()?;
        if entry.block.after >= position {
            return None;
        }
        entry.is_used.store(true, Ordering::Relaxed);
        Some(entry.block.clone())
    }

    pub fn version(&self) -> Version {
        self.state.read().version
    }

    /// Adds a block whose read from sled began at version `read_at`, unless it may be stale.
    ///
    /// If a write has replaced the block since then, the write's blocks are either still here and
    /// overlap this one, or have been evicted.
    pub fn fill(&self, block: Arc<Block>, read_at: Version) {
        let mut state = self.state.write();
        if state.latest_evicted > read_at || state.first_overlapping(&block).is_some() {
            return;
        }
        state.insert(block, Version::default());
        state.evict_down_to(self.max_bytes);
    }

    /// Takes the blocks that have just been written to sled, in place of all others in their range.
    pub fn replace(&self, blocks: impl IntoIterator<Item = Block>) {
        let mut state = self.state.write();
        state.version.0 += 1;
        let version = state.version;
        for block in blocks {
            while let Some(last) = state.first_overlapping(&block) {
                state.remove(&last);
            }
            state.insert(Arc::new(block), version);
        }
        state.evict_down_to(self.max_bytes);
    }

    #[cfg(test)]
    pub fn bytes(&self) -> usize {
        let state = self.state.read();
        state.entries.values().map(|entry| size(&entry.block)).sum()
    }
}

impl State {
    fn first_after(&self, position: &[u8]) -> Option<&Entry> {
        self.entries
            .range::<[u8], _>((Excluded(position), Unbounded))
            .next()
            .map(|(_, entry)| entry)
    }

    /// The key of the first entry whose range overlaps that of `block`.
    fn first_overlapping(&self, block: &Block) -> Option<Bytes> {
        let cached = &self.first_after(&block.after)?.block;
        (cached.after < block.last).then(|| cached.last.clone())
    }

    fn insert(&mut self, block: Arc<Block>, version: Version) {
        self.bytes += size(&block);
        let entry = Entry {
            block,
            version,
            is_used: true.into(),
        };
        self.entries.insert(entry.block.last.clone(), entry);
    }

    fn remove(&mut self, last: &[u8]) {
        if let Some(entry) = self.entries.remove(last) {
            self.bytes -= size(&entry.block);
        }
    }

    fn evict_down_to(&mut self, max_bytes: usize) {
        while self.bytes > max_bytes {
            let next = self.first_after(&self.clock_hand);
            let Some(entry) = next.or_else(|| self.entries.values().next()) else {
                return;
            };
            let last = entry.block.last.clone();
            if !entry.is_used.swap(false, Ordering::Relaxed) {
                self.latest_evicted = self.latest_evicted.max(entry.version);
                self.remove(&last);
            }
            self.clock_hand = last;
        }
    }
}

impl RowReader for BlockCache {
    type Error = CacheError;

    fn block(&self, position: &[u8]) -> Result<Arc<Block>, CacheError> {
        self.find(position).ok_or(CacheError::Miss)
    }

    fn large_value(&self, _key: &[u8]) -> Result<Option<Bytes>, CacheError> {
        Err(CacheError::Miss)
    }
}

#[test]
fn block_read_before_a_write_is_refused_whether_the_write_is_cached_or_evicted() {
    use super::block::{END, NewBlock, START, position};

    let block =
        |value: &[u8]| NewBlock::new(START, END.into(), &[(&b"key"[..], Some(value))]).block;
    let cached = |cache: &BlockCache| {
        cache
            .find(&position(b"key"))
            .map(|block| block.body.clone())
    };
    let too_large = [7; 2000];
    for (written, expected) in [
        (&b"new"[..], Some(block(b"new").body)),
        (&too_large[..], None),
    ] {
        let cache = BlockCache::new(1000);
        let before_write = cache.version();
        cache.replace([block(written)]);
        cache.fill(block(b"old").into(), before_write);
        assert_eq!(cached(&cache), expected);
        cache.fill(block(b"new").into(), cache.version());
        assert_eq!(cached(&cache), Some(block(b"new").body));
    }
}
