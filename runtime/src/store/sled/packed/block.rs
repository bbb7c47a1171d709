//! A block: the rows of one range of keys, which sled holds as one value.
//!
//! ```text
//! block: after rows
//! row:   shared suffix value       each in postcard
//! ```
//!
//! A row's key is the first `shared` bytes of the previous key, followed by `suffix`. `shared` is
//! as large as it can be. A large value is left out.

use std::cmp::Ordering;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;

use super::compression;
use crate::Result;
use crate::store::record;

/// A block is rewritten whole when one of its rows changes, and is searched row by row.
pub const MAX_DECODED_BYTES: usize = 6 << 10;
/// The bound on a value in sled, which keeps sled's pages small. Very long keys can exceed it.
pub const MAX_STORED_BYTES: usize = 1536;

/// A row's value, or `None` if the value is large and so stored outside the block.
pub type Inline<'a> = Option<&'a [u8]>;
pub type BlockRow<'a> = (&'a [u8], Inline<'a>);

/// Where a key falls among the bounds of blocks: always above [`START`] and below [`END`].
pub fn position(key: &[u8]) -> Vec<u8> {
    [&[0], key].concat()
}

pub const START: &[u8] = &[];
pub const END: &[u8] = &[1];

/// The rows whose positions are above `after`, up to and including `last`.
pub struct Block {
    pub after: Bytes,
    /// The block's key in sled.
    pub last: Bytes,
    /// The encoded rows.
    pub body: Bytes,
}

/// A block to be written, with its value for sled.
pub struct NewBlock {
    pub block: Block,
    pub stored: Vec<u8>,
}

/// A block's rows with their keys written out, all in one buffer.
pub struct Unpacked<'a> {
    keys: Vec<u8>,
    rows: Vec<(Range<usize>, Inline<'a>)>,
}

impl Unpacked<'_> {
    pub fn rows(&self) -> impl Iterator<Item = BlockRow<'_>> {
        self.rows
            .iter()
            .map(|(key, value)| (&self.keys[key.clone()], *value))
    }
}

pub fn malformed(error: impl std::fmt::Display) -> crate::Error {
    record::damaged(format_args!("a block of rows: {error}"))
}

fn append(bytes: Vec<u8>, part: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_extend(part, bytes).expect("slices have known lengths")
}

/// Makes postcard write a slice in one copy, instead of byte by byte.
struct Slice<'a>(&'a [u8]);

impl serde::Serialize for Slice<'_> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

/// Takes the first row off `body`: its shared length, the suffix of its key, and its value.
fn take_row<'a>(body: &mut &'a [u8]) -> Result<(usize, &'a [u8], Inline<'a>)> {
    let (row, rest) = postcard::take_from_bytes(body).map_err(malformed)?;
    *body = rest;
    Ok(row)
}

fn common_prefix_len(a: &[u8], b: &[u8]) -> usize {
    a.iter().zip(b).take_while(|(a, b)| a == b).count()
}

impl Block {
    /// Reads a key and a value of sled.
    pub fn decode(last: Bytes, stored: Bytes) -> Result<Self> {
        let encoded = compression::decompress(stored)?;
        let (after, body): (&[u8], _) = postcard::take_from_bytes(&encoded).map_err(malformed)?;
        Ok(Self {
            after: encoded.slice_ref(after),
            body: encoded.slice_ref(body),
            last,
        })
    }

    /// Whether `key`, which is not below the block, is in the block's range.
    pub fn reaches(&self, key: &[u8]) -> bool {
        self.last == END || self.last.get(1..).is_some_and(|last| key <= last)
    }

    /// Calls `visit` with each row in order, until it breaks.
    pub fn visit<'a>(
        &'a self,
        mut visit: impl FnMut(&[u8], Inline<'a>) -> ControlFlow<()>,
    ) -> Result<()> {
        let mut key = Vec::with_capacity(128);
        let mut rest = &self.body[..];
        while !rest.is_empty() {
            let (shared, suffix, value) = take_row(&mut rest)?;
            if shared > key.len() {
                return Err(malformed("a key shares more than there is"));
            }
            key.truncate(shared);
            key.extend_from_slice(suffix);
            if visit(&key, value).is_break() {
                break;
            }
        }
        Ok(())
    }

    /// Finds a row without writing out the keys before it.
    pub fn get(&self, key: &[u8]) -> Result<Option<Inline<'_>>> {
        // How many bytes `key` has in common with the previous row's key, which is below it.
        let mut matched = 0;
        let mut previous_len = 0;
        let mut rest = &self.body[..];
        while !rest.is_empty() {
            let (shared, suffix, value) = take_row(&mut rest)?;
            if shared > previous_len {
                return Err(malformed("a key shares more than there is"));
            }
            previous_len = shared + suffix.len();
            if shared > matched {
                // This row has the byte that put the previous row below `key`.
                continue;
            }
            let wanted = &key[shared..];
            match suffix.cmp(wanted) {
                Ordering::Less => matched = shared + common_prefix_len(suffix, wanted),
                Ordering::Equal => return Ok(Some(value)),
                Ordering::Greater => break,
            }
        }
        Ok(None)
    }

    pub fn unpack(&self) -> Result<Unpacked<'_>> {
        let mut keys = Vec::with_capacity(self.body.len());
        let mut rows = Vec::new();
        self.visit(|key, value| {
            rows.push((keys.len()..keys.len() + key.len(), value));
            keys.extend_from_slice(key);
            ControlFlow::Continue(())
        })?;
        Ok(Unpacked { keys, rows })
    }
}

impl NewBlock {
    /// One block with all of `rows`, which ascend.
    pub fn new(after: &[u8], last: Bytes, rows: &[BlockRow]) -> Self {
        let mut bytes = append(Vec::with_capacity(MAX_DECODED_BYTES), &Slice(after));
        let body_start = bytes.len();
        let mut previous = &[][..];
        for &(key, value) in rows {
            let shared = common_prefix_len(previous, key);
            bytes = append(bytes, &(shared, Slice(&key[shared..]), value.map(Slice)));
            previous = key;
        }
        // A copy has no spare capacity, which the cache would hold without counting it.
        let encoded = Bytes::copy_from_slice(&bytes);
        Self {
            stored: compression::compress(&encoded),
            block: Block {
                after: encoded.slice(body_start - after.len()..body_start),
                body: encoded.slice(body_start..),
                last,
            },
        }
    }

    pub fn is_within_bounds(&self) -> bool {
        self.block.body.len() <= MAX_DECODED_BYTES && self.stored.len() <= MAX_STORED_BYTES
    }
}

/// Packs `rows`, which ascend, into blocks that together cover the range from `after` to `last`.
///
/// There is at least one block. Each is within the bounds on size, unless its keys are very long.
pub fn pack(after: &[u8], last: Bytes, rows: &[BlockRow]) -> Vec<NewBlock> {
    let sizes = encoded_sizes(rows);
    let total: usize = sizes.iter().sum();
    let mut part_count = total.div_ceil(MAX_DECODED_BYTES);
    if part_count <= 1 || rows.len() == 1 {
        let whole = NewBlock::new(after, last.clone(), rows);
        // Every part would repeat a very long key, so splitting would not bring it under the bound.
        let first_key_len = rows.first().map_or(0, |(key, _)| key.len());
        let max_stored_bytes = MAX_STORED_BYTES.max(2 * first_key_len);
        if whole.stored.len() <= max_stored_bytes || rows.len() <= 1 {
            return vec![whole];
        }
        part_count = whole.stored.len().div_ceil(max_stored_bytes);
    }

    let mut blocks = Vec::new();
    let mut after = Bytes::copy_from_slice(after);
    for part in divide(&sizes, total / part_count) {
        let part_last = if part.end == rows.len() {
            last.clone()
        } else {
            position(rows[part.end - 1].0).into()
        };
        blocks.extend(pack(&after, part_last.clone(), &rows[part]));
        after = part_last;
    }
    blocks
}

/// About how many bytes each row takes in a block.
fn encoded_sizes(rows: &[BlockRow]) -> Vec<usize> {
    let mut sizes = Vec::with_capacity(rows.len());
    let mut previous = &[][..];
    for &(key, value) in rows {
        let suffix_len = key.len() - common_prefix_len(previous, key);
        sizes.push(5 + suffix_len + value.map_or(0, <[u8]>::len));
        previous = key;
    }
    sizes
}

/// Divides two or more rows of these sizes into two or more parts of about `part_bytes` each.
fn divide(sizes: &[usize], part_bytes: usize) -> Vec<Range<usize>> {
    let mut parts = Vec::new();
    let mut first = 0;
    let mut bytes_before = 0;
    for (at, size) in sizes.iter().enumerate() {
        let is_full = bytes_before + size / 2 >= part_bytes * (parts.len() + 1);
        let is_last_chance = parts.is_empty() && at + 1 == sizes.len();
        if at > first && (is_full || is_last_chance) {
            parts.push(first..at);
            first = at;
        }
        bytes_before += size;
    }
    parts.push(first..sizes.len());
    parts
}
