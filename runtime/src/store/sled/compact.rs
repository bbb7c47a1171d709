//! Giving disk space back, by copying sled's database into a new one. The large values' files stay
//! as they are. Afterwards no file of the store holds anything of a deleted row.

use std::path::Path;

use rustix::fs::{CWD, RenameFlags, renameat_with};

use super::cleaner::Cleaner;
use super::engine::{Engine, sled_error};
use super::folder::{self, sync_path};
use super::packed::{BLOCKS, RESHAPED, Repacker};
use super::{io_error, load, log};
use crate::Result;

/// sled writes each page some four times as it fills it. Cleaning this often keeps the copy under
/// twice its content.
const CLEANING_BYTES: i64 = 2 << 20;
const ENTRIES_BETWEEN_CLEANINGS: usize = 256;

/// Blocks.
pub fn compact(data: &Path, cache_bytes: u64) -> Result<()> {
    let _lock = folder::lock(data)?;
    let rewritten = rewrite(data, cache_bytes);
    let removed = folder::remove_scratch(data);
    rewritten.and(removed)
}

fn rewrite(data: &Path, cache_bytes: u64) -> Result<()> {
    let (database, _) = load(data, cache_bytes)?;
    let store = folder::store_dir(data);
    // sled durably has all of the log's records now.
    log::create(&store)?;
    let scratch = folder::scratch_dir(data);
    folder::make_private_dir(&scratch).map_err(io_error)?;
    let old = store.join("sled");
    let new = scratch.join("sled");
    let engine = Engine::open(&new, cache_bytes)?;
    copy_trees(&database.engine, &engine).inspect_err(|_| engine.abandon())?;
    drop(engine);
    drop(database);
    // sled adds an index of its pages at the next opening, which counts towards its size.
    Engine::open(&new, cache_bytes)?.settle()?;

    renameat_with(CWD, &old, CWD, &new, RenameFlags::EXCHANGE)
        .map_err(|error| io_error(error.into()))?;
    sync_path(&store).map_err(io_error)
}

fn copy_trees(from: &Engine, to: &Engine) -> Result<()> {
    let mut cleaner = Cleaner::new(to, CLEANING_BYTES..=CLEANING_BYTES)?;
    for name in from.db.tree_names() {
        let copy = to.tree(&name)?;
        let mut repacker = Repacker::new();
        for (count, entry) in from.tree(&name)?.iter().enumerate() {
            let (key, value) = entry.map_err(sled_error)?;
            if name == BLOCKS {
                for (last, stored) in repacker.push(&key, &value)? {
                    copy.put(&last, &stored)?;
                }
            } else if key != RESHAPED {
                copy.put(&key, &value)?;
            }
            if count % ENTRIES_BETWEEN_CLEANINGS == 0 {
                cleaner.run_if_due()?;
            }
        }
    }
    to.sync()
}
