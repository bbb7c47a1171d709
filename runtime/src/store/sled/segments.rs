//! Finding the damage in sled's main file that sled itself would pass over.
//!
//! At opening, sled replays the segments that were written since it was last opened. Where a
//! message fails its checksum, sled silently skips the rest of that segment, since a power cut can
//! leave a reused segment in that state. Rows then have earlier values.
//!
//! While sled has no write under way, no segment can be in that state. The file `settled` exists at
//! just those times, and says where sled's log ends. If it is found at opening, the segments are
//! checked first.
//!
//! ```text
//! settled: end:u64 crc:u32
//! segment: crc:u32 lsn:u64 stable:u64, then messages      512 KiB, and all zeros if it is free
//! message: crc:u32 kind:u8 length segment page body       the three numbers are sled's varints
//! ```

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::Path;

use sled::{MAX_MSG_HEADER_LEN, SEG_HEADER_LEN, Serialize};

use super::folder::{sync_path, unless_absent};
use super::log::{decode_number, encode_number};

const SETTLED: &str = "settled";
const SEGMENT_BYTES: u64 = 512 << 10;
/// The kind of the message that pads a segment to its end.
const PADDING: u8 = 2;

/// Records that all of sled's log is on the disk, up to and including the byte numbered `end`.
pub fn settle(dir: &Path, end: u64) -> io::Result<()> {
    let mut file = File::create(dir.join(SETTLED))?;
    file.write_all(&encode_number(end))?;
    file.sync_data()
}

/// Removes the record of [`settle`]. Call this before sled writes anything.
pub fn unsettle(dir: &Path) -> io::Result<()> {
    match unless_absent(std::fs::remove_file(dir.join(SETTLED)))? {
        Some(()) => sync_path(dir),
        None => Ok(()),
    }
}

/// Where the first damaged segment begins, if the database in `dir` is settled and has one.
pub fn find_damaged(dir: &Path) -> io::Result<Option<u64>> {
    let settled = unless_absent(std::fs::read(dir.join(SETTLED)))?;
    let Some(end) = settled.and_then(|bytes| decode_number(&bytes)) else {
        return Ok(None);
    };
    let Some(file) = unless_absent(File::open(dir.join("db")))? else {
        return Ok(Some(0));
    };
    let snapshot = snapshot_position(dir)?;
    for offset in (0..file.metadata()?.len()).step_by(SEGMENT_BYTES as usize) {
        let whole_segment = || read_padded(&file, offset, SEGMENT_BYTES);
        let header = read_padded(&file, offset, SEG_HEADER_LEN as u64)?;
        let is_whole = match position_of_segment(&header) {
            None => whole_segment()? == vec![0; SEGMENT_BYTES as usize],
            // sled does not replay these. It checks each page of theirs when it reads it.
            Some(position) if position + SEGMENT_BYTES <= snapshot => true,
            Some(position) => {
                has_whole_messages(&whole_segment()?, (end + 1).saturating_sub(position))
            }
        };
        if !is_whole {
            return Ok(Some(offset));
        }
    }
    Ok(None)
}

/// The position in sled's log from which it replays. Its snapshot is named after that.
fn snapshot_position(dir: &Path) -> io::Result<u64> {
    let mut latest = 0;
    for entry in dir.read_dir()? {
        let name = entry?.file_name();
        let digits = name.to_str().and_then(|name| name.strip_prefix("snap."));
        if let Some(position) = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()) {
            latest = latest.max(position);
        }
    }
    Ok(latest)
}

/// What lies beyond the file's end reads as zeros.
fn read_padded(mut file: &File, offset: u64, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(length as usize);
    file.seek(SeekFrom::Start(offset))?;
    file.take(length).read_to_end(&mut bytes)?;
    bytes.resize(length as usize, 0);
    Ok(bytes)
}

fn is_checksum_of(stored: &[u8], parts: &[&[u8]]) -> bool {
    let mut crc = crc32fast::Hasher::new();
    for part in parts {
        crc.update(part);
    }
    *stored == (!crc.finalize()).to_le_bytes()
}

/// Where a segment is in sled's log. `None` if its header fails its checksum.
fn position_of_segment(header: &[u8]) -> Option<u64> {
    let (crc, rest) = header.split_at(4);
    let position = u64::from_le_bytes(*rest.first_chunk()?) ^ (u64::MAX >> 1);
    is_checksum_of(crc, &[rest]).then_some(position)
}

/// Whether the messages that begin in the first `written` bytes of a segment are whole.
fn has_whole_messages(segment: &[u8], written: u64) -> bool {
    let mut at = SEG_HEADER_LEN;
    while (at as u64) < written && at + MAX_MSG_HEADER_LEN <= segment.len() {
        let Some((kind, length)) = whole_message(&segment[at..]) else {
            return false;
        };
        if kind == PADDING {
            break;
        }
        at += length;
    }
    true
}

/// The kind and the length of the first message in `bytes`, if it is whole. `bytes` must be at
/// least as long as the longest header.
fn whole_message(bytes: &[u8]) -> Option<(u8, usize)> {
    let mut rest = &bytes[5..];
    let body_length = usize::try_from(u64::deserialize(&mut rest).ok()?).ok()?;
    let _segment = u64::deserialize(&mut rest).ok()?;
    let _page = u64::deserialize(&mut rest).ok()?;
    let header = &bytes[..bytes.len() - rest.len()];
    let body = rest.get(..body_length)?;
    is_checksum_of(&header[..4], &[body, &header[4..]])
        .then_some((header[4], header.len() + body.len()))
}
