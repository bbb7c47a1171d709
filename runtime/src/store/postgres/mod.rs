//! The shared store: one PostgreSQL database, whose shards the nodes of a cluster lease.

mod cache;
mod certificate;
mod nodes;
mod pool;
mod rows;
mod schema;
pub mod target;
mod tls;

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{self, BoxStream, StreamExt};
use parking_lot::Mutex;
use sha2::{Digest, Sha256};

use self::cache::{Cache, Entry};
use self::pool::{Connection, Line, Pool, failed};
use self::target::Target;
use super::{Batch, Copied, Epoch, Leases, Registry, Row, Scan, Shard, Store, Writes, keys};
use crate::base::text;
use crate::{Error, ErrorKind, Result};

const READERS: usize = 4;
/// A node that cannot say that it has left is expelled once its lease has expired.
const DEPARTURE_PATIENCE: Duration = Duration::from_millis(500);

pub struct PostgresStore {
    shared: Arc<Shared>,
    readers: [Line; READERS],
    reads: AtomicUsize,
    cache: Cache,
    beating: Mutex<Option<tokio::task::JoinHandle<()>>>,
    runtime: Option<tokio::runtime::Runtime>,
    folder_lock: File,
}

/// What the tasks on the store's own thread use.
struct Shared {
    id: String,
    pool: Pool,
    writer: Line,
    heartbeat: Line,
    leases: Leases,
    is_leaving: AtomicBool,
}

/// Only one process at a time can hold this lock file on this boot of this machine. So whoever has the id knows
/// that its last bearer has ended, and takes that one's shards without waiting for its lease.
fn node_id(folder_lock: &File) -> String {
    match (
        std::fs::read_to_string("/proc/sys/kernel/random/boot_id"),
        folder_lock.metadata(),
    ) {
        (Ok(boot), Ok(file)) => {
            hex::encode(&Sha256::digest(format!("{boot} {} {}", file.dev(), file.ino()))[..6])
        }
        _ => text::random_id()[..12].into(),
    }
}

impl PostgresStore {
    /// Connects, and makes or migrates the schema. It holds no shard yet.
    pub async fn open(url: &str, data: &Path, cache_bytes: u64) -> Result<Self> {
        let folder_lock = super::sled::folder::lock(data)
            .map_err(|error| error.context(format_args!("data folder {}", data.display())))?;
        let id = node_id(&folder_lock);
        let target = Target::parse(url, &id)?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("torpor-postgres")
            .enable_all()
            .build();
        let runtime = runtime.map_err(|error| {
            ErrorKind::Internal.error(format!("cannot start the store's thread: {error}"))
        })?;
        let (writer, heartbeat, leases, is_leaving, readers, reads, beating) = Default::default();
        let shared = Arc::new(Shared {
            id,
            pool: Pool::new(target, runtime.handle().clone()),
            writer,
            heartbeat,
            leases,
            is_leaving,
        });
        let cache = Cache::new(usize::try_from(cache_bytes).unwrap_or(usize::MAX));
        let store = Self {
            shared,
            readers,
            reads,
            cache,
            beating,
            runtime: Some(runtime),
            folder_lock,
        };
        let mut connection = store.shared.pool.connect().await?;
        schema::migrate(
            &mut connection,
            store.shared.pool.schema(),
            &store.shared.id,
        )
        .await?;
        Ok(store)
    }

    async fn reader(&self) -> Result<Arc<Connection>> {
        self.shared
            .pool
            .on(&self.readers[self.reads.fetch_add(1, Ordering::Relaxed) % READERS])
            .await
    }

    /// `None` unless the key is a row of a cell that this node owns.
    async fn cached(&self, key: &[u8]) -> Result<Option<Arc<Entry>>> {
        let epoch = || self.shared.leases.epoch(Shard::of_key(key)?);
        let Some((cell, held)) = keys::cell_of(key).zip(epoch()) else {
            return Ok(None);
        };
        let entry = self
            .cache
            .entry(cell, held, |scan| async move {
                self.reader().await?.scan(&scan).await
            })
            .await?;
        Ok(Some(entry).filter(|_| epoch() == Some(held)))
    }

    /// Has the store's own thread do something. The answer can be waited for on any thread.
    fn dispatch<T: Send + 'static>(
        &self,
        work: impl Future<Output = T> + Send + 'static,
    ) -> mpsc::Receiver<T> {
        let (done, answer) = mpsc::sync_channel(1);
        self.shared
            .pool
            .runtime
            .spawn(async move { drop(done.send(work.await)) });
        answer
    }
}

impl Store for PostgresStore {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        Box::pin(async move {
            let entry = self.cached(key).await?;
            if let Some(known) = entry.as_ref().and_then(|entry| entry.get(key)) {
                return Ok(known);
            }
            let value = self.reader().await?.get(key).await?;
            entry.into_iter().for_each(|entry| {
                self.cache
                    .fill(&entry, [(Bytes::copy_from_slice(key), value.clone())])
            });
            Ok(value)
        })
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(async move {
            let is_within = |cell| scan.end.is_some() && scan.end <= Scan::prefix(cell).end;
            if keys::cell_of(&scan.start).is_some_and(is_within)
                && let Some(rows) = self
                    .cached(&scan.start)
                    .await?
                    .and_then(|entry| entry.scan(&scan))
            {
                return Ok(rows);
            }
            self.reader().await?.scan(&scan).await
        })
    }

    fn scan_index<'a>(
        &'a self,
        shards: &'a [Shard],
        index: keys::Index,
        scan: Scan,
    ) -> BoxFuture<'a, Result<Vec<Row>>> {
        let prefixes: Vec<_> = shards
            .iter()
            .map(|shard| keys::index(*shard, index, b""))
            .collect();
        async move { self.reader().await?.scan_under(&prefixes, &scan).await }.boxed()
    }

    /// A failure may have come after the commit. It is never sent again: the tenures of its shards end here, and
    /// taking them anew settles its outcome before their cells are read again.
    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        let mut merged = BTreeMap::<(Shard, Epoch), Writes>::new();
        group.iter().for_each(|batch| {
            merged
                .entry((batch.shard, batch.epoch))
                .or_default()
                .extend(batch.writes.clone())
        });
        let batches: Arc<[_]> = merged
            .into_iter()
            .map(|((shard, epoch), writes)| (shard, epoch, writes))
            .collect();
        let shared = self.shared.clone();
        let sent = batches.clone();
        let written = self
            .dispatch(async move { shared.pool.on(&shared.writer).await?.commit(&sent).await })
            .recv();
        let written = written.unwrap_or_else(|_| Err(Error::stopping()));
        let mut refused = Vec::new();
        for (shard, epoch, writes) in batches.iter() {
            if written
                .as_ref()
                .is_ok_and(|written| written.contains(shard))
            {
                self.cache.apply(*epoch, writes);
            } else {
                self.shared.leases.give_up(*shard, *epoch);
                refused.push(*shard);
            }
        }
        written.map(|_| refused)
    }

    fn mark(
        self: Arc<Self>,
        key: &'static [u8],
        value: Bytes,
        replace: bool,
    ) -> BoxFuture<'static, Result<Bytes>> {
        async move { self.reader().await?.mark(key, &value, replace).await }.boxed()
    }

    fn copy(self: Arc<Self>) -> BoxStream<'static, Result<Copied>> {
        let all = Scan::bulk();
        let pages = stream::try_unfold(
            (self, None::<Connection>, all),
            async |(store, begun, rest)| {
                let connection = match begun {
                    Some(connection) => connection,
                    None => {
                        let connection = store.shared.pool.connect().await?;
                        connection
                            .client
                            .batch_execute("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY")
                            .await
                            .map_err(failed)?;
                        connection
                    }
                };
                let rows = connection.scan(&rest).await?;
                let Some(rest) = rows.last().map(|(last, _)| rest.after(last)) else {
                    return Ok(None);
                };
                let writes = rows
                    .into_iter()
                    .map(|(key, value)| (key, Some(value)))
                    .collect();
                Ok(Some((
                    Copied {
                        damaged: Vec::new(),
                        writes,
                    },
                    (store, Some(connection), rest),
                )))
            },
        );
        pages.boxed()
    }

    fn leases(&self) -> &Leases {
        &self.shared.leases
    }

    fn registry(self: Arc<Self>) -> Option<Arc<dyn Registry>> {
        Some(self)
    }

    fn close(&self) -> Result<()> {
        let beating = self.beating.lock().take();
        let shared = self.shared.clone();
        if let Some(beating) = beating {
            beating.abort();
            let departure = async move {
                drop(beating.await);
                shared.leases.lapse();
                shared.depart().await
            };
            drop(self.dispatch(departure).recv_timeout(DEPARTURE_PATIENCE));
        }
        self.shared.leases.lapse();
        self.shared.pool.closed.cancel();
        self.folder_lock
            .unlock()
            .map_err(|error| ErrorKind::Internal.error(error.to_string()))
    }
}

impl Drop for PostgresStore {
    fn drop(&mut self) {
        self.runtime
            .take()
            .into_iter()
            .for_each(tokio::runtime::Runtime::shutdown_background);
    }
}
