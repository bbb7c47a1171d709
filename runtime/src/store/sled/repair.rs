//! Taking writes again after one has failed, as on a full disk.
//!
//! It is unknown then what the files hold, but the memtables still have all that was acknowledged
//! since the last checkpoint. So the store does what a start would do, with the memtables in place
//! of the log.

use std::sync::Arc;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use super::database::Database;
use super::{SledStore, Writer, io_error, join};
use crate::store::Writes;
use crate::{Error, ErrorKind, Result};

/// The room that opening sled and resuming need, beyond that of the checkpoint.
const SPARE_BYTES: u64 = 8 << 20;

impl SledStore {
    /// See [`Store::repair`](crate::store::Store::repair).
    pub(super) fn try_repair(&self) -> Option<Result<()>> {
        let mut writer = self.writer.lock();
        let writer = writer.as_mut()?;
        let database = self.layers.read().ok()?.database.clone();
        if let Ok(database) = database {
            database.engine.wake_if_failed();
        }
        // Without this check, a failed checkpoint would go unnoticed until the next commit.
        if let Some(checkpoint) = writer.checkpoint.take_if(|thread| thread.is_finished())
            && let Err(error) = join(checkpoint)
        {
            writer.fail(&error);
        }
        let failure = writer.failure.clone()?;
        if failure.kind() == ErrorKind::StoreDamaged {
            return Some(Err(failure));
        }
        let resumed = self
            .check_room()
            .and_then(|()| self.resume(writer, failure));
        match &resumed {
            Ok(()) => tracing::info!("the store takes writes again"),
            Err(error) if error.kind() == ErrorKind::StoreDamaged => tracing::error!("{error}"),
            Err(_) => {}
        }
        writer.failure = resumed.clone().err();
        Some(resumed)
    }

    /// Fails unless the disk has room for a checkpoint. Reads go on until it has.
    fn check_room(&self) -> Result<()> {
        let pending_bytes: usize = {
            let layers = self.layers.read()?;
            let writes = layers.frozen.iter().chain(&layers.active);
            writes
                .map(|(key, value)| key.len() + value.as_ref().map_or(0, |value| value.len()))
                .sum()
        };
        // sled writes each byte some three times.
        let needed = 3 * pending_bytes as u64 + SPARE_BYTES;
        // Allocating the space also tests quotas. Allocating it where sled's file ends also tests
        // any limit on the size of files.
        let end = self.dir.join("sled/db").metadata().map_err(io_error)?.len();
        let trial = tempfile::tempfile_in(&self.dir).map_err(io_error)?;
        match fallocate(&trial, FallocateFlags::empty(), end, needed) {
            Ok(()) | Err(Errno::OPNOTSUPP) => Ok(()),
            Err(error) => Err(io_error(error.into())),
        }
    }

    fn resume(&self, writer: &mut Writer, failure: Error) -> Result<()> {
        let (frozen, active, old_database) = {
            let mut layers = self.layers.write()?;
            let old_database = std::mem::replace(&mut layers.database, Err(failure));
            (layers.frozen.clone(), layers.active.clone(), old_database)
        };
        // The database releases its files once its last reader is done, and opening them waits for
        // that.
        drop(old_database);
        let mut writes = Writes::clone(&frozen);
        writes.extend(active);

        // The commit that failed may be in the log, though no reader has seen it. Skipping its
        // number drops it for good.
        let seq = writer.log.last_seq() + 1;
        let database = Database::open(&self.dir, self.cache_bytes)?;
        database.catch_up(&writes, seq)?;
        if let Ok(mut layers) = self.layers.write() {
            layers.database = Ok(Arc::new(database));
            layers.frozen = Arc::default();
            layers.active.clear();
        }
        writer.log.start_over(seq)
    }
}
