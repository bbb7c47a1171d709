//! Backups: taking one of a live runtime, and loading one into an empty store.

use std::fs::File;
use std::io::BufReader;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};

use super::{Builder, Runtime};
use crate::store::archive::{Reader, Writer};
use crate::store::{Batch, Scan, Shard, Store, Writes, keys, location};
use crate::telemetry::AuditEvent;
use crate::{Error, ErrorKind, Result};

const ARCHIVE_KIND: &str = "store";

fn file_error(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |error| ErrorKind::InvalidRequest.error(format!("{}: {error}", path.display()))
}

fn read(file: &Path) -> Result<Reader<BufReader<File>>> {
    Reader::new(
        BufReader::new(File::open(file).map_err(file_error(file))?),
        ARCHIVE_KIND,
    )
}

/// Fails if a restore into the store was cut off.
pub(super) async fn check_whole(store: &dyn Store) -> Result<()> {
    if store.get(keys::RESTORING_MARK).await?.is_some() {
        return Err(ErrorKind::StoreDamaged
            .error("a restore into this store was cut off; run `torpor restore` again"));
    }
    Ok(())
}

/// Deletes what a restore that was cut off has left. Any other store must be empty already.
async fn clear(store: &Arc<dyn Store>, is_cut_off: bool) -> Result<()> {
    loop {
        let rows = store.scan(Scan::bulk()).await?;
        let deletions: Writes = rows
            .into_iter()
            .map(|(key, _)| (key, None))
            .filter(|(key, _)| key != keys::RESTORING_MARK)
            .collect();
        if deletions.is_empty() {
            return Ok(());
        }
        if !is_cut_off {
            return Err(ErrorKind::Conflict
                .error("the store has been used already; restore into a new folder or database"));
        }
        load(store, deletions).await?;
    }
}

/// Commits the writes, in one batch for each shard.
async fn load(store: &Arc<dyn Store>, writes: Writes) -> Result<()> {
    let mut batches = Vec::<Batch>::new();
    for (key, value) in writes {
        let shard = Shard::of_key(&key).ok_or_else(|| {
            ErrorKind::InvalidRequest.error("the backup has a key that is in no shard")
        })?;
        match batches.last_mut().filter(|batch| batch.shard == shard) {
            Some(batch) => {
                batch.writes.insert(key, value);
            }
            None => {
                let epoch = store.leases().epoch(shard).ok_or_else(Error::lease_lost)?;
                batches.push(Batch {
                    shard,
                    epoch,
                    writes: [(key, value)].into(),
                });
            }
        }
    }
    let store = store.clone();
    let refused =
        tokio::task::spawn_blocking(move || store.commit(&batches.iter().collect::<Vec<_>>()))
            .await??;
    if refused.is_empty() {
        Ok(())
    } else {
        Err(in_use())
    }
}

fn in_use() -> Error {
    ErrorKind::StoreLocked
        .error("a node is using this database; stop all of them, or restore into a new one")
}

/// Takes all shards of a shared store.
async fn take_all_shards(store: &Arc<dyn Store>) -> Result<()> {
    let Some(registry) = store.clone().registry() else {
        return Ok(());
    };
    if !crate::cluster::others(&*registry).await?.is_empty() {
        return Err(in_use());
    }
    let all = Shard::all()
        .zip(registry.roster().await?.shards)
        .map(|(shard, (_, epoch))| (shard, epoch));
    store
        .leases()
        .hold_forever(registry.transfer(all.collect(), false).await?);
    Ok(())
}

async fn close(store: Arc<dyn Store>) -> Result<()> {
    tokio::task::spawn_blocking(move || store.close()).await?
}

impl Runtime {
    /// Reads a backup through, for its checksum, and lists the damaged values that it has left out.
    /// Blocks.
    pub fn check_backup(file: impl AsRef<Path>) -> Result<Vec<String>> {
        let mut reader = read(file.as_ref())?;
        while reader.page()?.is_some() {}
        Ok(reader
            .left_out()
            .iter()
            .map(|key| location::describe(key))
            .collect())
    }

    /// The bytes of a backup of all apps, as they were at one moment while it was read. Work goes
    /// on meanwhile.
    ///
    /// It holds secrets only as they are sealed, so keep the master key too. A value that is
    /// damaged in the store is logged and left out, and [`Runtime::check_backup`] lists it.
    pub fn backup(&self) -> impl Stream<Item = Result<Bytes>> + Send + use<> {
        self.backup_for("host")
    }

    /// As [`Runtime::backup`], on behalf of a principal. Each app's audit chain has it before the
    /// first byte leaves.
    pub(crate) fn backup_for(
        &self,
        principal: &str,
    ) -> impl Stream<Item = Result<Bytes>> + Send + use<> {
        let runtime = self.clone();
        let principal = principal.to_owned();
        let audited = async move {
            for app in runtime.0.apps.names() {
                let event =
                    AuditEvent::new(&principal, "app.backup", "started", serde_json::json!({}));
                // The backup goes on, since it is needed most when the store takes no more writes.
                if let Err(error) = runtime.0.audit.record(&app, event).await {
                    tracing::error!(
                        "the backup by `{principal}` is not in the audit chain \
                         of app `{app}`: {error}"
                    );
                }
            }
            runtime.archive()
        };
        stream::once(audited).flatten()
    }

    fn archive(&self) -> impl Stream<Item = Result<Bytes>> + Send + use<> {
        let (writer, header) = Writer::begin(ARCHIVE_KIND, self.0.cells.clock.now());
        let rest = stream::try_unfold(
            (self.0.cells.copy(), Some(writer)),
            |(mut copy, writer)| async move {
                let Some(mut writer) = writer else {
                    return Ok(None);
                };
                Ok(Some(match copy.try_next().await? {
                    Some(page) => {
                        let bytes =
                            [writer.leave_out(&page.damaged), writer.push(&page.writes)].concat();
                        (Bytes::from(bytes), (copy, Some(writer)))
                    }
                    None => (writer.end(), (copy, None)),
                }))
            },
        );
        stream::iter([Ok(header)]).chain(rest)
    }
}

impl Builder {
    /// Loads a backup into this store, which must be empty. Nothing is written unless the file is
    /// whole.
    ///
    /// Each value that the backup has left out is logged.
    pub async fn restore(self, data: impl AsRef<Path>, file: impl Into<PathBuf>) -> Result<()> {
        let left_out = self
            .restore_and_list_left_out(data.as_ref(), file.into())
            .await?;
        for value in left_out {
            tracing::warn!("the backup lacks {value}, which was damaged when it was taken");
        }
        Ok(())
    }

    pub(crate) async fn restore_and_list_left_out(
        self,
        data: &Path,
        file: PathBuf,
    ) -> Result<Vec<String>> {
        let mut reader = read(&file)?;
        let left_out = tokio::task::spawn_blocking(move || Runtime::check_backup(file)).await??;
        let store = self.open_store(data).await?;
        let is_cut_off = check_whole(&*store).await.is_err();
        let mark = Bytes::from_static(keys::RESTORING_MARK);
        let restore = async {
            take_all_shards(&store).await?;
            clear(&store, is_cut_off).await?;
            load(&store, [(mark.clone(), Some(Bytes::new()))].into()).await?;
            while let Some(writes) = reader.page()? {
                load(&store, writes).await?;
            }
            load(&store, [(mark, None)].into()).await
        };
        let restored = restore.await;
        let closed = close(store.clone()).await;
        restored?;
        closed?;
        Ok(left_out)
    }
}
