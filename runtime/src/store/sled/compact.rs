//! Giving disk space back, by copying sled's database into a new one. The large values' files stay
//! as they are. The copy holds nothing of a deleted row.

use std::io;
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

/// An empty file in the store's folder: something has been erased since the last compaction.
const ERASED: &str = "erased";

pub fn note_erasure(store: &Path) -> io::Result<()> {
    folder::create_private_file(&store.join(ERASED))?;
    sync_path(store)
}

/// A copy that turns out no smaller is thrown away, unless the old files hold what was erased.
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

    let erased = store.join(ERASED);
    if erased.exists() || size(&new).map_err(io_error)? < size(&old).map_err(io_error)? {
        renameat_with(CWD, &old, CWD, &new, RenameFlags::EXCHANGE)
            .map_err(|error| io_error(error.into()))?;
        sync_path(&store).map_err(io_error)?;
        folder::unless_absent(std::fs::remove_file(erased)).map_err(io_error)?;
    }
    Ok(())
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

fn size(path: &Path) -> io::Result<u64> {
    if path.is_dir() {
        path.read_dir()?.map(|entry| size(&entry?.path())).sum()
    } else {
        Ok(path.metadata()?.len())
    }
}
