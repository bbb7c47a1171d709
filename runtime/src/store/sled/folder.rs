//! The data folder: locking it, making a store in it, and keeping the store private to its owner.

use std::fs::{DirBuilder, File, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use super::{io_error, log};
use crate::{ErrorKind, Result};

pub fn store_dir(data: &Path) -> PathBuf {
    data.join("store")
}

/// Where a compaction builds its copy. Nothing in it is needed once that process has ended.
pub fn scratch_dir(data: &Path) -> PathBuf {
    data.join("compacting")
}

/// Makes the data folder if need be, and keeps other processes out of it while the returned file is
/// open.
pub fn lock(data: &Path) -> Result<File> {
    make_private_dir(data).map_err(io_error)?;
    let file = create_private_file(&data.join("lock")).map_err(io_error)?;
    match file.try_lock() {
        Ok(()) => Ok(file),
        Err(std::fs::TryLockError::Error(error)) => Err(io_error(error)),
        Err(std::fs::TryLockError::WouldBlock) => Err(ErrorKind::StoreLocked
            .error("another Torpor is using it; stop that one, or choose another folder")),
    }
}

/// Readies the store of a locked data folder for opening, or makes one. Returns the store's own
/// folder.
pub fn prepare(data: &Path) -> Result<PathBuf> {
    remove_scratch(data)?;
    let dir = store_dir(data);
    if !dir.exists() {
        // Renamed into place, so that a missing log file is always damage and never a cut-off
        // start.
        let fresh = data.join("store.new");
        make_private_dir(&fresh).map_err(io_error)?;
        log::create(&fresh)?;
        sync_path(&fresh).map_err(io_error)?;
        std::fs::rename(&fresh, &dir).map_err(io_error)?;
        sync_path(data).map_err(io_error)?;
        sync_path(&data.join("..")).map_err(io_error)?;
    }
    // The data folder's own mode is left alone: it may be one that the operator uses for more.
    make_private(&dir).map_err(io_error)?;
    Ok(dir)
}

pub fn remove_scratch(data: &Path) -> Result<()> {
    unless_absent(std::fs::remove_dir_all(scratch_dir(data))).map_err(io_error)?;
    Ok(())
}

pub fn make_private_dir(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// Opens a file for writing without truncating it, and creates it if need be.
pub fn create_private_file(path: &Path) -> io::Result<File> {
    let file = File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o600)
        .open(path)?;
    make_private(path)?;
    Ok(file)
}

fn make_private(path: &Path) -> io::Result<()> {
    let mode = path.metadata()?.permissions().mode();
    if mode & 0o077 == 0 {
        return Ok(());
    }
    std::fs::set_permissions(path, Permissions::from_mode(mode & !0o077))
}

pub fn sync_path(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// `None` in place of the error that a file is not there.
pub fn unless_absent<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
