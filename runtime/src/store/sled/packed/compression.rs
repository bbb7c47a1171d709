//! The form in which sled holds an encoded [block](super::block): compressed, or as it is.
//!
//! ```text
//! compressed: 1 1 length:u16 lz4      the block's length, then an LZ4 block with the dictionary
//! ```
//!
//! An uncompressed block never begins with the two marker bytes. They would say that the block
//! starts after [`END`](super::block::END).

use bytes::Bytes;

use super::block::malformed;
use super::dictionary::DICTIONARY;
use crate::Result;

const MARKER: [u8; 2] = [1, 1];

/// Leaves the block as it is if it would not shrink, or if very long keys make it 64 KiB or more.
pub fn compress(block: &[u8]) -> Vec<u8> {
    let Ok(length) = u16::try_from(block.len()) else {
        return block.to_vec();
    };
    let lz4 = lz4_flex::block::compress_with_dict(block, DICTIONARY.as_bytes());
    let stored = [&MARKER[..], &length.to_be_bytes(), &lz4].concat();
    if stored.len() < block.len() {
        stored
    } else {
        block.to_vec()
    }
}

/// The length is a `u16`, so a damaged block makes this allocate at most 64 KiB.
pub fn decompress(stored: Bytes) -> Result<Bytes> {
    let Some(rest) = stored.strip_prefix(&MARKER) else {
        return Ok(stored);
    };
    let Some((length, lz4)) = rest.split_first_chunk() else {
        return Err(malformed("it is cut short"));
    };
    let mut block = vec![0; u16::from_be_bytes(*length).into()];
    let written =
        lz4_flex::block::decompress_into_with_dict(lz4, &mut block, DICTIONARY.as_bytes())
            .map_err(malformed)?;
    if written != block.len() {
        return Err(malformed("it is shorter than it says"));
    }
    Ok(block.into())
}

#[test]
fn stored_forms_are_read_and_a_wrong_length_is_damage() {
    let read = |stored: &'static [u8]| decompress(stored.into()).map_err(|error| error.kind());
    // The block that starts after the empty key, as release 0.1.0 stored it.
    assert_eq!(read(b"\x01\0\0\x01k\0").unwrap(), &b"\x01\0\0\x01k\0"[..]);
    // The last 14 bytes of the dictionary, then five literal bytes.
    let block = read(b"\x01\x01\0\x13\x0a\x0e\0\x5012345").unwrap();
    assert_eq!(block, "\"duration_ms\":12345");
    for damaged in [
        &b"\x01\x01\0\x12\x0a\x0e\0\x5012345"[..],
        b"\x01\x01\0\x14\x0a\x0e\0\x5012345",
        b"\x01\x01\0",
    ] {
        assert_eq!(read(damaged), Err(crate::ErrorKind::StoreDamaged));
    }
}
