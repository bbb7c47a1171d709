//! Making a store with a damaged commit log usable again.
//!
//! The store goes back to the last commit before the damage. Whole commits after it go too: they
//! may build on what is lost, and would give a state that never was.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::database::Database;
use super::folder::{self, sync_path, unless_absent};
use super::replay::{Replay, StoredLog};
use super::{io_error, log, segments};
use crate::store::location;
use crate::{Result, Timestamp};

/// What [`Builder::recover`](crate::Builder::recover) found, and what is lost.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Recovery {
    /// How many commits are lost. They are the last that the store had.
    pub lost_commits: u64,
    /// The time of the last commit that is kept, if some are lost and the log still has it.
    pub kept_until: Option<Timestamp>,
    /// The actors, runs and others that the lost commits had changed, as in `actor shop/cart/ann`.
    pub affected: Vec<String>,
    /// How many of the lost commits cannot be read at all. What those had changed is not in
    /// `affected`.
    pub unreadable_commits: u64,
    /// The folder with a copy of the commit log as it was found, if that was damaged.
    pub saved_log: Option<PathBuf>,
    /// Whether the database's own file was garbled. Some rows may then be missing or have earlier
    /// values, and which cannot be told.
    pub is_database_garbled: bool,
    /// The values that are damaged. Each stays so until it is overwritten or deleted.
    pub damaged_values: Vec<String>,
}

/// Drops the commits from the first damaged one on. Does not check large values. Blocks.
pub fn salvage(data: &Path, cache_bytes: u64) -> Result<Recovery> {
    let _lock = folder::lock(data)?;
    let dir = folder::prepare(data)?;
    let found = StoredLog::read(&dir)?;
    let is_database_garbled = segments::find_damaged(&dir.join("sled"))
        .map_err(io_error)?
        .is_some();
    if is_database_garbled {
        // So that sled is opened unchecked.
        segments::unsettle(&dir.join("sled")).map_err(io_error)?;
    }
    let database = Database::open(&dir, cache_bytes)?;
    let replay = found.replay(database.last_checkpoint()?)?;
    if found.faults.is_empty() && replay.lost.is_empty() {
        return Ok(Recovery {
            is_database_garbled,
            ..Recovery::default()
        });
    }
    let saved_log = save_log(&dir, &replay).map_err(io_error)?;
    database.catch_up(&replay.writes, replay.last_seq)?;
    log::create(&dir)?;
    sync_path(&dir).map_err(io_error)?;
    Ok(Recovery {
        saved_log: Some(saved_log),
        is_database_garbled,
        ..describe_loss(&found, &replay)
    })
}

fn save_log(dir: &Path, replay: &Replay) -> std::io::Result<PathBuf> {
    let saved = dir.join(format!("damaged-log-{}", replay.lost.start()));
    folder::make_private_dir(&saved)?;
    for path in log::paths(dir) {
        let copy = saved.join(path.file_name().unwrap_or_default());
        if unless_absent(std::fs::copy(&path, &copy))?.is_some() {
            sync_path(&copy)?;
        }
    }
    sync_path(&saved)?;
    sync_path(dir)?;
    Ok(saved)
}

fn describe_loss(found: &StoredLog, replay: &Replay) -> Recovery {
    let lost = &replay.lost;
    if lost.is_empty() {
        return Recovery::default();
    }
    let mut affected = BTreeSet::new();
    let mut readable = BTreeSet::new();
    // Most of a broken record is often still right.
    let whole = found.records.whole.range(lost.clone());
    let broken = found.records.broken.range(lost.clone());
    for (seq, body) in whole.chain(broken) {
        let Ok((batches, _)) = log::decode_body(body) else {
            continue;
        };
        let keys = batches.iter().flat_map(|writes| writes.keys());
        let owners: Vec<String> = keys.filter_map(|key| location::owner(key)).collect();
        if !owners.is_empty() {
            readable.insert(*seq);
        }
        affected.extend(owners);
    }
    let lost_commits = lost.end() - lost.start() + 1;
    let last_kept = found.records.whole.get(&(lost.start() - 1));
    Recovery {
        lost_commits,
        kept_until: last_kept
            .and_then(|body| log::decode_body(body).ok())
            .and_then(|(_, time)| time),
        affected: affected.into_iter().collect(),
        unreadable_commits: lost_commits - readable.len() as u64,
        ..Recovery::default()
    }
}
