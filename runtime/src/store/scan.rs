//! A bounded read of a key range.

use std::ops::Bound;

use bytes::Bytes;

use super::Row;

/// The keys from `start` up to but not including `end`. Each builder method only narrows it.
#[derive(Clone, Debug)]
pub struct Scan {
    pub start: Bytes,
    pub end: Option<Bytes>,
    pub reverse: bool,
    pub limit: usize,
    /// The scan stops after the row that brings its values' total size to this.
    pub max_bytes: usize,
    /// The values are not wanted. The store may return any of them as empty, and a damaged one does
    /// not fail the scan.
    pub keys_only: bool,
}

impl Scan {
    pub fn all() -> Self {
        Self {
            start: Bytes::new(),
            end: None,
            reverse: false,
            limit: usize::MAX,
            max_bytes: usize::MAX,
            keys_only: false,
        }
    }

    /// The first page of a walk over all rows.
    pub fn bulk() -> Self {
        Self::all().limit(4096).max_bytes(4 << 20)
    }

    pub fn prefix(prefix: &[u8]) -> Self {
        Self {
            start: Bytes::copy_from_slice(prefix),
            end: past_prefix(prefix),
            ..Self::all()
        }
    }

    pub fn starting_at(self, key: &[u8]) -> Self {
        if key > &self.start[..] {
            Self {
                start: Bytes::copy_from_slice(key),
                ..self
            }
        } else {
            self
        }
    }

    pub fn after(self, key: &[u8]) -> Self {
        self.starting_at(&[key, &[0]].concat())
    }

    pub fn before(self, key: &[u8]) -> Self {
        match &self.end {
            Some(end) if &end[..] <= key => self,
            _ => Self {
                end: Some(Bytes::copy_from_slice(key)),
                ..self
            },
        }
    }

    /// Leaves out `key` and all that the scan meets before it.
    pub fn resume_after(self, key: &[u8]) -> Self {
        if self.reverse {
            self.before(key)
        } else {
            self.after(key)
        }
    }

    /// Leaves out `key` and all that the scan meets after it.
    pub fn stop_at(self, key: &[u8]) -> Self {
        if self.reverse {
            self.after(key)
        } else {
            self.before(key)
        }
    }

    pub fn reversed(self, reverse: bool) -> Self {
        Self { reverse, ..self }
    }

    pub fn limit(self, limit: usize) -> Self {
        Self {
            limit: limit.min(self.limit),
            ..self
        }
    }

    pub fn max_bytes(self, max_bytes: usize) -> Self {
        Self {
            max_bytes: max_bytes.min(self.max_bytes),
            ..self
        }
    }

    pub fn keys_only(self) -> Self {
        Self {
            keys_only: true,
            ..self
        }
    }

    /// The same scan among the keys that start with `prefix`.
    pub fn under(self, prefix: &[u8]) -> Self {
        let join = |key: &[u8]| Bytes::from([prefix, key].concat());
        Self {
            start: join(&self.start),
            end: self
                .end
                .as_deref()
                .map(join)
                .or_else(|| past_prefix(prefix)),
            ..self
        }
    }

    /// Whether that many rows, with values of that total size, are all that was asked for.
    pub fn is_filled_by(&self, rows: usize, value_bytes: usize) -> bool {
        rows >= self.limit || value_bytes >= self.max_bytes
    }

    pub fn is_filled_by_rows(&self, rows: &[Row]) -> bool {
        self.is_filled_by(rows.len(), rows.iter().map(|(_, value)| value.len()).sum())
    }

    /// The range, with an end that is never before its start.
    pub fn bounds(&self) -> (Bound<&[u8]>, Bound<&[u8]>) {
        let end = self.end.as_ref().map_or(Bound::Unbounded, |end| {
            Bound::Excluded(&end.max(&self.start)[..])
        });
        (Bound::Included(&self.start[..]), end)
    }

    /// Walks `items`, which ascend, in the scan's direction.
    pub fn walk<I: DoubleEndedIterator>(
        &self,
        mut items: I,
    ) -> impl Iterator<Item = I::Item> + use<I> {
        let reverse = self.reverse;
        std::iter::from_fn(move || {
            if reverse {
                items.next_back()
            } else {
                items.next()
            }
        })
    }
}

/// The first key after all those that start with `prefix`.
fn past_prefix(prefix: &[u8]) -> Option<Bytes> {
    let last = prefix.iter().rposition(|byte| *byte != u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat().into())
}
