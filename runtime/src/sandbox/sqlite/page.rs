//! A page of a database as it is stored: one LZ4 block, or the page itself if that is no longer.

use bytes::Bytes;

use crate::{ErrorKind, Result};

/// Part of the stored format.
pub const SIZE: usize = 4096;

pub type Page = [u8; SIZE];

pub fn encode(page: &[u8]) -> Bytes {
    let compressed = lz4_flex::block::compress(page);
    if compressed.len() < SIZE {
        return Bytes::copy_from_slice(&compressed);
    }
    Bytes::copy_from_slice(page)
}

/// A page that is not stored is free, and reads as zeros.
pub fn decode(stored: Option<&[u8]>) -> Result<Page> {
    let mut page = [0; SIZE];
    match stored {
        None => {}
        Some(plain) if plain.len() == SIZE => page.copy_from_slice(plain),
        Some(compressed) => {
            let length = lz4_flex::block::decompress_into(compressed, &mut page);
            if length.ok() != Some(SIZE) {
                return Err(ErrorKind::StoreDamaged.error(
                    "a page of the actor's database is damaged; restore the actor, or delete it",
                ));
            }
        }
    }
    Ok(page)
}

/// The big-endian number at `offset`, or 0 if that is outside the page.
pub fn number_at(page: &Page, offset: usize) -> u32 {
    let bytes = page.get(offset..).and_then(<[u8]>::first_chunk);
    bytes.map_or(0, |bytes| u32::from_be_bytes(*bytes))
}

/// How many pages a database has, by the header on its first page.
pub fn count(first: &Page) -> u32 {
    number_at(first, 28)
}
