//! The store: an ordered map of bytes that survives a crash, on sled or on PostgreSQL.
//!
//! Nothing here knows of cells or actors, except for the layouts of their [keys]. `docs/storage.md`
//! explains the design.
//!
//! - The two stores: `sled` and `postgres`.
//! - What is stored: `keys`, `record`, and `archive` for backups. `location` describes a key in
//!   words.
//! - Reading: `scan` is a range, `overlay` reads through uncommitted writes, and `page` pages
//!   lists.
//! - Shards: `leases` says which this process may use, and `registry` is where nodes take them.
//! - Tests: `contract` runs on every store, beside `tests`. `formats` pins the stored bytes, with
//!   the helpers in `pins`.

pub mod archive;
#[cfg(test)]
pub mod contract;
#[cfg(test)]
mod formats;
pub mod keys;
mod leases;
pub mod location;
pub mod overlay;
mod page;
#[cfg(test)]
pub mod pins;
#[cfg(feature = "postgres")]
mod postgres;
pub mod record;
mod registry;
mod scan;
mod sled;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream::BoxStream;

pub use self::leases::{Activity, Epoch, Leases, ShardGuard, ShardState, Tenure};
pub use self::page::{Page, Paging};
#[cfg(feature = "postgres")]
pub use self::postgres::PostgresStore;
#[cfg(all(feature = "postgres", any(test, feature = "__fuzz")))]
pub use self::postgres::target::Target as PostgresTarget;
pub use self::registry::{Member, Registry, Roster};
pub use self::scan::Scan;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::sled::fuzz;
pub use self::sled::{Recovery, SledStore};
use crate::Result;

/// A key and its value.
pub type Row = (Bytes, Bytes);

/// New values by key; `None` deletes.
pub type Writes = BTreeMap<Bytes, Option<Bytes>>;

/// One of the fixed parts into which all keys are divided. Its number leads each of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Shard(u16);

impl Shard {
    /// Part of the stored format.
    pub const COUNT: usize = 256;

    pub fn of(cell: &[u8]) -> Self {
        Self((crc32fast::hash(cell) as usize % Self::COUNT) as u16)
    }

    /// The shard that a key is in, if it is well formed.
    pub fn of_key(key: &[u8]) -> Option<Self> {
        key.first_chunk()
            .map(|number| Self(u16::from_be_bytes(*number)))
            .filter(|shard| shard.index() < Self::COUNT)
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
    pub epoch: Epoch,
    pub writes: Writes,
}

/// One page of a copy of the store.
#[derive(Default)]
pub struct Copied {
    /// The keys whose values are left out because they are damaged. A write of such a key, in this
    /// page or a later one, supersedes its entry here.
    pub damaged: Vec<Bytes>,
    pub writes: Writes,
}

/// Takes a prefix of that length off each key.
pub fn strip(rows: Vec<Row>, prefix_len: usize) -> impl Iterator<Item = Row> {
    rows.into_iter()
        .map(move |(key, value)| (key.slice(prefix_len..), value))
}

/// Does [`Store::scan_index`] with one call of `scan_shard` for each shard.
async fn scan_index_by_shard<F, E>(
    shards: &[Shard],
    index: keys::Index,
    mut scan: Scan,
    scan_shard: impl Fn(Scan) -> F,
) -> Result<Vec<Row>, E>
where
    F: Future<Output = Result<Vec<Row>, E>>,
{
    let mut rows: Vec<Row> = Vec::new();
    for shard in shards {
        let prefix = keys::index(*shard, index, b"");
        let found = scan_shard(scan.clone().under(&prefix)).await?;
        rows.extend(strip(found, prefix.len()));
        if rows.len() > scan.limit {
            // The later shards need only be read up to the first row that is left out.
            rows.sort_unstable_by(|a, b| a.0.cmp(&b.0));
            if scan.reverse {
                rows.reverse();
            }
            let (first_left_out, _) = rows.split_off(scan.limit).swap_remove(0);
            scan = scan.stop_at(&first_left_out);
        }
    }
    rows.sort_unstable();
    Ok(scan.walk(rows.into_iter()).collect())
}

/// A durable ordered map. Reads show only what is durable.
pub trait Store: Send + Sync + 'static {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>>;

    /// Whether the key has a value, even a damaged one.
    fn contains<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<bool>> {
        Box::pin(async move { Ok(self.get(key).await?.is_some()) })
    }

    /// The rows of `scan`. There are fewer than its bounds allow only where the range ends.
    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>>;

    /// The rows of an index in these shards, as one list, each key without its shard's prefix. The
    /// scan's bound on bytes does not apply to the list.
    fn scan_index<'a>(
        &'a self,
        shards: &'a [Shard],
        index: keys::Index,
        scan: Scan,
    ) -> BoxFuture<'a, Result<Vec<Row>>> {
        Box::pin(scan_index_by_shard(shards, index, scan, |scan| {
            self.scan(scan)
        }))
    }

    /// Applies the batches in order, and blocks until they would survive a power cut.
    ///
    /// Returns the shards whose batches were refused because their epochs are over. All batches of
    /// one shard have the same epoch. After an error each batch is whole or absent. One thread
    /// calls this, one group at a time.
    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>>;

    /// Whether a read can take a round trip over the network.
    fn is_remote(&self) -> bool {
        false
    }

    /// How large a batch may grow by joining a cell's consecutive turns.
    fn max_joined_bytes(&self) -> usize {
        1 << 20
    }

    /// Records that rows are being erased, so that the next compaction must leave nothing of them.
    /// Blocks.
    fn note_erasure(&self) -> Result<()> {
        Ok(())
    }

    /// Tries to make the store take writes again after a failed one, and returns the outcome.
    ///
    /// `None` if there was nothing to repair. The thread that commits calls this every so often.
    /// Blocks.
    fn repair(&self) -> Option<Result<()>> {
        None
    }

    /// Sets an installation-wide mark, unless it is set and `replace` is false. Returns its value.
    fn mark(
        self: Arc<Self>,
        key: &'static [u8],
        value: Bytes,
        replace: bool,
    ) -> BoxFuture<'static, Result<Bytes>> {
        Box::pin(async move {
            if let Some(present) = self.get(key).await?
                && !replace
            {
                return Ok(present);
            }
            let batch = Batch {
                shard: Shard(0),
                epoch: 1,
                writes: [(key.into(), Some(value.clone()))].into(),
            };
            tokio::task::spawn_blocking(move || self.commit(&[&batch])).await??;
            Ok(value)
        })
    }

    /// A stream of writes which, applied in order, give all shards as they were at one moment after
    /// this call. Commits go on meanwhile.
    fn copy(self: Arc<Self>) -> BoxStream<'static, Result<Copied>>;

    /// The shards that this process writes to, and whose due work it does.
    fn leases(&self) -> &Leases;

    /// `None` for a store that one process has to itself.
    fn registry(self: Arc<Self>) -> Option<Arc<dyn Registry>> {
        None
    }

    /// Gives up the underlying storage, so that it can be opened again. Later operations fail.
    fn close(&self) -> Result<()>;
}
