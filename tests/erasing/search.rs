//! Searching a backup and a data folder for what should be gone.

use std::path::Path;

use futures_util::TryStreamExt;
use regex::bytes::Regex;

use crate::support::*;

/// A backup that is taken now. It does not wait for work that is due.
pub async fn backup(runtime: &TestRuntime) -> Vec<u8> {
    let pages: Vec<_> = runtime.backup().try_collect().await.unwrap();
    pages.concat()
}

/// Each place where `text` is, with the bytes around it.
pub fn find(bytes: &[u8], text: &str) -> Vec<String> {
    let pattern = Regex::new(&regex::escape(text)).unwrap();
    let around = |found: regex::bytes::Match| {
        let range = found.start().saturating_sub(90)..bytes.len().min(found.end() + 60);
        bytes[range].escape_ascii().to_string()
    };
    pattern.find_iter(bytes).take(20).map(around).collect()
}

#[track_caller]
pub fn assert_lacks(bytes: &[u8], texts: &[&str]) {
    for text in texts {
        let found = find(bytes, text);
        assert!(found.is_empty(), "{text} is left: {found:#?}");
    }
}

#[track_caller]
pub fn assert_has(bytes: &[u8], texts: &[&str]) {
    for text in texts {
        assert!(!find(bytes, text).is_empty(), "{text} is not there");
    }
}

/// The bytes of all files under `dir`, with the content of each compressed block in them, whether
/// the store still uses that block or not.
pub fn folder(dir: &Path) -> Vec<u8> {
    let mut all = Vec::new();
    for entry in dir.read_dir().unwrap() {
        let path = entry.unwrap().path();
        if path.is_dir() {
            all.extend(folder(&path));
            continue;
        }
        let bytes = std::fs::read(&path).unwrap();
        if path.ends_with("sled/db") {
            all.extend(blocks(&bytes));
        }
        all.extend(bytes);
    }
    all
}

/// What is compressed in sled's file. docs/formats.md has the form of a block.
pub fn blocks(file: &[u8]) -> Vec<u8> {
    let mut all = Vec::new();
    for (at, head) in file.windows(4).enumerate() {
        if let [1, 1, high, low] = *head {
            let length = u16::from_be_bytes([high, low]).into();
            let mut block = Vec::new();
            // The marker can also be chance, and a block can be cut off. What was read counts.
            let _ = read_lz4(&mut file[at + 4..].iter().copied(), length, &mut block);
            all.extend(block);
        }
    }
    all
}

/// Reads LZ4 up to `length` bytes. A library needs to know where the input ends, which only sled
/// knows. What comes from the store's dictionary, which has no one's data, is read as zeros.
fn read_lz4(
    input: &mut impl Iterator<Item = u8>,
    length: usize,
    block: &mut Vec<u8>,
) -> Option<()> {
    while block.len() < length.min(8 << 10) {
        let token = input.next()?;
        let literals = read_length(input, token >> 4)?;
        block.extend(input.by_ref().take(literals));
        let offset: usize = u16::from_le_bytes([input.next()?, input.next()?]).into();
        if offset == 0 || offset > block.len() + (8 << 10) {
            return None;
        }
        for _ in 0..4 + read_length(input, token & 15)? {
            let earlier = block.len().checked_sub(offset);
            block.push(earlier.map_or(0, |at| block[at]));
        }
    }
    Some(())
}

fn read_length(input: &mut impl Iterator<Item = u8>, start: u8) -> Option<usize> {
    let mut length = usize::from(start);
    let mut goes_on = start == 15;
    while goes_on {
        let byte = input.next()?;
        length += usize::from(byte);
        goes_on = byte == 255;
    }
    Some(length)
}
