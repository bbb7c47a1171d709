//! A block: the rows of one range of keys, as one value of sled.
//!
//! ```text
//! block: after rows
//! row:   shared suffix value       each in postcard
//! ```
//!
//! A row's key is the first `shared` bytes of the key before it, and then its suffix. A large value is left out.

use bytes::Bytes;

use crate::Result;
use crate::store::record;

/// A block is written whole whenever a row of it changes, so it is small.
pub const MAX_BLOCK_BYTES: usize = 1536;

/// A row's value, unless that is large.
pub type Inline<'a> = Option<&'a [u8]>;

/// Where a key falls among the blocks' bounds. These are above [`START`] and below [`END`].
pub fn place(key: &[u8]) -> Vec<u8> {
    [&[0], key].concat()
}

pub const START: &[u8] = &[];
pub const END: &[u8] = &[1];

/// The rows whose places are above `after`, up to and including `last`.
#[derive(Clone)]
pub struct Block {
    pub after: Bytes,
    pub last: Bytes,
    pub body: Bytes,
}

fn malformed(error: impl std::fmt::Display) -> crate::Error {
    record::damaged(format_args!("a block of rows: {error}"))
}

fn append(bytes: Vec<u8>, part: &impl serde::Serialize) -> Vec<u8> {
    postcard::to_extend(part, bytes).expect("slices have known lengths")
}

/// A value as postcard writes and reads bytes: at once, and not one by one.
#[derive(serde::Deserialize)]
struct Slice<'a>(&'a [u8]);

impl serde::Serialize for Slice<'_> {
    fn serialize<S: serde::Serializer>(
        &self,
        serializer: S,
    ) -> std::result::Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}

impl Block {
    pub fn decode(last: Bytes, stored: Bytes) -> Result<Self> {
        let (after, body): (&[u8], _) = postcard::take_from_bytes(&stored).map_err(malformed)?;
        Ok(Self {
            after: stored.slice_ref(after),
            body: stored.slice_ref(body),
            last,
        })
    }

    /// What is stored for a block of these rows, which ascend.
    pub fn encode(after: &[u8], rows: &[(Bytes, Inline)]) -> Vec<u8> {
        let mut bytes = append(Vec::with_capacity(2048), &Slice(after));
        let mut before = &[][..];
        for (key, value) in rows {
            let shared = shared(before, key);
            bytes = append(bytes, &(shared, Slice(&key[shared..]), value.map(Slice)));
            before = key;
        }
        bytes
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        self.last == END || self.last.get(1..).is_some_and(|last| key <= last)
    }

    /// Shows `visit` the rows in order, until it returns false.
    pub fn visit<'a>(&'a self, mut visit: impl FnMut(&[u8], Inline<'a>) -> bool) -> Result<()> {
        let mut key = Vec::with_capacity(128);
        let mut rest = &self.body[..];
        while !rest.is_empty() {
            let ((shared, suffix, value), next): ((usize, &[u8], Inline), _) =
                postcard::take_from_bytes(rest).map_err(malformed)?;
            if shared > key.len() {
                return Err(malformed("a key shares more than there is"));
            }
            key.truncate(shared);
            key.extend_from_slice(suffix);
            rest = if visit(&key, value) { next } else { &[] };
        }
        Ok(())
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Inline<'_>>> {
        let mut found = None;
        self.visit(|present, value| {
            found = (present == key).then_some(value);
            present < key
        })?;
        Ok(found)
    }

    pub fn rows(&self) -> Result<Vec<(Bytes, Inline<'_>)>> {
        let mut rows = Vec::new();
        self.visit(|key, value| {
            rows.push((Bytes::copy_from_slice(key), value));
            true
        })?;
        Ok(rows)
    }
}

fn shared(before: &[u8], key: &[u8]) -> usize {
    before.iter().zip(key).take_while(|(a, b)| a == b).count()
}

/// Divides rows into parts of about equal size, none much above `max_bytes` unless it is one row. There is always one.
pub fn divide<'r, 'v>(
    rows: &'r [(Bytes, Inline<'v>)],
    max_bytes: usize,
) -> Vec<&'r [(Bytes, Inline<'v>)]> {
    let size = |at: usize| {
        let before = at.checked_sub(1).map_or(&[][..], |at| &rows[at].0);
        let (key, value) = &rows[at];
        4 + key.len() - shared(before, key) + value.map_or(0, <[u8]>::len)
    };
    let total: usize = (0..rows.len()).map(size).sum();
    let each = total.div_ceil(total.div_ceil(max_bytes).max(1));
    let mut parts = Vec::new();
    let mut first = 0;
    let mut bytes = 0;
    for at in 0..rows.len() {
        if at > first && bytes + size(at) / 2 > each {
            parts.push(&rows[first..at]);
            first = at;
            bytes = 0;
        }
        bytes += size(at);
    }
    parts.push(&rows[first..]);
    parts
}
