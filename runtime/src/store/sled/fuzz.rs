//! What must hold of the decoders of the commit log and of blocks, whatever their input.

use bytes::Bytes;

use super::packed::block::{Block, END};
use super::{log, replay};

const SALT: [u8; 8] = *b"the salt";

pub fn samples() -> Vec<Vec<u8>> {
    let rows = [("key", Some(&b"value"[..])), ("key of a large value", None)]
        .map(|(key, value)| (key.into(), value));
    vec![
        Block::encode(b"\0a", &rows),
        [
            log::frame(SALT, 1, b"first"),
            log::frame(SALT, 2, b"second"),
        ]
        .concat(),
    ]
}

/// Each record that is found is there whole, and a block's rows are written in a form that reads the same.
pub fn check(bytes: &[u8]) {
    let bytes = Bytes::copy_from_slice(bytes);
    let mut records = replay::Records::default();
    replay::find_records(&bytes, SALT, &mut records);
    for record in records
        .whole
        .iter()
        .map(|(seq, body)| log::frame(SALT, *seq, body))
    {
        assert!(bytes.windows(record.len()).any(|part| part == record));
    }
    let Ok(block) = Block::decode(END.into(), bytes) else {
        return;
    };
    let Ok(rows) = block.rows() else { return };
    assert_eq!(
        Block::decode(END.into(), Block::encode(&block.after, &rows).into())
            .unwrap()
            .rows()
            .unwrap(),
        rows
    );
}
