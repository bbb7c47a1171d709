//! The embedded store: a commit log and a memtable in front of one sled database.
//!
//! A commit is one write and one `fdatasync` of the log; then it enters the memtable. When a log
//! file is full, its memtable is frozen and a background thread checkpoints it into sled. So sled
//! and the memtables hold only what is durable already, and no reader can see anything else.
//!
//! A read returns at once if the memtables and the cache of blocks can answer it. Any other read
//! starts again on a thread that may block, so tokio's workers never call sled or read a file.
//!
//! - Commits: `log` writes them, and `layers` has the memtables.
//! - Checkpoints: `database` writes them, as `packed` blocks, to the `engine`, which is sled.
//! - Opening: `folder` locks the data folder, `replay` reads the log, and `segments` checks sled's
//!   file.
//! - Upkeep: `cleaner` and `compact` reclaim space, `copy` serves backups, `repair` follows a
//!   failed write, and `salvage` a damaged log.
//! - Tests: `simulation` cuts the power, and `fuzz` checks the decoders.

mod cleaner;
mod compact;
mod copy;
mod database;
mod engine;
pub mod folder;
#[cfg(any(test, feature = "__fuzz"))]
pub mod fuzz;
mod layers;
mod log;
mod packed;
mod read_threads;
mod repair;
mod replay;
mod salvage;
mod segments;
#[cfg(test)]
mod simulation;

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, ready};
use futures_util::stream::BoxStream;
use parking_lot::Mutex;

use self::database::Database;
use self::layers::SharedLayers;
use self::log::Log;
use self::packed::CacheError;
#[cfg(test)]
pub use self::read_threads::READS_HANDED_OFF;
use self::read_threads::ReadThreads;
use self::replay::StoredLog;
pub use self::salvage::Recovery;
use super::keys::Index;
use super::{Batch, Copied, Leases, Row, Scan, Shard, Store, record};
use crate::{Error, ErrorKind, Result};

/// Where commits move on to the other log file. It is short of the file's end, so that the usual
/// commit does not have to extend the file.
const SWITCH_BYTES: u64 = log::FILE_BYTES - (256 << 10);
/// Once the active file has grown to this, commits wait for the checkpoint of the other.
const STALL_BYTES: u64 = 32 << 20;

pub struct SledStore {
    layers: Arc<SharedLayers>,
    /// `None` once closed.
    writer: Mutex<Option<Writer>>,
    dir: PathBuf,
    cache_bytes: u64,
    folder_lock: File,
    leases: Leases,
}

/// What the committer alone uses.
struct Writer {
    log: Log,
    checkpoint: Option<JoinHandle<Result<()>>>,
    /// Set from a failed write until the [repair]. Meanwhile it is unknown what the files hold.
    failure: Option<Error>,
}

impl Writer {
    fn fail(&mut self, error: &Error) {
        tracing::error!("the store takes no writes for now: {error}");
        self.failure = Some(error.clone());
        if let Some(checkpoint) = self.checkpoint.take() {
            // The first error is the one to report.
            let _ = join(checkpoint);
        }
    }
}

/// Opens the files of the store in a locked data folder, and brings sled up to date with the log.
fn load(data: &Path, cache_bytes: u64) -> Result<(Database, Log)> {
    let dir = folder::prepare(data)?;
    let found = StoredLog::read(&dir)?;
    found.check_files()?;
    let database = Database::open(&dir, cache_bytes)?;
    let replay = found.replay(database.last_checkpoint()?)?;
    replay.check_whole()?;
    let log = Log::open(&dir, found.salts, replay.last_seq)?;
    database.catch_up(&replay.writes, replay.last_seq)?;
    folder::sync_path(&dir).map_err(io_error)?;
    Ok((database, log))
}

fn in_folder<T>(data: &Path, result: Result<T>) -> Result<T> {
    result.map_err(|error| error.context(format_args!("data folder {}", data.display())))
}

fn check_present(data: &Path) -> Result<()> {
    if folder::store_dir(data).is_dir() {
        return Ok(());
    }
    Err(ErrorKind::NotFound.error(format!(
        "{} holds no store; name a data folder",
        data.display()
    )))
}

impl SledStore {
    /// Opens the store in the folder `data`, or makes one there. Blocks.
    pub fn open(data: &Path, cache_bytes: u64) -> Result<Self> {
        let folder_lock = in_folder(data, folder::lock(data))?;
        let (database, log) = in_folder(data, load(data, cache_bytes))?;
        let leases = Leases::default();
        leases.hold_forever(Shard::all().map(|shard| (shard, 1)));
        Ok(Self {
            layers: Arc::new(SharedLayers::new(database, ReadThreads::start()?)),
            writer: Mutex::new(Some(Writer {
                log,
                checkpoint: None,
                failure: None,
            })),
            dir: folder::store_dir(data),
            cache_bytes,
            folder_lock,
            leases,
        })
    }

    /// Gives back the unused space of the store in `data`, which must not be open. Blocks.
    pub fn compact(data: &Path, cache_bytes: u64) -> Result<()> {
        check_present(data)?;
        in_folder(data, compact::compact(data, cache_bytes))
    }

    /// Rolls the store in `data`, which must not be open, back to before any damage to its log.
    /// Blocks.
    pub fn salvage(data: &Path, cache_bytes: u64) -> Result<Recovery> {
        check_present(data)?;
        in_folder(data, salvage::salvage(data, cache_bytes))
    }

    /// Commits a group, after starting a checkpoint if one is due.
    fn write(&self, writer: &mut Writer, group: &[&Batch]) -> Result<()> {
        let stalled = writer.log.active_bytes() >= STALL_BYTES;
        if let Some(checkpoint) = writer
            .checkpoint
            .take_if(|thread| stalled || thread.is_finished())
        {
            join(checkpoint)?;
        }
        if writer.checkpoint.is_none() && writer.log.active_bytes() >= SWITCH_BYTES {
            writer.log.switch()?;
            writer.checkpoint = Some(self.start_checkpoint(writer.log.last_seq())?);
        }
        writer.log.append(group)?;
        self.layers.apply(group)
    }

    /// Freezes the memtable, whose last commit is `seq`, and starts a thread that writes it to
    /// sled.
    fn start_checkpoint(&self, seq: u64) -> Result<JoinHandle<Result<()>>> {
        let (frozen, database) = {
            let mut layers = self.layers.write()?;
            let database = layers.database.clone()?;
            layers.frozen = Arc::new(std::mem::take(&mut layers.active));
            (layers.frozen.clone(), database)
        };
        let layers = self.layers.clone();
        let work = move || {
            database.clean()?;
            database.checkpoint(&frozen, seq)?;
            // This thread still has the memtable, and so frees it outside the lock.
            if let Ok(mut layers) = layers.write() {
                layers.frozen = Arc::default();
            }
            Ok(())
        };
        std::thread::Builder::new()
            .name("torpor-checkpoint".into())
            .spawn(work)
            .map_err(io_error)
    }
}

/// The result of a read from memory, or else that of the read from the disk which `on_miss` starts.
fn or_on_miss<'a, T: Send + 'a, F: Future<Output = Result<T>> + Send + 'a>(
    in_memory: Result<T, CacheError>,
    on_miss: impl FnOnce() -> F,
) -> BoxFuture<'a, Result<T>> {
    match in_memory {
        Ok(found) => ready(Ok(found)).boxed(),
        Err(CacheError::Failed(error)) => ready(Err(error)).boxed(),
        Err(CacheError::Miss) => on_miss().boxed(),
    }
}

impl Store for SledStore {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        or_on_miss(self.layers.in_memory().get(key), || {
            let key = key.to_vec();
            self.layers.on_disk(move |reader| reader.get(&key))
        })
    }

    fn contains<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<bool>> {
        or_on_miss(self.layers.in_memory().contains(key), || {
            let key = key.to_vec();
            self.layers.on_disk(move |reader| reader.contains(&key))
        })
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        let in_memory = self.layers.in_memory().scan(&scan);
        or_on_miss(in_memory, || {
            self.layers.on_disk(move |reader| reader.scan(&scan))
        })
    }

    fn scan_index<'a>(
        &'a self,
        shards: &'a [Shard],
        index: Index,
        scan: Scan,
    ) -> BoxFuture<'a, Result<Vec<Row>>> {
        let in_memory = self
            .layers
            .in_memory()
            .scan_index(shards, index, scan.clone());
        or_on_miss(in_memory, || {
            let shards = shards.to_vec();
            self.layers
                .on_disk(move |reader| reader.scan_index(&shards, index, scan))
        })
    }

    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        let mut writer = self.writer.lock();
        let writer = writer.as_mut().ok_or_else(Error::stopping)?;
        if let Some(failure) = &writer.failure {
            return Err(failure.clone());
        }
        self.write(writer, group)
            .inspect_err(|error| writer.fail(error))?;
        Ok(Vec::new())
    }

    fn repair(&self) -> Option<Result<()>> {
        self.try_repair()
    }

    fn copy(self: Arc<Self>) -> BoxStream<'static, Result<Copied>> {
        copy::copy(self.layers.clone())
    }

    fn note_erasure(&self) -> Result<()> {
        compact::note_erasure(&self.dir).map_err(io_error)
    }

    fn leases(&self) -> &Leases {
        &self.leases
    }

    fn close(&self) -> Result<()> {
        let mut writer = self
            .writer
            .lock()
            .take()
            .filter(|writer| writer.failure.is_none());
        let running = writer.as_mut().and_then(|writer| writer.checkpoint.take());
        let checkpointed = running.map_or(Ok(()), join);
        let layers = self.layers.close();
        // A last checkpoint, so that nothing rests on the log after a clean stop.
        let finished = checkpointed.and_then(|()| {
            let Some((writer, layers)) = writer.zip(layers) else {
                return Ok(());
            };
            writer.log.sync_acknowledged()?;
            let database = layers.database?;
            database.checkpoint(&layers.active, writer.log.last_seq())
        });
        self.folder_lock.unlock().map_err(io_error).and(finished)
    }
}

fn join(checkpoint: JoinHandle<Result<()>>) -> Result<()> {
    checkpoint
        .join()
        .unwrap_or_else(|_| Err(record::damaged("sled panicked during a checkpoint")))
}

fn io_error(error: std::io::Error) -> Error {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull, UnexpectedEof};
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => ErrorKind::StoreFull.error(format!(
            "the disk is full ({error}); free some space, and try again. All that was \
             acknowledged is safe"
        )),
        UnexpectedEof => record::damaged("a file is cut short"),
        _ => ErrorKind::Unavailable.error(format!(
            "the store's files cannot be used ({error}); check the folder's permissions and its \
             disk, and try again"
        )),
    }
}
