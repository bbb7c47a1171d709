//! Has sled empty the segments of its file that are mostly garbage, so that it can use them again.
//!
//! sled moves one page out of such a segment for every ten writes to another, which is too few under load. Its own
//! thread, which is off, does little more. So writes that are of no other use do it here.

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
/// No round begins later in a pass. Large pages are files of their own, whose bytes a pass does not count.
const MAX_PASS: Duration = Duration::from_secs(1);

pub struct Cleaner {
    db: sled::Db,
    tree: Tree,
    file: PathBuf,
    /// A pass moves about a quarter of the file at most, and sled writes at least as much between
    /// two passes. These are the bounds on that amount.
    pass_bytes: RangeInclusive<i64>,
    /// What sled had written, and the length of its file, after the last pass.
    last: (i64, u64),
}

impl Cleaner {
    pub fn new(engine: &Engine, pass_bytes: RangeInclusive<i64>) -> Result<Self> {
        let tree = engine.tree("cleaning")?;
        let mut this = Self {
            db: engine.db.clone(),
            tree,
            file: engine.file(),
            pass_bytes,
            last: (0, 0),
        };
        this.last = this.position()?;
        Ok(this)
    }

    fn position(&self) -> Result<(i64, u64)> {
        Ok((
            self.db.context.pagecache.log.stable_offset(),
            self.file.metadata().map_err(io_error)?.len(),
        ))
    }

    /// Makes a pass if the file has grown, which it does only when no segment is free.
    ///
    /// Once half of them are free, sled moves the same pages round and round, which only the bounds on a pass end.
    pub fn run_if_due(&mut self) -> Result<()> {
        let (began, length) = self.position()?;
        let pass_bytes =
            (length as i64 / 4).clamp(*self.pass_bytes.start(), *self.pass_bytes.end());
        if length <= self.last.1 || began - self.last.0 < pass_bytes {
            return Ok(());
        }
        let mut before = began;
        let deadline = Instant::now() + MAX_PASS;
        loop {
            // sled ignores a write that changes nothing.
            (0..WRITES_PER_ROUND).try_for_each(|number| self.tree.put(&[], &[number as u8]))?;
            self.db.flush().map_err(sled_error)?;
            self.last = self.position()?;
            let is_spent = self.last.0 - began >= pass_bytes || Instant::now() >= deadline;
            if is_spent || self.last.0 - before < IDLE_ROUND_BYTES {
                return Ok(());
            }
            before = self.last.0;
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
        (0..=u16::MAX).for_each(|key| drop(db.insert(key.to_be_bytes(), vec![0; 40]).unwrap()));
        let round = |round: u8| {
            (0..200).for_each(|_| drop(db.insert(random.u16(..).to_be_bytes(), &[round]).unwrap()));
            (0..5).for_each(|_| drop(garbage.insert([], vec![random.u8(..); 100_000]).unwrap()));
            db.flush().unwrap();
            cleaner
                .run_if_due()
                .and_then(|()| cleaner.position())
                .unwrap()
                .1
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
