//! The ranges of a cell's keys that are known to have no rows.
//!
//! A deleted row leaves a trace for a while: in the turn, among the pending writes, in the embedded
//! store's memtable, in PostgreSQL's index. A scan that starts before such traces walks over all of
//! them, so each read of a queue's head would cost as much as all that has been taken off it. With
//! the gaps known, a scan walks over them once.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound;

use bytes::Bytes;

use crate::store::{Row, Scan};

/// Beyond this, the gaps with the fewest deletes are forgotten.
const MAX_BYTES: usize = 16 << 10;
/// What a gap takes beyond its keys, roughly.
const GAP_OVERHEAD_BYTES: usize = 96;
/// Skipping a gap in the middle of a scan costs one more read of the store, which pays off if the
/// gap has at least this many deletes.
const DELETES_WORTH_A_READ: usize = 16;

/// Each gap is empty as the cell's current turn sees it. Forgetting one is always safe.
#[derive(Default)]
pub struct Gaps {
    /// The gaps, by their first keys. They do not overlap.
    gaps: BTreeMap<Bytes, Gap>,
    bytes: usize,
    /// Whether some gaps depend on the deletes of a turn that has not been submitted.
    is_tentative: bool,
}

struct Gap {
    /// The first key after the gap.
    end: Bytes,
    /// About how many rows were deleted in the gap.
    deletes: usize,
}

/// The least key that is greater than `key`.
fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

impl Gaps {
    pub fn note_put(&mut self, key: &[u8]) {
        let Some((start, _)) = self.containing(key) else {
            return;
        };
        let start = start.clone();
        let Some(Gap { end, deletes }) = self.remove(&start) else {
            return;
        };
        // The put splits the gap. Which side had the deletes is unknown, so each gets half.
        self.insert(start, Bytes::copy_from_slice(key), deletes - deletes / 2);
        self.insert(successor(key), end, deletes / 2);
    }

    pub fn note_delete(&mut self, key: &Bytes) {
        self.is_tentative = true;
        if self.containing(key).is_none() {
            let end = successor(key);
            self.insert(end.slice(..key.len()), end, 1);
        }
    }

    /// Keeps the gaps that the turn has made. Called when the turn is submitted.
    pub fn confirm(&mut self) {
        self.is_tentative = false;
    }

    /// Forgets all gaps if any may depend on writes that were dropped instead of submitted.
    pub fn roll_back(&mut self) {
        if self.is_tentative {
            *self = Self::default();
        }
    }

    /// The parts of a scan that may have rows, in its direction.
    pub fn parts_to_read(&self, scan: &Scan) -> Vec<Scan> {
        let Some(end) = &scan.end else {
            return vec![scan.clone()];
        };
        let mut parts = Vec::new();
        let mut from = &scan.start;
        for (start, gap) in self.overlapping(&scan.start, end) {
            let is_at_an_edge = start <= from || gap.end >= *end;
            if is_at_an_edge || gap.deletes >= DELETES_WORTH_A_READ {
                if from < start {
                    parts.push(Scan {
                        start: from.clone(),
                        end: Some(start.clone()),
                        ..scan.clone()
                    });
                }
                from = &gap.end;
            }
        }
        if from < end {
            parts.push(Scan {
                start: from.clone(),
                ..scan.clone()
            });
        }
        if scan.reverse {
            parts.reverse();
        }
        parts
    }

    /// Records the gaps that a scan has found: those at its edges, and those between rows that have
    /// deletes.
    pub fn learn(&mut self, scan: &Scan, rows: &[Row]) {
        let Some(end) = &scan.end else { return };
        let keys: Vec<&Bytes> = scan.walk(rows.iter()).map(|(key, _)| key).collect();
        // A scan that is filled has not looked beyond its last row.
        let (low, high) = match rows.last() {
            _ if !scan.is_filled_by_rows(rows) => (&scan.start, end),
            Some((last, _)) if scan.reverse => (last, end),
            Some((last, _)) => (&scan.start, last),
            None => return,
        };
        // A gap's position is the number of rows before it.
        let mut positions = BTreeSet::from([0, keys.len()]);
        for (start, _) in self.overlapping(low, high) {
            positions.insert(keys.partition_point(|key| *key < start));
        }
        for position in positions {
            let start = if position == 0 {
                low.clone()
            } else {
                successor(keys[position - 1])
            };
            let end = keys.get(position).copied().unwrap_or(high);
            self.merge(&start, end);
        }
    }

    /// Adds a gap, merged with any that it overlaps.
    fn merge(&mut self, start: &[u8], end: &[u8]) {
        if start >= end {
            return;
        }
        if let Some((_, gap)) = self.containing(start)
            && gap.end >= *end
        {
            return;
        }
        let joined: Vec<Bytes> = self
            .overlapping(start, end)
            .map(|(start, _)| start.clone())
            .collect();
        // The keys are copied, since a row's key can keep a whole page of the store in memory.
        let mut start = Bytes::copy_from_slice(start);
        let mut end = Bytes::copy_from_slice(end);
        let mut deletes = 0;
        for other_start in joined {
            let Some(other) = self.remove(&other_start) else {
                continue;
            };
            start = start.min(other_start);
            end = end.max(other.end);
            deletes += other.deletes;
        }
        self.insert(start, end, deletes);
    }

    fn containing(&self, key: &[u8]) -> Option<(&Bytes, &Gap)> {
        let last_before = self
            .gaps
            .range::<[u8], _>((Bound::Unbounded, Bound::Included(key)))
            .next_back();
        last_before.filter(|(_, gap)| gap.end > *key)
    }

    /// The gaps that have keys from `start` up to but not including `end`, in order.
    fn overlapping<'a>(
        &'a self,
        start: &'a [u8],
        end: &'a [u8],
    ) -> impl Iterator<Item = (&'a Bytes, &'a Gap)> {
        let later = self
            .gaps
            .range::<[u8], _>((Bound::Excluded(start), Bound::Unbounded));
        self.containing(start)
            .into_iter()
            .chain(later)
            .take_while(move |(first, _)| first[..] < *end)
    }

    fn insert(&mut self, start: Bytes, end: Bytes, deletes: usize) {
        if start >= end {
            return;
        }
        self.bytes += GAP_OVERHEAD_BYTES + start.len() + end.len();
        self.gaps.insert(start, Gap { end, deletes });
        if self.bytes > MAX_BYTES {
            self.forget_half();
        }
    }

    fn remove(&mut self, start: &[u8]) -> Option<Gap> {
        let gap = self.gaps.remove(start)?;
        self.bytes -= GAP_OVERHEAD_BYTES + start.len() + gap.end.len();
        Some(gap)
    }

    fn forget_half(&mut self) {
        let mut ranked: Vec<(usize, Bytes)> = self
            .gaps
            .iter()
            .map(|(start, gap)| (gap.deletes, start.clone()))
            .collect();
        ranked.sort_unstable();
        for (_, start) in &ranked[..ranked.len() / 2] {
            self.remove(start);
        }
    }
}
