//! Ordered bytes that survive a crash. Nothing here knows of cells or actors but the key layouts.

pub mod keys;
pub mod overlay;
pub mod record;
mod scan;
mod sled;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use bytes::Bytes;
use futures_util::future::BoxFuture;

pub use self::scan::Scan;
pub use self::sled::SledStore;
use crate::Result;

/// A key and its value.
pub type Row = (Bytes, Bytes);

/// New values by key; `None` deletes.
pub type Writes = BTreeMap<Bytes, Option<Bytes>>;

/// One of the fixed parts into which all keys are divided. Its number leads each of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Shard(u16);

impl Shard {
    /// Part of the stored format.
    pub const COUNT: usize = 256;

    pub fn of(cell: &[u8]) -> Self {
        Self((crc32fast::hash(cell) as usize % Self::COUNT) as u16)
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..Self::COUNT as u16).map(Self)
    }

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Writes to one shard that take effect together or not at all.
#[derive(Debug)]
pub struct Batch {
    pub shard: Shard,
    pub writes: Writes,
}

/// A durable ordered map. Reads show only what is durable.
pub trait Store: Send + Sync + 'static {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>>;

    /// The rows of `scan`. There are fewer than its bounds allow only where the range ends.
    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>>;

    /// Applies the batches in order, and blocks until they would survive a power cut.
    ///
    /// After an error each batch is whole or absent. One thread calls this, one group at a time.
    fn commit(&self, group: &[&Batch]) -> Result<()>;

    /// The shards that this process writes to, and whose due work it does.
    fn owned_shards(&self) -> Vec<Shard>;

    /// Gives up the underlying storage, so that it can be opened again. Later operations fail.
    fn close(&self) -> Result<()>;
}
