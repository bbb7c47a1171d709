//! The commit log: two files, written in turn, in which each group of batches is one synced record.
//!
//! ```text
//! file:   magic:8 format:u32 salt:8 crc:u32, padded to 4 KiB, then records
//! record: salt:8 crc:u32 seq:u64 length:u64 body
//! ```
//!
//! The files are filled with zeros once and then overwritten, so a sync has no metadata to write.
//! The salt is random and never shown, so no stored value can pass for a record.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use bytes::Bytes;

use super::io_error;
use crate::store::{Batch, Writes, record};
use crate::{ErrorKind, Result};

/// The version of everything in the data folder: these files, the key layouts and the records.
const FORMAT: u32 = 1;
const MAGIC: &[u8; 8] = b"torporlg";
const FIRST_RECORD: u64 = 4096;
const RECORD_HEAD: usize = 28;
pub const FILE_BYTES: u64 = 4 << 20;

struct LogFile {
    file: File,
    salt: [u8; 8],
}

pub struct Log {
    files: [LogFile; 2],
    active: usize,
    offset: u64,
    last_seq: u64,
}

fn paths(dir: &Path) -> [PathBuf; 2] {
    ["commit-0.log", "commit-1.log"].map(|name| dir.join(name))
}

/// Makes the files of a new store.
pub fn create(dir: &Path) -> Result<()> {
    for path in paths(dir) {
        let salt: [u8; 8] = rand::random();
        let mut bytes = [&MAGIC[..], &FORMAT.to_be_bytes(), &salt].concat();
        bytes.extend(crc32fast::hash(&bytes).to_be_bytes());
        bytes.resize(FILE_BYTES as usize, 0);
        let file = File::create(path).map_err(io_error)?;
        // In small writes: the kernel then caches small folios, and a commit dirties only those it touches.
        for (index, page) in bytes.chunks(FIRST_RECORD as usize).enumerate() {
            file.write_all_at(page, index as u64 * FIRST_RECORD).map_err(io_error)?;
        }
        file.sync_all().map_err(io_error)?;
    }
    Ok(())
}

/// The log as it was found: its files, and the bodies of all whole records by number.
pub struct Found {
    files: [LogFile; 2],
    records: BTreeMap<u64, Bytes>,
}

pub fn read(dir: &Path) -> Result<Found> {
    let mut records = BTreeMap::new();
    let [first, second] = paths(dir).map(|path| read_file(&path, &mut records));
    Ok(Found { files: [first?, second?], records })
}

fn read_file(path: &Path, records: &mut BTreeMap<u64, Bytes>) -> Result<LogFile> {
    let damaged = |fault: &str| record::damaged(format_args!("{} {fault}", path.display()));
    let bytes = Bytes::from(match std::fs::read(path) {
        Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Err(damaged("is missing")),
        bytes => bytes.map_err(io_error)?,
    });
    if !bytes.starts_with(MAGIC) || (bytes.len() as u64) < FILE_BYTES {
        return Err(damaged("is cut short or overwritten"));
    }
    if crc32fast::hash(&bytes[..20]).to_be_bytes() != bytes[20..24] {
        return Err(damaged("has a garbled header"));
    }
    let format = u32::from_be_bytes(array(&bytes[8..]));
    if format > FORMAT {
        let message = format!("the store has format {format}, and this Torpor reads up to {FORMAT}; upgrade Torpor");
        return Err(ErrorKind::StoreTooNew.error(message));
    }
    let salt: [u8; 8] = array(&bytes[12..]);
    find_records(&bytes.slice(FIRST_RECORD as usize..), salt, records);
    // After a kill the last record may not be on the disk yet, and sled must take in nothing that a power cut could undo.
    let file = File::options().write(true).open(path).map_err(io_error)?;
    file.sync_data().map(|()| LogFile { file, salt }).map_err(io_error)
}

pub fn find_records(bytes: &Bytes, salt: [u8; 8], records: &mut BTreeMap<u64, Bytes>) {
    let mut at = 0;
    while let Some(skipped) = bytes[at..].windows(RECORD_HEAD).position(|head| head[..8] == salt) {
        at += skipped;
        let length = u64::from_be_bytes(array(&bytes[at + 20..])) as usize;
        let end = (at + RECORD_HEAD).saturating_add(length);
        if bytes.get(at + 12..end).is_some_and(|rest| crc32fast::hash(rest).to_be_bytes() == bytes[at + 8..at + 12]) {
            records.insert(u64::from_be_bytes(array(&bytes[at + 12..])), bytes.slice(at + RECORD_HEAD..end));
            at = end;
        } else {
            at += 1;
        }
    }
}

pub fn frame(salt: [u8; 8], seq: u64, body: &[u8]) -> Vec<u8> {
    let mut bytes = [&salt[..], &[0; 4], &seq.to_be_bytes(), &(body.len() as u64).to_be_bytes(), body].concat();
    let crc = crc32fast::hash(&bytes[12..]);
    bytes[8..12].copy_from_slice(&crc.to_be_bytes());
    bytes
}

fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

impl Found {
    /// The writes after record `checkpoint`, and the log to go on with once sled has them.
    ///
    /// A record is synced before the next is written, so a crash can tear only the last one. A gap
    /// means that acknowledged data is gone, from the log or from sled.
    pub fn replay(self, checkpoint: u64) -> Result<(Writes, Log)> {
        let (mut writes, mut last_seq) = (Writes::new(), checkpoint);
        for (seq, body) in self.records.range(checkpoint + 1..) {
            if *seq != last_seq + 1 {
                return Err(record::damaged(format_args!("commits {} to {} are missing", last_seq + 1, seq - 1)));
            }
            writes.extend(record::decode::<Vec<Writes>>(body)?.into_iter().flatten());
            last_seq = *seq;
        }
        Ok((writes, Log { files: self.files, active: 0, offset: FIRST_RECORD, last_seq }))
    }
}

impl Log {
    pub fn append(&mut self, group: &[&Batch]) -> Result<()> {
        let LogFile { file, salt } = &self.files[self.active];
        let body = record::encode(&group.iter().map(|batch| &batch.writes).collect::<Vec<_>>());
        let seq = self.last_seq + 1;
        let bytes = frame(*salt, seq, &body);
        file.write_all_at(&bytes, self.offset).and_then(|()| file.sync_data()).map_err(io_error)?;
        self.offset += bytes.len() as u64;
        self.last_seq = seq;
        Ok(())
    }

    pub fn last_seq(&self) -> u64 {
        self.last_seq
    }

    pub fn active_bytes(&self) -> u64 {
        self.offset
    }

    /// Starts over in the other file. sled must durably hold all of that file's records.
    pub fn switch(&mut self) -> Result<()> {
        self.active = 1 - self.active;
        self.offset = FIRST_RECORD;
        self.files[self.active].file.set_len(FILE_BYTES).map_err(io_error)
    }
}
