//! The format of backups and of exported actors. `docs/operations.md` describes it.
//!
//! An archive is a list of writes, to be applied in order. It depends on no store.

use std::collections::BTreeSet;
use std::io::{BufRead, Read};

use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{Writes, record};
use crate::{Error, ErrorKind, Result, Timestamp};

const MAGIC: &str = "torpor-archive";
/// The version of the framing, and of the keys and records within.
const FORMAT: u32 = 2;
/// Stands in place of a value's length, for a delete.
const DELETED: u32 = u32::MAX;
/// Stands in place of a value's length, if the value was damaged and is not in the archive.
const LEFT_OUT: u32 = u32::MAX - 1;
const MAX_HEADER_BYTES: u64 = 16 << 10;
const PAGE_BYTES: usize = 4 << 20;

/// The first line.
#[derive(Serialize, Deserialize)]
struct Header {
    magic: String,
    format: u32,
    /// `store` or `actor`.
    holds: String,
    created_at: Timestamp,
}

/// Each call gives the archive's next bytes.
pub struct Writer(Sha256);

impl Writer {
    pub fn begin(holds: &str, created_at: Timestamp) -> (Self, Bytes) {
        let header = Header {
            magic: MAGIC.into(),
            format: FORMAT,
            holds: holds.into(),
            created_at,
        };
        let line = record::json(&header) + "\n";
        (Self(Sha256::new_with_prefix(&line)), line.into())
    }

    pub fn push(&mut self, writes: &Writes) -> Bytes {
        let mut bytes = Vec::new();
        for (key, value) in writes {
            bytes.put_u32(key.len() as u32);
            bytes.put_u32(value.as_ref().map_or(DELETED, |value| value.len() as u32));
            bytes.put_slice(key);
            bytes.put_slice(value.as_deref().unwrap_or_default());
        }
        self.0.update(&bytes);
        bytes.into()
    }

    /// Records that the values of these keys could not be read.
    pub fn leave_out(&mut self, keys: &[Bytes]) -> Bytes {
        let mut bytes = Vec::new();
        for key in keys {
            bytes.put_u32(key.len() as u32);
            bytes.put_u32(LEFT_OUT);
            bytes.put_slice(key);
        }
        self.0.update(&bytes);
        bytes.into()
    }

    pub fn end(self) -> Bytes {
        [&[0; 4][..], &self.0.chain_update([0; 4]).finalize()]
            .concat()
            .into()
    }
}

/// Reads an archive. Its pages can be trusted only once the end has been reached without an error.
pub struct Reader<R> {
    source: R,
    digest: Sha256,
    is_over: bool,
    left_out: BTreeSet<Bytes>,
}

fn refused(fault: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidRequest.error(format!("the file cannot be loaded: {fault}"))
}

impl<R: BufRead> Reader<R> {
    pub fn new(mut source: R, holds: &str) -> Result<Self> {
        let mut line = Vec::new();
        source
            .by_ref()
            .take(MAX_HEADER_BYTES)
            .read_until(b'\n', &mut line)
            .map_err(refused)?;
        let header = serde_json::from_slice::<Header>(&line).ok();
        match header.filter(|header| header.magic == MAGIC) {
            None => Err(refused(
                "it was not made by `torpor backup` or `torpor actors export`",
            )),
            Some(header) if header.format > FORMAT => Err(ErrorKind::StoreTooNew.error(format!(
                "the file has format {}, from a later Torpor; upgrade this one",
                header.format
            ))),
            Some(header) if header.holds != holds => Err(refused(format_args!(
                "it holds one {:.20}, and one {holds} is wanted here",
                header.holds
            ))),
            Some(_) => Ok(Self {
                source,
                digest: Sha256::new_with_prefix(&line),
                is_over: false,
                left_out: BTreeSet::new(),
            }),
        }
    }

    /// Reads `length` bytes. The buffer grows only as bytes arrive, so a false length takes no
    /// memory.
    fn take(&mut self, length: u32) -> Result<Bytes> {
        let mut bytes = Vec::new();
        self.source
            .by_ref()
            .take(length.into())
            .read_to_end(&mut bytes)
            .map_err(refused)?;
        self.digest.update(&bytes);
        if bytes.len() == length as usize {
            Ok(bytes.into())
        } else {
            Err(refused("it is cut short; use a whole copy"))
        }
    }

    fn length(&mut self) -> Result<u32> {
        Ok(self.take(4)?.get_u32())
    }

    /// The keys in the pages so far whose values the archive lacks. The pages show them as deleted.
    pub fn left_out(&self) -> &BTreeSet<Bytes> {
        &self.left_out
    }

    /// The next page of writes. `None` at the end, once the checksum has been verified.
    pub fn page(&mut self) -> Result<Option<Writes>> {
        let mut writes = Writes::new();
        let mut bytes = 0;
        while !self.is_over && bytes < PAGE_BYTES {
            let key_length = self.length()?;
            if key_length == 0 {
                let expected = self.digest.clone().finalize();
                self.is_over = true;
                if self.take(32)?[..] != expected[..]
                    || !self.source.fill_buf().map_err(refused)?.is_empty()
                {
                    return Err(refused(
                        "it does not match its checksum; use an undamaged copy",
                    ));
                }
                break;
            }
            let value_length = self.length()?;
            let key = self.take(key_length)?;
            let value = match value_length {
                DELETED | LEFT_OUT => None,
                length => Some(self.take(length)?),
            };
            if value_length == LEFT_OUT {
                self.left_out.insert(key.clone());
            } else {
                self.left_out.remove(&key);
            }
            bytes += 64 + key.len() + value.as_ref().map_or(0, Bytes::len);
            writes.insert(key, value);
        }
        Ok(Some(writes).filter(|writes| !writes.is_empty()))
    }
}
