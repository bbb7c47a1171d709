//! The embedded store: a commit log and a memtable in front of one sled database.
//!
//! A commit is one write and one `fdatasync` of the log; then it enters the memtable. When a log file
//! is full, its memtable is frozen and a background thread checkpoints it into sled. So sled and
//! the memtable hold only what is durable already, and no reader can see anything else.

mod cleaner;
mod compact;
mod copy;
mod database;
mod engine;
pub mod folder;
#[cfg(any(test, feature = "__fuzz"))]
pub mod fuzz;
mod log;
mod packed;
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
use parking_lot::{Mutex, RwLock};

use self::database::Database;
use self::log::Log;
use self::replay::Found;
pub use self::salvage::Recovery;
use super::overlay::{self, Attempt, Layer};
use super::{Batch, Copied, Leases, Row, Scan, Shard, Store, Writes, record};
use crate::{Error, ErrorKind, Result};

/// Short of a file's end, so that the usual commit does not have to extend the file.
const SWITCH_BYTES: u64 = log::FILE_BYTES - (256 << 10);
/// Once the active file has grown to this, commits wait for the checkpoint of the other.
const STALL_BYTES: u64 = 32 << 20;

pub struct SledStore {
    /// `None` once closed.
    layers: Arc<RwLock<Option<Layers>>>,
    /// `None` once closed.
    writer: Mutex<Option<Writer>>,
    dir: PathBuf,
    cache_bytes: u64,
    folder_lock: File,
    leases: Leases,
}

struct Layers {
    active: Writes,
    frozen: Arc<Writes>,
    taps: Vec<std::sync::Weak<Mutex<copy::Tap>>>,
    /// An error while it is being opened again, after a failed write.
    database: Result<Arc<Database>>,
}

struct Writer {
    log: Log,
    checkpoint: Option<JoinHandle<Result<()>>>,
    /// Set from a failed write until the [repair]: what the files hold is unknown meanwhile.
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
    let found = Found::read(&dir)?;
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
        leases.hold_for_good(Shard::all().map(|shard| (shard, 1)));
        let database = Ok(Arc::new(database));
        let layers = Layers {
            active: Writes::new(),
            frozen: Arc::default(),
            taps: Vec::new(),
            database,
        };
        Ok(Self {
            layers: Arc::new(RwLock::new(Some(layers))),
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

    /// Takes the store in `data`, which must not be open, back to before any damage to its log. Blocks.
    pub fn salvage(data: &Path, cache_bytes: u64) -> Result<Recovery> {
        check_present(data)?;
        in_folder(data, salvage::salvage(data, cache_bytes))
    }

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
        let mut layers = self.layers.write();
        let Layers {
            active,
            frozen,
            database,
            taps,
        } = layers.as_mut().ok_or_else(Error::stopping)?;
        let database = database.as_ref().map_err(Error::clone)?;
        taps.retain(|tap| {
            let writes = group.iter().flat_map(|batch| &batch.writes);
            tap.upgrade()
                .map(|tap| writes.for_each(|(key, value)| tap.lock().note(key, value)))
                .is_some()
        });
        for (key, value) in group.iter().flat_map(|batch| &batch.writes) {
            // Queues write and soon delete their rows. Tombstones for those would slow each read of a queue's head.
            let short_lived = value.is_none() && active.remove(key).is_some();
            if !(short_lived
                && !frozen.contains_key(key)
                && database.rows.contains(key) == Ok(false))
            {
                active.insert(key.clone(), value.clone());
            }
        }
        Ok(())
    }

    fn start_checkpoint(&self, seq: u64) -> Result<JoinHandle<Result<()>>> {
        let (frozen, database) = {
            let mut layers = self.layers.write();
            let layers = layers.as_mut().ok_or_else(Error::stopping)?;
            let database = layers.database.clone()?;
            layers.frozen = Arc::new(std::mem::take(&mut layers.active));
            (layers.frozen.clone(), database)
        };
        let layers = self.layers.clone();
        let work = move || {
            database.clean()?;
            database.checkpoint(&frozen, seq)?;
            if let Some(layers) = layers.write().as_mut() {
                layers.frozen = Arc::default();
            }
            Ok(())
        };
        std::thread::Builder::new()
            .name("torpor-checkpoint".into())
            .spawn(work)
            .map_err(io_error)
    }

    /// Asks the memtables about a key, and sled if they do not know it.
    fn look_up<T>(
        &self,
        key: &[u8],
        if_written: impl FnOnce(&Option<Bytes>) -> T,
        otherwise: impl FnOnce(&Database) -> Result<T>,
    ) -> Result<T> {
        let database = {
            let layers = self.layers.read();
            let layers = layers.as_ref().ok_or_else(Error::stopping)?;
            if let Some(value) = layers.active.get(key).or_else(|| layers.frozen.get(key)) {
                return Ok(if_written(value));
            }
            layers.database.clone()?
        };
        otherwise(&database)
    }

    fn read(&self, key: &[u8]) -> Result<Option<Bytes>> {
        self.look_up(key, Option::clone, |database| database.rows.get(key))
    }

    async fn read_range(&self, scan: Scan) -> Result<Vec<Row>> {
        overlay::read(&scan, |max_deletes| {
            self.try_range(scan.clone(), max_deletes)
        })
        .await
    }

    async fn try_range(&self, scan: Scan, max_deletes: usize) -> Result<Attempt> {
        let (active, frozen, database) = {
            let layers = self.layers.read();
            let layers = layers.as_ref().ok_or_else(Error::stopping)?;
            let active = Layer::of(&layers.active, &scan, max_deletes, |value| value);
            (active, layers.frozen.clone(), layers.database.clone()?)
        };
        let in_sled = |scan: Scan| ready(database.rows.scan(&scan).map(Some));
        let below =
            |scan: Scan| Layer::of(&frozen, &scan, max_deletes, |value| value).over(scan, in_sled);
        active.over(scan, below).await
    }
}

impl Store for SledStore {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        ready(self.read(key)).boxed()
    }

    fn contains<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<bool>> {
        ready(self.look_up(key, Option::is_some, |database| database.rows.contains(key))).boxed()
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        self.read_range(scan).boxed()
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

    fn copy(self: Arc<Self>) -> futures_util::stream::BoxStream<'static, Result<Copied>> {
        copy::copy(self)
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
        let checkpointed = writer
            .as_mut()
            .and_then(|writer| writer.checkpoint.take())
            .map_or(Ok(()), join);
        let layers = self.layers.write().take();
        // So that nothing rests on the log after a clean stop.
        let finished = checkpointed.and_then(|()| match writer.zip(layers) {
            Some((writer, layers)) => {
                writer.log.sync_acknowledged()?;
                layers
                    .database?
                    .checkpoint(&layers.active, writer.log.last_seq())
            }
            None => Ok(()),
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
            "the disk is full ({error}); free some space, and try again. All that was acknowledged is safe"
        )),
        UnexpectedEof => record::damaged("a file is cut short"),
        _ => ErrorKind::Unavailable.error(format!(
            "the store's files cannot be used ({error}); check the folder's permissions and its disk, and try again"
        )),
    }
}
