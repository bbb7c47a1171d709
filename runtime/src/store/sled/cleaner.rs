//! Makes sled empty the segments of its file that are mostly garbage, so that it can reuse them.
//!
//! sled moves one page out of such a segment for every ten writes to another page, which is too few
//! under load. Its background thread, which is off, would do little more. So the cleaner makes
//! dummy writes, only to have pages moved.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::engine::{Engine, Tree, sled_error};
use super::io_error;
use crate::Result;

/// Enough for sled to move 512 pages.
const WRITES_PER_ROUND: u16 = 5120;
/// A round's own writes take about 85 kB. One that takes little more has found nothing to move.
const IDLE_ROUND_BYTES: i64 = 112 << 10;
/// A pass starts no round after this long. The bound on bytes alone would not do, since it does not
/// count large pages, which are files of their own.
const MAX_PASS: Duration = Duration::from_secs(1);

pub struct Cleaner {
    db: sled::Db,
    tree: Tree,
    file: PathBuf,
    /// A pass moves about a quarter of the file at most, and sled writes at least as much between
    /// two passes. These are the bounds on that amount.
    pass_bytes: RangeInclusive<i64>,
    after_last_pass: Position,
}

#[derive(Clone, Copy, Default)]
struct Position {
    /// How many bytes sled has written in all.
    written: i64,
    file_bytes: u64,
}

impl Cleaner {
    pub fn new(engine: &Engine, pass_bytes: RangeInclusive<i64>) -> Result<Self> {
        let tree = engine.tree("cleaning")?;
        let mut this = Self {
            db: engine.db.clone(),
            tree,
            file: engine.file(),
            pass_bytes,
            after_last_pass: Position::default(),
        };
        this.after_last_pass = this.position()?;
        Ok(this)
    }

    fn position(&self) -> Result<Position> {
        Ok(Position {
            written: self.db.context.pagecache.log.stable_offset(),
            file_bytes: self.file.metadata().map_err(io_error)?.len(),
        })
    }

    /// Makes a pass if enough has been written and the file has grown, which happens only when no
    /// segment is free.
    ///
    /// Once half of the segments are free, sled moves the same pages again and again. Only the
    /// bounds on a pass end that.
    pub fn run_if_due(&mut self) -> Result<()> {
        let start = self.position()?;
        let quarter = start.file_bytes as i64 / 4;
        let pass_bytes = quarter.clamp(*self.pass_bytes.start(), *self.pass_bytes.end());
        let has_grown = start.file_bytes > self.after_last_pass.file_bytes;
        if !has_grown || start.written - self.after_last_pass.written < pass_bytes {
            return Ok(());
        }
        let deadline = Instant::now() + MAX_PASS;
        let mut before_round = start.written;
        loop {
            for number in 0..WRITES_PER_ROUND {
                // The value varies, since sled ignores a write that changes nothing.
                self.tree.put(&[], &[number as u8])?;
            }
            self.db.flush().map_err(sled_error)?;
            self.after_last_pass = self.position()?;
            let written = self.after_last_pass.written;
            let is_spent = written - start.written >= pass_bytes || Instant::now() >= deadline;
            if is_spent || written - before_round < IDLE_ROUND_BYTES {
                return Ok(());
            }
            before_round = written;
        }
    }
}

#[test]
fn file_stays_small_though_each_segment_gets_a_little_that_lasts() {
    let longest_file = |pass_bytes| {
        let dir = tempfile::tempdir().unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        let engine = Engine::open(dir.path(), 1 << 30).unwrap();
        let db = &engine.db;
        let garbage = db.open_tree("garbage").unwrap();
        let mut cleaner = Cleaner::new(&engine, pass_bytes..=pass_bytes).unwrap();
        for key in 0..=u16::MAX {
            db.insert(key.to_be_bytes(), vec![0; 40]).unwrap();
        }
        let round = |round: u8| {
            for _ in 0..200 {
                db.insert(random.u16(..).to_be_bytes(), &[round]).unwrap();
            }
            for _ in 0..5 {
                garbage.insert([], vec![random.u8(..); 100_000]).unwrap();
            }
            db.flush().unwrap();
            cleaner.run_if_due().unwrap();
            cleaner.position().unwrap().file_bytes
        };
        (0..200).map(round).max().unwrap()
    };
    let cleaned = longest_file(4 << 20);
    let left = longest_file(i64::MAX);
    assert!(
        cleaned < left / 3,
        "{cleaned} bytes with the cleaner, and {left} without"
    );
}
