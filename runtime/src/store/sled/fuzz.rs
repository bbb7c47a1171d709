//! What must hold of the decoders of the commit log and of blocks, whatever their input.

use bytes::Bytes;

use super::packed::block::{Block, END, NewBlock};
use super::{log, replay};

const SALT: [u8; 8] = *b"the salt";

pub fn samples() -> Vec<Vec<u8>> {
    let plain = [
        (&b"key"[..], Some(&b"value"[..])),
        (&b"key of a large value"[..], None),
    ];
    let compressible = [(
        &b"key"[..],
        Some(&br#"{"error":null,"limit_hit":null}"#[..]),
    )];
    vec![
        NewBlock::new(b"\0a", END.into(), &plain).stored,
        NewBlock::new(b"\0a", END.into(), &compressible).stored,
        [
            log::frame(SALT, 1, b"first"),
            log::frame(SALT, 2, b"second"),
        ]
        .concat(),
    ]
}

/// Each record that is found is there whole, and a block's rows are written in a form that reads
/// the same.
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
    let Ok(unpacked) = block.unpack() else { return };
    let rows: Vec<_> = unpacked.rows().collect();
    for (key, _) in &rows {
        // Damage can put the rows out of order, so a search may miss. It must not fail.
        assert!(block.get(key).is_ok());
    }
    let stored = NewBlock::new(&block.after, END.into(), &rows).stored;
    let read_again = Block::decode(END.into(), stored.into()).unwrap();
    assert_eq!(Vec::from_iter(read_again.unpack().unwrap().rows()), rows);
}
