//! Packing a store's rows into new blocks.
//!
//! A block's bounds are keys, and they stay when those rows are deleted. New blocks have only
//! present keys as bounds, so a compacted store holds nothing of a deleted row.

use bytes::Bytes;

use super::block::{self, Block, BlockRow, END, MAX_DECODED_BYTES, START, position};
use crate::Result;

/// How many bytes of rows are packed together. Only the last block of each such run is not full.
const RUN_BYTES: usize = 64 * MAX_DECODED_BYTES;

/// Takes the old blocks in their order, and gives new ones, each as a key and a value for sled.
pub struct Repacker {
    /// The bound of the last block that was given.
    after: Bytes,
    waiting: Vec<Block>,
    waiting_bytes: usize,
}

impl Repacker {
    pub fn new() -> Self {
        Self {
            after: Bytes::from_static(START),
            waiting: Vec::new(),
            waiting_bytes: 0,
        }
    }

    pub fn push(&mut self, last: &[u8], stored: &[u8]) -> Result<Vec<(Bytes, Vec<u8>)>> {
        let block = Block::decode(Bytes::copy_from_slice(last), Bytes::copy_from_slice(stored))?;
        self.waiting_bytes += block.body.len();
        if !block.body.is_empty() {
            self.waiting.push(block);
        }
        let is_end = last == END;
        if !is_end && self.waiting_bytes < RUN_BYTES {
            return Ok(Vec::new());
        }

        let waiting = std::mem::take(&mut self.waiting);
        self.waiting_bytes = 0;
        let unpacked: Vec<_> = waiting.iter().map(Block::unpack).collect::<Result<_>>()?;
        let rows: Vec<BlockRow> = unpacked.iter().flat_map(|block| block.rows()).collect();
        let bound = match rows.last() {
            Some((key, _)) if !is_end => Bytes::from(position(key)),
            _ => Bytes::from_static(END),
        };
        let blocks = block::pack(&self.after, bound.clone(), &rows);
        self.after = bound;
        let entries = blocks.into_iter().map(|new| (new.block.last, new.stored));
        Ok(entries.collect())
    }
}
