//! Reading rows out of blocks, wherever the blocks come from.

use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;

use super::block::{Block, END, Inline, position};
use crate::store::{Row, Scan};
use crate::{Error, Result};

/// A source of checkpointed rows: either the cache alone, or sled behind the cache.
pub trait RowReader {
    type Error: From<Error>;

    /// The block whose range has `position`.
    fn block(&self, position: &[u8]) -> Result<Arc<Block>, Self::Error>;

    /// The value of a row that its block showed as large. `None` if it has been deleted since.
    fn large_value(&self, key: &[u8]) -> Result<Option<Bytes>, Self::Error>;

    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Self::Error> {
        let block = self.block(&position(key))?;
        match block.get(key)? {
            None => Ok(None),
            Some(Some(value)) => Ok(Some(block.body.slice_ref(value))),
            Some(None) => self.large_value(key),
        }
    }

    /// Reads no large value.
    fn contains(&self, key: &[u8]) -> Result<bool, Self::Error> {
        Ok(self.block(&position(key))?.get(key)?.is_some())
    }

    fn scan(&self, scan: &Scan) -> Result<Vec<Row>, Self::Error> {
        let mut rows = Vec::new();
        let mut bytes = 0;
        let mut remaining = Some(scan.clone());
        'blocks: while let Some(rest) = remaining.take() {
            if scan.is_filled_by(rows.len(), bytes) {
                break;
            }
            let block = self.block(&first_position(&rest))?;
            let in_range = rows_in_range(&block, &rest, scan.limit - rows.len())?;
            for (key, inline) in scan.walk(in_range.into_iter()) {
                let value = match inline {
                    Some(value) => Some(block.body.slice_ref(value)),
                    None if scan.keys_only => Some(Bytes::new()),
                    None => self.large_value(&key)?,
                };
                let Some(value) = value else {
                    // The row has been deleted since the block was read. The scan may now need
                    // more of this block than it took.
                    remaining = Some(rest.resume_after(&key));
                    continue 'blocks;
                };
                bytes += value.len();
                rows.push((key, value));
                if scan.is_filled_by(rows.len(), bytes) {
                    break 'blocks;
                }
            }
            remaining = beyond(&block, rest);
        }
        Ok(rows)
    }
}

/// The position at which a scan begins.
fn first_position(scan: &Scan) -> Vec<u8> {
    match (scan.reverse, &scan.end) {
        (false, _) => position(&scan.start),
        // The keys below `k 0` are those up to and including `k`.
        (true, Some(end)) => position(end.strip_suffix(&[0]).unwrap_or(end)),
        (true, None) => END.into(),
    }
}

/// The block's rows in the range of `scan`, ascending. A forward scan gets at most `limit`.
fn rows_in_range<'a>(
    block: &'a Block,
    scan: &Scan,
    limit: usize,
) -> Result<Vec<(Bytes, Inline<'a>)>> {
    let mut rows = Vec::new();
    block.visit(|key, value| {
        let is_past_end = scan.end.as_ref().is_some_and(|end| key >= &end[..]);
        if is_past_end || (!scan.reverse && rows.len() >= limit) {
            return ControlFlow::Break(());
        }
        if key >= &scan.start[..] {
            rows.push((Bytes::copy_from_slice(key), value));
        }
        ControlFlow::Continue(())
    })?;
    Ok(rows)
}

/// What is left of `scan` once it has passed `block`.
fn beyond(block: &Block, scan: Scan) -> Option<Scan> {
    let rest = if scan.reverse {
        let previous_key = block.after.get(1..)?;
        scan.before(&[previous_key, &[0]].concat())
    } else if block.last == END {
        return None;
    } else {
        scan.after(&block.last[1..])
    };
    let is_empty = rest.end.as_ref().is_some_and(|end| rest.start >= end);
    (!is_empty).then_some(rest)
}
