//! The sled database, and what it takes to make it durable.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

use super::cleaner::Cleaner;
use super::io_error;
use super::packed::Packed;
use crate::store::{Writes, record};
use crate::{Error, Result};

/// The number of the last record of the commit log that sled holds.
const CHECKPOINT: &[u8] = b"checkpoint";
const CLEANING_BYTES: i64 = 64 << 20;

pub struct Database {
    pub rows: Packed,
    db: sled::Db,
    dir: PathBuf,
    cleaner: Mutex<Cleaner>,
    /// sled never rewrites a blob file, so each needs one sync.
    synced_blobs: Mutex<HashSet<OsString>>,
    failed: AtomicBool,
}

impl Drop for Database {
    fn drop(&mut self) {
        // After a failed write, sled's own drop can wait for ever for a flush.
        if self.failed.load(Ordering::SeqCst) {
            std::mem::forget(self.db.clone());
        }
    }
}

impl Database {
    pub fn open(store: &Path, cache_bytes: u64) -> Result<Self> {
        let dir = store.join("sled");
        let config = sled::Config::new().path(&dir).cache_capacity(cache_bytes).flush_every_ms(None);
        // sled asserts on some kinds of damage.
        let opened = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| open_once_released(&config)));
        let db = opened.map_err(|_| record::damaged("sled cannot read its files"))?.map_err(sled_error)?;
        if let Err(error) = write_through(&dir) {
            tracing::warn!(
                "cannot make the writes in {} synchronous ({error}), so a power cut could damage the store; \
                 keep the data folder on ext4, owned by the user that runs Torpor",
                dir.display()
            );
        }
        let cleaner = Cleaner::new(&db, dir.join("db"), CLEANING_BYTES).map_err(sled_error)?.into();
        let rows = Packed::open(&db, store.join("values"))?;
        Ok(Self { rows, db, dir, cleaner, synced_blobs: Mutex::default(), failed: false.into() })
    }

    /// The number of the last log record that is durably here.
    pub fn last_checkpoint(&self) -> Result<u64> {
        self.db.get(CHECKPOINT).map_err(sled_error)?.map_or(Ok(0), |bytes| record::decode(&bytes))
    }

    /// Durably takes in the writes of the log up to record `seq`.
    ///
    /// The writes need not be atomic: until the marker is synced, recovery applies them all again.
    pub fn checkpoint(&self, writes: &Writes, seq: u64) -> Result<()> {
        self.noting_failure(self.write(writes, seq))
    }

    /// Makes garbage's space usable again, if that is due. Call it before a checkpoint that nobody waits for.
    pub fn clean(&self) -> Result<()> {
        self.noting_failure(self.cleaner.lock().run_if_due().map_err(sled_error))
    }

    /// Call it at start-up, before the checkpoint of these writes.
    pub fn mend(&self, writes: &Writes) -> Result<()> {
        self.noting_failure(self.rows.mend(writes))
    }

    fn noting_failure(&self, written: Result<()>) -> Result<()> {
        written.inspect_err(|_| self.failed.store(true, Ordering::SeqCst))
    }

    fn write(&self, writes: &Writes, seq: u64) -> Result<()> {
        self.rows.write(writes)?;
        self.rows.large.sync()?;
        self.sync()?;
        self.db.insert(CHECKPOINT, &record::encode(&seq)[..]).map_err(sled_error)?;
        self.sync()
    }

    /// sled's `flush` only starts the write-back of its main file, and never syncs its blob files.
    fn sync(&self) -> Result<()> {
        self.db.flush().map_err(sled_error)?;
        let blobs = self.dir.join("blobs");
        let names = std::fs::read_dir(&blobs).and_then(|files| files.map(|file| Ok(file?.file_name())).collect());
        let names: HashSet<_> = names.map_err(io_error)?;
        let mut synced = self.synced_blobs.lock();
        let fresh = names.difference(&synced).map(|name| blobs.join(name));
        for path in fresh.chain([blobs.clone(), self.dir.join("conf"), self.dir.join("db"), self.dir.clone()]) {
            match sync_path(&path) {
                // sled has collected that blob in the meantime.
                Err(error) if error.kind() == std::io::ErrorKind::NotFound => {}
                result => result.map_err(io_error)?,
            }
        }
        *synced = names;
        Ok(())
    }
}

/// Has the file system sync each of sled's writes, as `chattr +S` does. New files take that from their folder.
///
/// sled overwrites a segment once its pages are written elsewhere, and does not wait for those to reach the disk.
fn write_through(dir: &Path) -> std::io::Result<()> {
    [&dir.join("db"), &dir.join("blobs"), dir].into_iter().try_for_each(|path| {
        let file = File::open(path)?;
        Ok(ioctl_setflags(&file, ioctl_getflags(&file)? | IFlags::SYNC)?)
    })
}

pub fn sync_path(path: &Path) -> std::io::Result<()> {
    File::open(path)?.sync_all()
}

/// A closed database's background threads can hold sled's own file lock a moment longer.
fn open_once_released(config: &sled::Config) -> sled::Result<sled::Db> {
    for _ in 0..500 {
        match config.open() {
            Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                std::thread::sleep(std::time::Duration::from_millis(10));
            }
            opened => return opened,
        }
    }
    config.open()
}

pub fn sled_error(error: sled::Error) -> Error {
    match error {
        sled::Error::Io(error) => io_error(error),
        error => record::damaged(format_args!("sled: {error}")),
    }
}
