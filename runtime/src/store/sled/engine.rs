//! sled itself, opened so that a power cut cannot damage it.
//!
//! sled overwrites a segment once its pages are written elsewhere, and does not wait for those
//! writes to reach the disk. So every write of sled is made synchronous here: its main file is
//! reopened with `O_DSYNC`, and [`Blobs`] syncs the pages that get a file of their own.

use std::collections::HashSet;
use std::ffi::OsString;
use std::fs::File;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, OwnedFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use rustix::fs::{Advice, Mode, OFlags};
use rustix::io::DupFlags;

use super::folder::{sync_path, unless_absent};
use super::{io_error, segments};
use crate::store::record;
use crate::{Error, ErrorKind, Result};

/// How long a flush may take before it counts as stuck.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Engine {
    pub db: sled::Db,
    dir: PathBuf,
    /// The number of sled's descriptor of its main file, which is open as long as `db` is.
    descriptor: RawFd,
    blobs: Arc<Blobs>,
}

/// A tree of sled. Read it through `Deref`, but write only with [`Tree::put`] and [`Tree::delete`].
pub struct Tree {
    tree: sled::Tree,
    blobs: Arc<Blobs>,
}

impl std::ops::Deref for Tree {
    type Target = sled::Tree;

    fn deref(&self) -> &sled::Tree {
        &self.tree
    }
}

impl Tree {
    pub fn put(&self, key: &[u8], value: &[u8]) -> Result<()> {
        self.tree.insert(key, value).map_err(sled_error)?;
        self.blobs.sync_if_changed().map_err(io_error)
    }

    pub fn delete(&self, key: &[u8]) -> Result<()> {
        self.tree.remove(key).map_err(sled_error)?;
        self.blobs.sync_if_changed().map_err(io_error)
    }
}

impl Engine {
    /// Opens the database in `dir`, or makes one there.
    pub fn open(dir: &Path, cache_bytes: u64) -> Result<Self> {
        let file = dir.join("db");
        if let Some(offset) = segments::find_damaged(dir).map_err(io_error)? {
            return Err(ErrorKind::StoreDamaged.error(format!(
                "{} is garbled in the 512 KiB from byte {offset} on; restore a backup. Without \
                 one, `torpor recover --data` on this folder goes on with what is left, in which \
                 some rows may have earlier values",
                file.display()
            )));
        }
        segments::unsettle(dir).map_err(io_error)?;
        // Opening sled already overwrites free segments, so the writes that freed them must be on
        // the disk first.
        if unless_absent(sync_path(&file)).map_err(io_error)?.is_some() {
            remove_unfinished_snapshots(dir).map_err(io_error)?;
        }
        let config = sled::Config::new()
            .path(dir)
            .cache_capacity(cache_bytes)
            .flush_every_ms(None);
        // sled asserts on some kinds of damage.
        let opened =
            std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| open_once_released(&config)));
        let db = opened
            .map_err(|_| record::damaged("sled cannot read its files"))?
            .map_err(sled_error)?;
        let descriptor = find_descriptor(&file).map_err(io_error)?;
        let blobs = Arc::new(Blobs::open(dir.join("blobs")).map_err(io_error)?);
        let engine = Self {
            db,
            dir: dir.into(),
            descriptor,
            blobs,
        };
        let synchronous = engine
            .reopen_file(OFlags::RDWR | OFlags::DSYNC)
            .map_err(io_error)?;
        // sled's lock on the file was released with the descriptor that has been replaced.
        synchronous.lock().map_err(io_error)?;
        synchronous.sync_data().map_err(io_error)?;
        Ok(engine)
    }

    /// Opens the main file again with these flags, and puts that in place of sled's descriptor.
    #[allow(
        unsafe_code,
        reason = "sled has no option for its file's flags, and keeps the file private"
    )]
    fn reopen_file(&self, flags: OFlags) -> io::Result<File> {
        let file = rustix::fs::open(self.file(), flags | OFlags::CLOEXEC, Mode::empty())?;
        // SAFETY: `self.db` keeps the descriptor open, and `ManuallyDrop` keeps it from being
        // closed here. `dup3` changes what it refers to in one step, so sled never sees it closed.
        let mut descriptor = ManuallyDrop::new(unsafe { OwnedFd::from_raw_fd(self.descriptor) });
        rustix::io::dup3(&file, &mut descriptor, DupFlags::CLOEXEC)?;
        Ok(file.into())
    }

    pub fn file(&self) -> PathBuf {
        self.dir.join("db")
    }

    pub fn tree(&self, name: impl AsRef<[u8]>) -> Result<Tree> {
        let tree = self.db.open_tree(name).map_err(sled_error)?;
        Ok(Tree {
            tree,
            blobs: self.blobs.clone(),
        })
    }

    pub fn default_tree(&self) -> Tree {
        Tree {
            tree: sled::Tree::clone(&self.db),
            blobs: self.blobs.clone(),
        }
    }

    /// Makes all writes so far durable.
    pub fn sync(&self) -> Result<()> {
        self.db.flush().map_err(sled_error)?;
        for path in [self.dir.join("conf"), self.file(), self.dir.clone()] {
            sync_path(&path).map_err(io_error)?;
        }
        Ok(())
    }

    /// As [`Engine::sync`], and also makes the next opening check sled's file. Call
    /// [`Engine::unsettle`] before the next write.
    pub fn settle(&self) -> Result<()> {
        self.sync()?;
        let end = self.db.context.pagecache.log.stable_offset();
        segments::settle(&self.dir, end as u64).map_err(io_error)
    }

    pub fn unsettle(&self) -> Result<()> {
        segments::unsettle(&self.dir).map_err(io_error)
    }

    /// Wakes any thread that waits in sled for a write that has failed. sled does not always do so
    /// itself, but a flush does.
    pub fn wake_if_failed(&self) {
        if self.db.context.global_error().is_err() {
            let _ = self.db.flush();
        }
    }

    /// Stops sled from writing, so that its files can be opened again. Call this before dropping an
    /// engine whose write has failed.
    pub fn abandon(&self) {
        // Dropping sled's last handle flushes, which after some failures never returns. If so, this
        // new thread is left holding the last handle.
        let db = self.db.clone();
        let (done, flushed) = mpsc::channel();
        let _ = std::thread::Builder::new()
            .name("torpor-abandon".into())
            .spawn(move || done.send(db.flush().is_ok()));
        let _ = flushed.recv_timeout(FLUSH_TIMEOUT);

        let fenced = self.reopen_file(OFlags::RDONLY).and_then(|file| {
            // The kernel may have cached what it then failed to write.
            Ok(rustix::fs::fadvise(&file, 0, None, Advice::DontNeed)?)
        });
        if let Err(error) = fenced {
            tracing::warn!("cannot let go of {}: {error}", self.file().display());
        }
    }
}

/// The folder in which sled writes each page over 128 KiB as a file. Only very long keys make such
/// pages.
struct Blobs {
    path: PathBuf,
    folder: File,
    /// sled never rewrites such a file, so each needs one sync.
    synced: Mutex<HashSet<OsString>>,
}

impl Blobs {
    fn open(path: PathBuf) -> io::Result<Self> {
        let blobs = Self {
            folder: File::open(&path)?,
            path,
            synced: Mutex::default(),
        };
        blobs.sync()?;
        Ok(blobs)
    }

    /// Runs after each write to sled, so it must be cheap. A sync zeroes the folder's modification
    /// time, and a new file sets that time again.
    fn sync_if_changed(&self) -> io::Result<()> {
        if self.folder.metadata()?.modified()? == UNIX_EPOCH {
            Ok(())
        } else {
            self.sync()
        }
    }

    fn sync(&self) -> io::Result<()> {
        let mut synced = self.synced.lock();
        self.folder.set_modified(UNIX_EPOCH)?;
        let names = self.path.read_dir()?.map(|entry| Ok(entry?.file_name()));
        let names: HashSet<OsString> = names.collect::<io::Result<_>>()?;
        for name in names.difference(&synced) {
            // sled may have collected it in the meantime.
            unless_absent(sync_path(&self.path.join(name)))?;
        }
        *synced = names;
        self.folder.sync_all()
    }
}

/// sled would take a snapshot that a crash or a full disk cut short for a finished one, and then
/// refuse to open.
fn remove_unfinished_snapshots(dir: &Path) -> io::Result<()> {
    for entry in dir.read_dir()? {
        let path = entry?.path();
        if path
            .extension()
            .is_some_and(|extension| extension == "generating")
        {
            std::fs::remove_file(path)?;
        }
    }
    Ok(())
}

/// The descriptor by which this process writes to the file. sled's lock on the file ensures that
/// there is only one.
fn find_descriptor(file: &Path) -> io::Result<RawFd> {
    let wanted = file.metadata()?;
    for entry in std::fs::read_dir("/proc/self/fd")? {
        let link = entry?.path();
        // The link's mode is that of the descriptor. Either look-up fails if another thread has
        // closed it meanwhile.
        let is_writable = link
            .symlink_metadata()
            .is_ok_and(|own| own.mode() & 0o200 != 0);
        let is_wanted = link
            .metadata()
            .is_ok_and(|found| found.dev() == wanted.dev() && found.ino() == wanted.ino());
        if is_writable && is_wanted {
            let number = link.file_name().unwrap_or_default().to_string_lossy();
            return number.parse().map_err(io::Error::other);
        }
    }
    Err(io::Error::other("/proc/self/fd does not list sled's file"))
}

/// A closed database's background threads can hold sled's own file lock a moment longer.
fn open_once_released(config: &sled::Config) -> sled::Result<sled::Db> {
    for _ in 0..500 {
        match config.open() {
            Err(sled::Error::Io(error)) if error.to_string().contains("could not acquire lock") => {
                std::thread::sleep(Duration::from_millis(10));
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

#[test]
fn page_that_gets_a_file_of_its_own_is_synced_before_its_write_returns() {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::open(dir.path(), 1 << 20).unwrap();
    for number in 0..5 {
        engine
            .default_tree()
            .put(&[number], &[number; 200_000])
            .unwrap();
        let files = engine
            .blobs
            .path
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name());
        let files: HashSet<_> = files.collect();
        assert!(!files.is_empty() && files.is_subset(&engine.blobs.synced.lock()));
    }
}
