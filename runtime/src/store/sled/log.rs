//! The commit log: two files, written in turn, in which each group of batches is one synced record.
//!
//! ```text
//! file:         magic:8 format:u32 salt:8 crc:u32, padded to 4 KiB, then records
//! record:       salt:8 crc:u32 seq:u64 length:u64 body
//! body:         1, then in postcard the batches' writes and, from format 2 on, the time
//! acknowledged: seq:u64 crc:u32
//! ```
//!
//! The files are filled with zeros once and then overwritten, so a sync has no metadata to write.
//! The salt is random and never shown, so no stored value can pass for a record.
//!
//! A log whose end has been wiped looks like a shorter log. So a third file, `acknowledged`, has
//! the number of the last record that was synced. No commit waits for its sync: after a power cut
//! it may be behind the log, but never ahead.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::folder::{create_private_file, unless_absent};
use super::io_error;
use crate::store::{Batch, Writes, record};
use crate::{Result, Timestamp};

/// The version of everything in the data folder: these files, the key layouts and the records.
pub const FORMAT: u32 = 2;
pub const MAGIC: &[u8; 8] = b"torporlg";
pub const FIRST_RECORD: u64 = 4096;
pub const RECORD_HEAD: usize = 28;
pub const FILE_BYTES: u64 = 4 << 20;
pub const ACKNOWLEDGED: &str = "acknowledged";
const BODY_VERSION: u8 = 1;

pub type Salt = [u8; 8];

struct LogFile {
    file: File,
    salt: Salt,
}

pub struct Log {
    files: [LogFile; 2],
    acknowledged: File,
    active: usize,
    offset: u64,
    last_seq: u64,
}

pub fn paths(dir: &Path) -> [PathBuf; 2] {
    ["commit-0.log", "commit-1.log"].map(|name| dir.join(name))
}

fn with_checksum(bytes: &[u8]) -> Vec<u8> {
    [bytes, &crc32fast::hash(bytes).to_be_bytes()].concat()
}

/// A number with a checksum, as the files `acknowledged` and `settled` hold it.
pub fn encode_number(number: u64) -> Vec<u8> {
    with_checksum(&number.to_be_bytes())
}

pub fn decode_number(bytes: &[u8]) -> Option<u64> {
    let number = u64::from_be_bytes(*bytes.first_chunk()?);
    bytes.starts_with(&encode_number(number)).then_some(number)
}

pub fn header(format: u32, salt: Salt) -> Vec<u8> {
    with_checksum(&[&MAGIC[..], &format.to_be_bytes(), &salt].concat())
}

/// Makes an empty log, in place of any that is there.
pub fn create(dir: &Path) -> Result<()> {
    for path in paths(dir) {
        let mut bytes = header(FORMAT, rand::random());
        bytes.resize(FILE_BYTES as usize, 0);
        let file = create_private_file(&path).map_err(io_error)?;
        // In small writes: the kernel then caches small folios, and a commit dirties only those it
        // touches.
        for (index, page) in bytes.chunks(FIRST_RECORD as usize).enumerate() {
            file.write_all_at(page, index as u64 * FIRST_RECORD)
                .map_err(io_error)?;
        }
        file.set_len(FILE_BYTES).map_err(io_error)?;
        file.sync_all().map_err(io_error)?;
    }
    Ok(())
}

pub fn frame(salt: Salt, seq: u64, body: &[u8]) -> Vec<u8> {
    let mut bytes = [
        &salt[..],
        &[0; 4],
        &seq.to_be_bytes(),
        &(body.len() as u64).to_be_bytes(),
        body,
    ]
    .concat();
    let crc = crc32fast::hash(&bytes[12..]);
    bytes[8..12].copy_from_slice(&crc.to_be_bytes());
    bytes
}

fn encode_body(group: &[&Batch]) -> Vec<u8> {
    let writes: Vec<&Writes> = group.iter().map(|batch| &batch.writes).collect();
    let unix_ms = SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64;
    postcard::to_extend(&(writes, unix_ms), vec![BODY_VERSION])
        .expect("maps and lists have known lengths")
}

/// The writes of a record's batches, and the time of the commit if it has one.
pub fn decode_body(body: &[u8]) -> Result<(Vec<Writes>, Option<Timestamp>)> {
    let [BODY_VERSION, body @ ..] = body else {
        return Err(record::damaged("a commit has an unknown version"));
    };
    let (writes, rest) = postcard::take_from_bytes(body)
        .map_err(|error| record::damaged(format_args!("a commit cannot be read: {error}")))?;
    let time = postcard::from_bytes(rest).ok().map(Timestamp::from_unix_ms);
    Ok((writes, time))
}

/// The number of a record that is known to have been synced; 0 if none is known.
pub fn read_acknowledged(dir: &Path) -> Result<u64> {
    let bytes = unless_absent(std::fs::read(dir.join(ACKNOWLEDGED)))
        .map_err(io_error)?
        .unwrap_or_default();
    Ok(decode_number(&bytes).unwrap_or(0))
}

impl Log {
    /// Opens the log to go on after record `last_seq`. All its records must be checkpointed before
    /// the next is appended.
    ///
    /// This raises the store's format, so that no earlier release reads what is written from now
    /// on.
    pub fn open(dir: &Path, salts: [Salt; 2], last_seq: u64) -> Result<Self> {
        let open_file = |path: &Path, salt: Salt| -> std::io::Result<LogFile> {
            let file = create_private_file(path)?;
            file.write_all_at(&header(FORMAT, salt), 0)?;
            // After a kill the last record may not be on the disk yet, and nothing that a power cut
            // could undo may be checkpointed.
            file.sync_data()?;
            Ok(LogFile { file, salt })
        };
        let [first, second] = paths(dir);
        let files = [
            open_file(&first, salts[0]).map_err(io_error)?,
            open_file(&second, salts[1]).map_err(io_error)?,
        ];
        let acknowledged = create_private_file(&dir.join(ACKNOWLEDGED)).map_err(io_error)?;
        Ok(Self {
            files,
            acknowledged,
            active: 0,
            offset: FIRST_RECORD,
            last_seq,
        })
    }

    /// Appends and syncs one record. After an error the record may or may not be on the disk, and
    /// nothing may be appended before [`Log::start_over`].
    pub fn append(&mut self, group: &[&Batch]) -> Result<()> {
        let LogFile { file, salt } = &self.files[self.active];
        let seq = self.last_seq + 1;
        let bytes = frame(*salt, seq, &encode_body(group));
        file.write_all_at(&bytes, self.offset).map_err(io_error)?;
        file.sync_data().map_err(io_error)?;
        self.acknowledged
            .write_all_at(&encode_number(seq), 0)
            .map_err(io_error)?;
        self.offset += bytes.len() as u64;
        self.last_seq = seq;
        Ok(())
    }

    pub fn sync_acknowledged(&self) -> Result<()> {
        self.acknowledged.sync_data().map_err(io_error)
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
        self.files[self.active]
            .file
            .set_len(FILE_BYTES)
            .map_err(io_error)
    }

    /// Starts over in both files, at their usual size. sled must durably have a checkpoint at
    /// `last_seq`.
    pub fn start_over(&mut self, last_seq: u64) -> Result<()> {
        self.last_seq = last_seq;
        self.switch()?;
        self.switch()
    }
}
