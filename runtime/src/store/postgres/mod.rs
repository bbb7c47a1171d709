//! The shared store: one PostgreSQL database, whose shards the nodes of a cluster lease.
//!
//! - Connecting: `target` reads the URL, `tls` secures a connection, and `pool` keeps a few open.
//! - Tables: `schema` creates them, `rows` reads and commits, and `nodes` has the heartbeat and the
//!   shards' owners. `cache` keeps the rows of this node's cells.

mod cache;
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
use self::pool::{Connection, ConnectionSlot, Pool, failed};
use self::target::Target;
use super::{Batch, Copied, Epoch, Leases, Registry, Row, Scan, Shard, Store, Writes, keys};
use crate::base::text;
use crate::{Error, ErrorKind, Result};

const READERS: usize = 4;
/// How long closing waits to remove this node from the roster. If that fails, the node is expelled
/// once its lease has expired.
const DEPARTURE_TIMEOUT: Duration = Duration::from_millis(500);

pub struct PostgresStore {
    shared: Arc<Shared>,
    readers: [ConnectionSlot; READERS],
    reads: AtomicUsize,
    cache: Cache,
    heartbeat_task: Mutex<Option<tokio::task::JoinHandle<()>>>,
    runtime: Option<tokio::runtime::Runtime>,
    folder_lock: File,
}

/// What the tasks on the store's own thread use.
struct Shared {
    id: String,
    pool: Pool,
    writer: ConnectionSlot,
    heartbeat: ConnectionSlot,
    leases: Leases,
    is_leaving: AtomicBool,
}

/// An id made from the folder's lock file and this boot of this machine. Only one process at a time
/// can hold that lock. So a process with this id knows that the last one with it has ended, and
/// takes over its shards without waiting for its lease.
fn node_id(folder_lock: &File) -> String {
    let boot_id = std::fs::read_to_string("/proc/sys/kernel/random/boot_id");
    match (boot_id, folder_lock.metadata()) {
        (Ok(boot), Ok(file)) => {
            hex::encode(&Sha256::digest(format!("{boot} {} {}", file.dev(), file.ino()))[..6])
        }
        _ => text::random_id()[..12].into(),
    }
}

impl PostgresStore {
    /// Connects, and makes or migrates the schema. The store holds no shard yet.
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

        let shared = Arc::new(Shared {
            id,
            pool: Pool::new(target, runtime.handle().clone()),
            writer: ConnectionSlot::default(),
            heartbeat: ConnectionSlot::default(),
            leases: Leases::default(),
            is_leaving: AtomicBool::new(false),
        });
        let cache = Cache::new(usize::try_from(cache_bytes).unwrap_or(usize::MAX));
        let store = Self {
            shared,
            readers: Default::default(),
            reads: AtomicUsize::new(0),
            cache,
            heartbeat_task: Mutex::default(),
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

    /// One of the connections for reads, in rotation.
    async fn reader(&self) -> Result<Arc<Connection>> {
        let next = self.reads.fetch_add(1, Ordering::Relaxed) % READERS;
        self.shared.pool.connection(&self.readers[next]).await
    }

    /// The cache's entry for the cell that has `key`. `None` unless the key is a row of a cell that
    /// this node owns.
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
        // The shard may have been lost during the read.
        Ok((epoch() == Some(held)).then_some(entry))
    }

    /// A connection that reads the database as it is at the connection's first read.
    async fn begin_snapshot(&self) -> Result<Connection> {
        let connection = self.shared.pool.connect().await?;
        let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
        connection
            .client
            .batch_execute(begin)
            .await
            .map_err(failed)?;
        Ok(connection)
    }

    /// Runs `work` on the store's own thread. Any thread can wait for the answer.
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
            if let Some(entry) = entry {
                self.cache
                    .fill(&entry, [(Bytes::copy_from_slice(key), value.clone())]);
            }
            Ok(value)
        })
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        Box::pin(async move {
            let is_within = |cell| scan.end.is_some() && scan.end <= Scan::prefix(cell).end;
            if keys::cell_of(&scan.start).is_some_and(is_within)
                && let Some(entry) = self.cached(&scan.start).await?
                && let Some(rows) = entry.scan(&scan)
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

    /// A failure may have come after the commit took effect, so the commit is never sent again.
    /// Instead the tenures of its shards end here. Taking the shards anew settles the outcome
    /// before their cells are read again.
    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        let mut merged = BTreeMap::<(Shard, Epoch), Writes>::new();
        for batch in group {
            let writes = merged.entry((batch.shard, batch.epoch)).or_default();
            writes.extend(batch.writes.clone());
        }
        let batches: Arc<[_]> = merged
            .into_iter()
            .map(|((shard, epoch), writes)| (shard, epoch, writes))
            .collect();
        let shared = self.shared.clone();
        let sent = batches.clone();
        let answer = self.dispatch(async move {
            let connection = shared.pool.connection(&shared.writer).await?;
            connection.commit(&sent).await
        });
        let written = answer.recv().unwrap_or_else(|_| Err(Error::stopping()));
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
        written?;
        Ok(refused)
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
        let start = (self, None::<Connection>, Scan::bulk());
        let pages = stream::try_unfold(start, async |(store, snapshot, rest)| {
            let connection = match snapshot {
                Some(connection) => connection,
                None => store.begin_snapshot().await?,
            };
            let rows = connection.scan(&rest).await?;
            let Some(rest) = rows.last().map(|(last, _)| rest.after(last)) else {
                return Ok(None);
            };
            let writes = rows
                .into_iter()
                .map(|(key, value)| (key, Some(value)))
                .collect();
            let page = Copied {
                damaged: Vec::new(),
                writes,
            };
            Ok(Some((page, (store, Some(connection), rest))))
        });
        pages.boxed()
    }

    fn is_remote(&self) -> bool {
        true
    }

    fn leases(&self) -> &Leases {
        &self.shared.leases
    }

    fn registry(self: Arc<Self>) -> Option<Arc<dyn Registry>> {
        Some(self)
    }

    fn close(&self) -> Result<()> {
        let heartbeat_task = self.heartbeat_task.lock().take();
        let shared = self.shared.clone();
        if let Some(heartbeat_task) = heartbeat_task {
            heartbeat_task.abort();
            let departure = async move {
                drop(heartbeat_task.await);
                shared.leases.lapse();
                shared.depart().await
            };
            drop(self.dispatch(departure).recv_timeout(DEPARTURE_TIMEOUT));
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
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
