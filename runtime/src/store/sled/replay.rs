//! Reading the commit log at start-up, and telling a torn commit from damage.
//!
//! A record is synced before it is acknowledged, and before the next is written. So a crash can
//! tear only the last record, and only one that was never acknowledged. Any other record that is
//! missing is damage.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::path::Path;

use bytes::Bytes;

use super::folder::unless_absent;
use super::io_error;
use super::log::{self, FILE_BYTES, FIRST_RECORD, FORMAT, MAGIC, RECORD_HEAD, Salt};
use crate::store::Writes;
use crate::{Error, ErrorKind, Result};

/// The bodies of the records in a log, by number.
#[derive(Default)]
pub struct Records {
    pub whole: BTreeMap<u64, Bytes>,
    /// The records that fail their checksum. Their numbers may be wrong too.
    pub broken: BTreeMap<u64, Bytes>,
}

/// The log as start-up finds it on the disk.
#[derive(Default)]
pub struct StoredLog {
    pub records: Records,
    pub salts: [Salt; 2],
    /// What is wrong with the files themselves.
    pub faults: Vec<String>,
    acknowledged: u64,
}

/// What the log holds beyond a checkpoint.
pub struct Replay {
    /// The writes of the records that follow the checkpoint without a gap.
    pub writes: Writes,
    /// The numbers from the first record that is missing to the last that was written. Empty unless
    /// there is damage.
    pub lost: RangeInclusive<u64>,
    /// The highest number that was used, by a torn record too.
    pub last_seq: u64,
}

fn array<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes[index])
}

/// Adds each record in `bytes` to `records`. A record is recognised by the salt with which it
/// begins.
pub fn find_records(bytes: &Bytes, salt: Salt, records: &mut Records) {
    let mut at = 0;
    while let Some(skipped) = bytes[at..]
        .windows(RECORD_HEAD)
        .position(|head| head[..8] == salt)
    {
        at += skipped;
        let seq = u64::from_be_bytes(array(&bytes[at + 12..]));
        let length = u64::from_be_bytes(array(&bytes[at + 20..])) as usize;
        let end = (at + RECORD_HEAD).saturating_add(length);
        let crc = &bytes[at + 8..at + 12];
        let checked = bytes.get(at + 12..end);
        if checked.is_some_and(|checked| crc32fast::hash(checked).to_be_bytes() == *crc) {
            records
                .whole
                .insert(seq, bytes.slice(at + RECORD_HEAD..end));
            at = end;
        } else {
            records
                .broken
                .insert(seq, bytes.slice(at + RECORD_HEAD..end.min(bytes.len())));
            at += 1;
        }
    }
}

fn damaged(what: &str) -> Error {
    ErrorKind::StoreDamaged.error(format!(
        "the commit log is damaged ({what}); restore a backup, or run `torpor recover --data` on \
         this folder, which keeps all before the damage and says what is lost"
    ))
}

impl StoredLog {
    /// Reads whatever there is of the log in `dir`, and changes nothing.
    pub fn read(dir: &Path) -> Result<Self> {
        let mut found = Self {
            acknowledged: log::read_acknowledged(dir)?,
            ..Self::default()
        };
        for (index, path) in log::paths(dir).iter().enumerate() {
            found.salts[index] = found.read_file(path)?;
        }
        Ok(found)
    }

    /// Takes in the records and faults of one file, and returns its salt.
    fn read_file(&mut self, path: &Path) -> Result<Salt> {
        let bytes = unless_absent(std::fs::read(path)).map_err(io_error)?;
        let bytes = Bytes::from(bytes.unwrap_or_default());
        if (bytes.len() as u64) < FILE_BYTES {
            self.faults
                .push(format!("{} is missing or cut short", path.display()));
        }
        if bytes.len() < FIRST_RECORD as usize + RECORD_HEAD {
            return Ok(Salt::default());
        }
        let records = bytes.slice(FIRST_RECORD as usize..);
        let format = u32::from_be_bytes(array(&bytes[MAGIC.len()..]));
        let mut salt: Salt = array(&bytes[12..]);
        if !bytes.starts_with(&log::header(format, salt)) {
            self.faults
                .push(format!("{} has a garbled header", path.display()));
            // Each record begins with the salt too.
            salt = array(&records);
        } else if format > FORMAT {
            let message = format!(
                "the store has format {format}, and this Torpor reads up to {FORMAT}; upgrade \
                 Torpor"
            );
            return Err(ErrorKind::StoreTooNew.error(message));
        }
        // The zeros of a file that was never written are no salt.
        if salt != Salt::default() {
            find_records(&records, salt, &mut self.records);
        }
        Ok(salt)
    }

    /// Fails if a file of the log is damaged.
    pub fn check_files(&self) -> Result<()> {
        self.faults
            .first()
            .map_or(Ok(()), |fault| Err(damaged(fault)))
    }

    /// The number of the last record that cannot be a torn one.
    fn last_synced(&self, checkpoint: u64) -> u64 {
        let last_whole = self
            .records
            .whole
            .last_key_value()
            .map_or(0, |(seq, _)| *seq);
        let known = checkpoint.max(last_whole).max(self.acknowledged);
        // A crash breaks one record at most. Numbers far beyond the known ones are garbled, and
        // prove nothing.
        let plausible = known + 1..known + 2 + self.records.broken.len() as u64;
        let broken: Vec<u64> = self
            .records
            .broken
            .range(plausible)
            .map(|(seq, _)| *seq)
            .collect();
        match broken[..] {
            [_, .., last] => last,
            _ => known,
        }
    }

    pub fn replay(&self, checkpoint: u64) -> Result<Replay> {
        let mut writes = Writes::new();
        let mut next = checkpoint + 1;
        while let Some(body) = self.records.whole.get(&next) {
            let (batches, _) = log::decode_body(body)?;
            writes.extend(batches.into_iter().flatten());
            next += 1;
        }
        let last_synced = self.last_synced(checkpoint);
        let torn = last_synced + 1;
        let is_torn = self.records.broken.contains_key(&torn);
        if is_torn {
            tracing::warn!(
                "dropped commit {torn}, the last in the log: it is incomplete, as after a \
                 crash in its write"
            );
        }
        Ok(Replay {
            writes,
            lost: next..=last_synced,
            last_seq: if is_torn { torn } else { last_synced },
        })
    }
}

impl Replay {
    /// Fails if acknowledged data is gone, from the log or from sled.
    pub fn check_whole(&self) -> Result<()> {
        if self.lost.is_empty() {
            return Ok(());
        }
        let what = format!(
            "commit {} of {} is missing or garbled",
            self.lost.start(),
            self.lost.end()
        );
        Err(damaged(&what))
    }
}
