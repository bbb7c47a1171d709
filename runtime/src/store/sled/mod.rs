//! The embedded store: a commit log and a memtable in front of one sled database.
//!
//! A commit is one write and one `fdatasync` of the log; then it enters the memtable. When a log file
//! is full, its memtable is frozen and a background thread checkpoints it into sled. So sled and
//! the memtable hold only what is durable already, and no reader can see anything else.

mod cleaner;
mod copy;
mod database;
#[cfg(any(test, feature = "__fuzz"))]
pub mod fuzz;
mod log;
mod packed;
#[cfg(test)]
mod simulation;

use std::fs::File;
use std::path::Path;
use std::sync::Arc;
use std::thread::JoinHandle;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, ready};
use parking_lot::{Mutex, RwLock};

use self::database::{Database, sync_path};
use self::log::Log;
use super::overlay::Layer;
use super::{Batch, Leases, Row, Scan, Shard, Store, Writes, record};
use crate::{Error, ErrorKind, Result};

/// Short of a file's end, so that the usual commit does not have to extend the file.
const SWITCH_BYTES: u64 = log::FILE_BYTES - (256 << 10);
/// Once the active file has grown to this, commits wait for the checkpoint of the other.
const STALL_BYTES: u64 = 32 << 20;

pub struct SledStore {
    /// `None` once closed.
    layers: Arc<RwLock<Option<Layers>>>,
    /// An error once closed, or after a failed write: what the files hold is then unknown.
    writer: Mutex<Result<Writer>>,
    folder_lock: File,
    leases: Leases,
}

struct Layers {
    active: Writes,
    frozen: Arc<Writes>,
    taps: Vec<std::sync::Weak<Mutex<copy::Tap>>>,
    database: Arc<Database>,
}

struct Writer {
    log: Log,
    checkpoint: Option<JoinHandle<Result<()>>>,
}

impl SledStore {
    /// Opens the store in the folder `data`, or makes one there. Blocks.
    pub fn open(data: &Path, cache_bytes: u64) -> Result<Self> {
        Self::recover(data, cache_bytes).map_err(|error| error.context(format_args!("data folder {}", data.display())))
    }

    pub fn is_in(data: &Path) -> bool {
        data.join("store").is_dir()
    }

    /// Swaps the stores of two folders in one step, which survives a power cut.
    pub fn exchange(data: &Path, other: &Path) -> Result<()> {
        use rustix::fs::{CWD, RenameFlags, renameat_with};
        let swapped = renameat_with(CWD, data.join("store"), CWD, other.join("store"), RenameFlags::EXCHANGE);
        swapped.map_err(Into::into).and_then(|()| sync_path(data)).map_err(io_error)
    }

    fn recover(data: &Path, cache_bytes: u64) -> Result<Self> {
        let folder_lock = lock(data)?;
        let dir = data.join("store");
        if !dir.exists() {
            // Renamed into place, so that a missing log file is always damage and never a cut-off start.
            let fresh = data.join("store.new");
            std::fs::create_dir_all(&fresh).map_err(io_error)?;
            log::create(&fresh)?;
            sync_path(&fresh).and_then(|()| std::fs::rename(&fresh, &dir)).map_err(io_error)?;
            sync_path(data).and_then(|()| sync_path(&data.join(".."))).map_err(io_error)?;
        }
        let found = log::read(&dir)?;
        let database = Arc::new(Database::open(&dir, cache_bytes)?);
        let (writes, log) = found.replay(database.last_checkpoint()?)?;
        database.mend(&writes)?;
        database.checkpoint(&writes, log.last_seq())?;
        sync_path(&dir).map_err(io_error)?;
        let leases = Leases::default();
        leases.hold_for_good(Shard::all().map(|shard| (shard, 1)));
        Ok(Self {
            leases,
            layers: Arc::new(RwLock::new(Some(Layers {
                active: Writes::new(),
                frozen: Arc::default(),
                taps: Vec::new(),
                database,
            }))),
            writer: Mutex::new(Ok(Writer { log, checkpoint: None })),
            folder_lock,
        })
    }

    fn write(&self, writer: &mut Writer, group: &[&Batch]) -> Result<()> {
        let stalled = writer.log.active_bytes() >= STALL_BYTES;
        if let Some(checkpoint) = writer.checkpoint.take_if(|thread| stalled || thread.is_finished()) {
            join(checkpoint)?;
        }
        if writer.checkpoint.is_none() && writer.log.active_bytes() >= SWITCH_BYTES {
            writer.log.switch()?;
            writer.checkpoint = Some(self.start_checkpoint(writer.log.last_seq())?);
        }
        writer.log.append(group)?;
        let mut layers = self.layers.write();
        let Layers { active, frozen, database, taps } = layers.as_mut().ok_or_else(Error::stopping)?;
        taps.retain(|tap| {
            let writes = group.iter().flat_map(|batch| &batch.writes);
            tap.upgrade().map(|tap| writes.for_each(|(key, value)| tap.lock().note(key, value))).is_some()
        });
        for (key, value) in group.iter().flat_map(|batch| &batch.writes) {
            // Queues write and soon delete their rows. Tombstones for those would slow each read of a queue's head.
            let short_lived = value.is_none() && active.remove(key).is_some();
            if !(short_lived && !frozen.contains_key(key) && database.rows.contains(key) == Ok(false)) {
                active.insert(key.clone(), value.clone());
            }
        }
        Ok(())
    }

    fn start_checkpoint(&self, seq: u64) -> Result<JoinHandle<Result<()>>> {
        let (frozen, database) = {
            let mut layers = self.layers.write();
            let layers = layers.as_mut().ok_or_else(Error::stopping)?;
            layers.frozen = Arc::new(std::mem::take(&mut layers.active));
            (layers.frozen.clone(), layers.database.clone())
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
        std::thread::Builder::new().name("torpor-checkpoint".into()).spawn(work).map_err(io_error)
    }

    fn read(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let database = {
            let layers = self.layers.read();
            let layers = layers.as_ref().ok_or_else(Error::stopping)?;
            if let Some(value) = layers.active.get(key).or_else(|| layers.frozen.get(key)) {
                return Ok(value.clone());
            }
            layers.database.clone()
        };
        database.rows.get(key)
    }

    async fn read_range(&self, scan: Scan) -> Result<Vec<Row>> {
        let (active, frozen, database) = {
            let layers = self.layers.read();
            let layers = layers.as_ref().ok_or_else(Error::stopping)?;
            (Layer::of(&layers.active, &scan, |value| value), layers.frozen.clone(), layers.database.clone())
        };
        let below =
            |scan: Scan| Layer::of(&frozen, &scan, |value| value).over(scan, |scan| ready(database.rows.scan(&scan)));
        active.over(scan, below).await
    }
}

impl Store for SledStore {
    fn get<'a>(&'a self, key: &'a [u8]) -> BoxFuture<'a, Result<Option<Bytes>>> {
        ready(self.read(key)).boxed()
    }

    fn scan(&self, scan: Scan) -> BoxFuture<'_, Result<Vec<Row>>> {
        self.read_range(scan).boxed()
    }

    fn commit(&self, group: &[&Batch]) -> Result<Vec<Shard>> {
        let mut writer = self.writer.lock();
        let result = self.write(writer.as_mut().map_err(|error| error.clone())?, group);
        if let Err(error) = &result {
            tracing::error!("the store takes no more writes: {error}");
            if let Ok(Writer { checkpoint: Some(checkpoint), .. }) = std::mem::replace(&mut *writer, Err(error.clone()))
            {
                // The first error is the one to report.
                let _ = join(checkpoint);
            }
        }
        result.map(|()| Vec::new())
    }

    fn copy(self: Arc<Self>) -> futures_util::stream::BoxStream<'static, Result<Writes>> {
        copy::copy(self)
    }

    fn leases(&self) -> &Leases {
        &self.leases
    }

    fn close(&self) -> Result<()> {
        let writer = std::mem::replace(&mut *self.writer.lock(), Err(Error::stopping()));
        let writer = writer.ok().map(|writer| writer.checkpoint.map_or(Ok(()), join).map(|()| writer.log.last_seq()));
        let layers = self.layers.write().take();
        // After a crash, damage to the log's end looks like a torn commit. After a clean stop nothing rests on it.
        let finished =
            writer.zip(layers).map_or(Ok(()), |(seq, layers)| layers.database.checkpoint(&layers.active, seq?));
        self.folder_lock.unlock().map_err(io_error).and(finished)
    }
}

fn join(checkpoint: JoinHandle<Result<()>>) -> Result<()> {
    checkpoint.join().unwrap_or_else(|_| Err(record::damaged("sled panicked during a checkpoint")))
}

/// Makes the data folder if need be, and keeps other processes out of it while the file is open.
pub fn lock(data: &Path) -> Result<File> {
    use std::os::unix::fs::DirBuilderExt;
    std::fs::DirBuilder::new().recursive(true).mode(0o700).create(data).map_err(io_error)?;
    let file = File::create(data.join("lock")).map_err(io_error)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(std::fs::TryLockError::Error(error)) => Err(io_error(error)),
        Err(std::fs::TryLockError::WouldBlock) => {
            Err(ErrorKind::StoreLocked.error("another Torpor is using it; stop that one, or choose another folder"))
        }
    }
}

fn io_error(error: std::io::Error) -> Error {
    use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull, UnexpectedEof};
    match error.kind() {
        StorageFull | QuotaExceeded | FileTooLarge => ErrorKind::StoreFull.error(format!(
            "the disk is full ({error}); free some space and restart Torpor. All that was acknowledged is safe"
        )),
        UnexpectedEof => record::damaged("a file is cut short"),
        _ => ErrorKind::Unavailable.error(format!(
            "the store's files cannot be used ({error}); check the folder's permissions and its disk, and restart Torpor"
        )),
    }
}
