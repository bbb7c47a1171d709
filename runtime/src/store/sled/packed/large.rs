//! The values that are too long for a block: in pieces in sled, or each in a file.
//!
//! sled's cache counts its pages' sizes only after up to 16,384 reads and writes, and a page has up
//! to 16 values. So only short values keep its memory bounded.
//!
//! ```text
//! stored: crc32:u32 value            the checksum is of the key and the value
//! piece:  key number:u8 → a part     numbered from 0, without gaps
//! file:   all of it                  named by the SHA-256 of the key
//!                                    and in the folder of that name's first two digits
//! ```
//!
//! A crash can leave a value partly written. The commit log then still has it, and start-up writes
//! it again.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{self, Write};
use std::path::PathBuf;

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use rustix::io::Errno;
use sha2::{Digest, Sha256};

use super::block::MAX_STORED_BYTES;
use super::{put, remove};
use crate::store::sled::engine::{Engine, Tree, sled_error};
use crate::store::sled::folder::{sync_path, unless_absent};
use crate::store::sled::io_error;
use crate::store::{Row, location};
use crate::{Error, ErrorKind, Result};

/// A longer value is a file. By default ext4 has an inode for each 16 KiB, so these files cannot
/// use up the inodes.
pub const MAX_PIECED_BYTES: usize = 16 << 10;

pub struct LargeValues {
    pieces: Tree,
    dir: PathBuf,
    /// Locks chosen by a key's hash, so that no reader sees part of a value. Each holds the row
    /// that is being written under it, and keeps that row for readers if the write fails.
    locks: [RwLock<Option<Row>>; 64],
    changed_folders: Mutex<BTreeSet<PathBuf>>,
    /// The keys whose damage has been logged.
    reported: Mutex<BTreeSet<Vec<u8>>>,
}

fn piece(key: &[u8], number: usize) -> Vec<u8> {
    [key, &[number as u8]].concat()
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut crc = crc32fast::Hasher::new();
    crc.update(key);
    crc.update(value);
    crc.finalize().to_be_bytes()
}

impl LargeValues {
    pub fn open(engine: &Engine, dir: PathBuf) -> Result<Self> {
        std::fs::create_dir_all(&dir)
            .and_then(|()| sync_path(&dir.join("..")))
            .map_err(io_error)?;
        let pieces = engine.tree("pieces")?;
        let locks = [const { RwLock::new(None) }; _];
        Ok(Self {
            pieces,
            dir,
            locks,
            changed_folders: Mutex::default(),
            reported: Mutex::default(),
        })
    }

    /// The error for a value that cannot be read. The first time, it is logged too.
    pub fn report_damage(&self, key: &[u8], fault: &str) -> Error {
        let error = ErrorKind::StoreDamaged.error(format!(
            "the value stored for {} {fault}; write it again, delete it or what it belongs to, \
             or restore a backup",
            location::describe(key)
        ));
        if self.reported.lock().insert(key.to_vec()) {
            tracing::error!("{error}");
        }
        error
    }

    fn lock(&self, key: &[u8]) -> &RwLock<Option<Row>> {
        &self.locks[crc32fast::hash(key) as usize % self.locks.len()]
    }

    /// A key's folder, and its file there.
    fn paths(&self, key: &[u8]) -> (PathBuf, PathBuf) {
        let name = hex::encode(Sha256::digest(key));
        let folder = self.dir.join(&name[..2]);
        let file = folder.join(name);
        (folder, file)
    }

    fn pieces_from(&self, key: &[u8], first: usize) -> impl Iterator<Item = Result<sled::IVec>> {
        let read = |number| {
            self.pieces
                .get(piece(key, number))
                .map_err(sled_error)
                .transpose()
        };
        (first..=u8::MAX.into()).map_while(read)
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let unfinished = self.lock(key).read();
        if let Some((unfinished_key, value)) = &*unfinished
            && unfinished_key == key
        {
            return Ok(Some(value.clone()));
        }
        let stored = match &self.pieces_from(key, 0).collect::<Result<Vec<_>>>()?[..] {
            [] => self.read_file(key)?,
            pieces => Some(pieces.concat()),
        };
        let Some(stored) = stored.map(Bytes::from) else {
            return Ok(None);
        };
        match stored.split_first_chunk() {
            Some((sum, value)) if *sum == checksum(key, value) => Ok(Some(stored.slice_ref(value))),
            _ => Err(self.report_damage(key, "fails its checksum")),
        }
    }

    fn read_file(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let (_, path) = self.paths(key);
        let read = unless_absent(std::fs::read(path));
        read.map_err(|error| match Errno::from_io_error(&error) {
            // A bad sector, or a checksum of the file system's own.
            Some(Errno::IO) => self.report_damage(key, "cannot be read from the disk"),
            _ => io_error(error),
        })
    }

    /// `replaces` says whether the key has a value here already.
    pub fn put(&self, key: &Bytes, value: &Bytes, replaces: bool) -> Result<()> {
        let mut unfinished = self.lock(key).write();
        *unfinished = Some((key.clone(), value.clone()));
        let file = if value.len() > MAX_PIECED_BYTES {
            self.remove_pieces(key, 0)?;
            Some(self.write_file(key, value).map_err(io_error)?)
        } else {
            let count = self.write_pieces(key, value)?;
            if replaces {
                self.remove_pieces(key, count)?;
                self.remove_file(key)?;
            }
            None
        };
        *unfinished = None;
        drop(unfinished);
        if let Some(file) = file {
            file.sync_data().map_err(io_error)?;
        }
        Ok(())
    }

    pub fn remove(&self, key: &[u8]) -> Result<()> {
        let _writing = self.lock(key).write();
        self.remove_pieces(key, 0)?;
        self.remove_file(key)
    }

    /// Returns the number of pieces.
    fn write_pieces(&self, key: &[u8], value: &[u8]) -> Result<usize> {
        let stored = [&checksum(key, value), value].concat();
        let pieces = stored.chunks(MAX_STORED_BYTES);
        for (number, bytes) in pieces.clone().enumerate() {
            put(&self.pieces, &piece(key, number), bytes)?;
        }
        Ok(pieces.len())
    }

    /// Removes the pieces from number `first` on. The last goes first, so that a crash leaves no
    /// gap.
    fn remove_pieces(&self, key: &[u8], first: usize) -> Result<()> {
        let mut end = first;
        for found in self.pieces_from(key, first) {
            found?;
            end += 1;
        }
        for number in (first..end).rev() {
            remove(&self.pieces, &piece(key, number))?;
        }
        Ok(())
    }

    fn write_file(&self, key: &[u8], value: &[u8]) -> io::Result<File> {
        let (folder, path) = self.paths(key);
        std::fs::create_dir_all(&folder)?;
        self.changed_folders
            .lock()
            .extend([self.dir.clone(), folder]);
        let mut file = File::create(path)?;
        #[cfg(test)]
        super::tests::count_write().map_err(io::Error::other)?;
        file.write_all(&checksum(key, value))?;
        file.write_all(value)?;
        Ok(file)
    }

    fn remove_file(&self, key: &[u8]) -> Result<()> {
        let (folder, path) = self.paths(key);
        let removed = unless_absent(std::fs::remove_file(path)).map_err(io_error)?;
        if removed.is_some() {
            self.changed_folders.lock().insert(folder);
        }
        Ok(())
    }

    /// Makes the creation and removal of files durable. Their content is durable already.
    pub fn sync(&self) -> Result<()> {
        let folders = std::mem::take(&mut *self.changed_folders.lock());
        for folder in folders {
            sync_path(&folder).map_err(io_error)?;
        }
        Ok(())
    }
}

#[cfg(test)]
impl LargeValues {
    pub fn file_of(&self, key: &[u8]) -> PathBuf {
        self.paths(key).1
    }

    /// Panics unless it holds just as many pieces and files as these values need.
    pub fn assert_holds_only<'a>(&self, values: impl Iterator<Item = &'a Bytes>) {
        let lengths = values
            .map(Bytes::len)
            .filter(|length| *length > super::MAX_INLINE_BYTES);
        let (pieced, filed): (Vec<_>, Vec<_>) =
            lengths.partition(|length| *length <= MAX_PIECED_BYTES);
        let files = self
            .dir
            .read_dir()
            .unwrap()
            .flat_map(|folder| folder.unwrap().path().read_dir().unwrap());
        let pieces = pieced
            .iter()
            .map(|length| (4 + length).div_ceil(MAX_STORED_BYTES))
            .sum();
        assert_eq!(
            (self.pieces.len(), files.count()),
            (pieces, filed.len()),
            "pieces and files"
        );
    }
}
