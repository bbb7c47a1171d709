//! Bytes stored by their SHA-256, for one app.
//!
//! A blob is *provisional* while it is being written, and a component also until a version refers to it. A provisional
//! blob has due work, which removes it. So a crash, a refusal or a client that goes away leaves nothing for good.

pub mod references;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::app::versions;
use crate::cell::{Behaviour, CellId, Cells, Kind, Request, Route, Turn, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::record::{self, Record};
use crate::{Error, ErrorKind, Result, Timestamp};

const CHUNK_BYTES: usize = 1 << 20;
/// How long a provisional blob is kept after the last sign that someone wants it.
const PROVISIONAL_FOR: Duration = Duration::from_secs(3600);
/// The key of the row that counts the chunks of an unfinished blob.
const WRITTEN: &[u8] = b"written";
/// Storing a blob again makes it young again, unless it is younger than this.
pub const FRESH: Duration = Duration::from_secs(60);

pub fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

/// Code is kept apart, so that whoever may read artifacts cannot read it.
#[derive(Clone, Copy, PartialEq)]
pub enum Shelf {
    Code,
    /// Those that the logs of runs refer to.
    Artifacts,
    /// Artifacts that a guest or a caller stored. The host cannot see what refers to them, and keeps them for good.
    Pinned,
}

#[derive(Serialize, Deserialize)]
struct Label {
    size: u64,
    /// `None` once it is pinned.
    used_at: Option<Timestamp>,
}

impl Record for Label {}

/// Stores a blob.
#[derive(Clone, Serialize, Deserialize)]
struct Put {
    bytes: Bytes,
    pinned: bool,
}

impl Request for Put {
    const NAME: &'static str = "blob.put";
    type Service = Blobs;
    type Reply = ();

    async fn answer(self, blobs: &Blobs, blob: &CellId) -> Result<()> {
        blobs.put(blob, self.bytes, self.pinned).await
    }
}

/// Removes a blob or, if it is in use, makes it young again; unless it has been stored since then.
#[derive(Clone, Serialize, Deserialize)]
struct Review {
    used_at: Timestamp,
    in_use: bool,
}

impl Request for Review {
    const NAME: &'static str = "blob.review";
    type Service = Blobs;
    type Reply = ();

    async fn answer(self, blobs: &Blobs, blob: &CellId) -> Result<()> {
        blobs.review(blob, self.used_at, self.in_use).await
    }
}

/// Keeps a provisional component for a while longer. It fails if the component is not there.
#[derive(Clone, Serialize, Deserialize)]
struct Renew;

impl Request for Renew {
    const NAME: &'static str = "blob.renew";
    type Service = Blobs;
    type Reply = ();

    async fn answer(self, blobs: &Blobs, blob: &CellId) -> Result<()> {
        blobs.renew(blob).await
    }
}

/// Keeps a provisional component for good if a version refers to it, and removes it otherwise.
#[derive(Clone, Serialize, Deserialize)]
struct Settle;

impl Request for Settle {
    const NAME: &'static str = "blob.settle";
    type Service = Blobs;
    type Reply = ();

    async fn answer(self, blobs: &Blobs, blob: &CellId) -> Result<()> {
        blobs.settle(blob, None).await
    }
}

pub struct Blobs(pub Arc<Cells>);

fn cell(app: &str, shelf: Shelf, digest: &str) -> CellId {
    CellId::new(
        Kind::Blob,
        app,
        if shelf == Shelf::Code {
            "code"
        } else {
            "artifact"
        },
        digest,
    )
}

pub fn is_code(blob: &CellId) -> bool {
    blob.class() == "code"
}

/// Durably stores `bytes`, unless they are there already, and returns their digest.
pub async fn put(cells: &Arc<Cells>, app: &str, shelf: Shelf, bytes: Bytes) -> Result<String> {
    let digest = digest(&bytes);
    let request = Put {
        bytes,
        pinned: shelf == Shelf::Pinned,
    };
    cells
        .ask(&Blobs(cells.clone()), &cell(app, shelf, &digest), request)
        .await
        .map(|()| digest)
}

pub async fn review(
    cells: &Arc<Cells>,
    blob: &CellId,
    used_at: Timestamp,
    in_use: bool,
) -> Result<()> {
    cells
        .ask(&Blobs(cells.clone()), blob, Review { used_at, in_use })
        .await
}

/// Makes sure that a component is there, and stays while a version that refers to it is committed.
pub async fn renew_component(cells: &Arc<Cells>, app: &str, digest: &str) -> Result<()> {
    if !is_digest(digest) {
        return Err(not_uploaded());
    }
    cells
        .ask(
            &Blobs(cells.clone()),
            &cell(app, Shelf::Code, digest),
            Renew,
        )
        .await
}

/// After a deployment: keeps a component that was uploaded for it if a version refers to that, and removes it otherwise.
pub async fn settle_component(cells: &Arc<Cells>, app: &str, digest: &str) -> Result<()> {
    if !is_digest(digest) {
        return Ok(());
    }
    cells
        .ask(
            &Blobs(cells.clone()),
            &cell(app, Shelf::Code, digest),
            Settle,
        )
        .await
}

pub fn not_uploaded() -> Error {
    ErrorKind::InvalidComponent
        .error("it was not uploaded, or went with a deployment that was refused; send it with the manifest")
}

fn is_digest(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether a guest or a caller has stored this artifact.
pub async fn is_pinned(cells: &Cells, app: &str, digest: &str) -> Result<bool> {
    let label: Option<Label> = cells
        .view(&cell(app, Shelf::Pinned, digest))
        .await?
        .record(Table::Blob, b"")
        .await?;
    Ok(label.is_some_and(|label| label.used_at.is_none()))
}

pub async fn get(cells: &Cells, app: &str, shelf: Shelf, wanted: &str) -> Result<Option<Bytes>> {
    if !is_digest(wanted) {
        return Ok(None);
    }
    let view = cells.view(&cell(app, shelf, wanted)).await?;
    let Some(Label { size, .. }) = view.record(Table::Blob, b"").await? else {
        if shelf == Shelf::Code {
            return Ok(None);
        }
        return Ok(references::content(cells, app, wanted)
            .await?
            .map(Bytes::from));
    };
    let mut bytes = Vec::new();
    for number in 0..size.div_ceil(CHUNK_BYTES as u64) {
        bytes.extend_from_slice(
            &view
                .get(Table::Blob, &keys::numbered(b"", number))
                .await?
                .unwrap_or_default(),
        );
    }
    if digest(&bytes) != wanted {
        return Err(record::damaged(format_args!(
            "the content stored as {wanted} has another digest"
        )));
    }
    Ok(Some(bytes.into()))
}

fn list(turn: &mut Turn, used_at: Option<Timestamp>, entry: Option<&()>) {
    if let Some(at) = used_at {
        let key = [
            keys::names(&[turn.id().app()]),
            keys::timed(at, turn.id().as_bytes()),
        ]
        .concat();
        turn.set_index(Index::Blobs, &key, entry);
    }
}

fn relabel(turn: &mut Turn, before: Option<Timestamp>, label: &Label) {
    list(turn, before, None);
    list(turn, label.used_at, Some(&()));
    turn.put_record(Table::Blob, b"", label);
}

async fn make_provisional(turn: &mut Turn) -> Result<()> {
    turn.set_due(&Work::Retention, Some(turn.now() + PROVISIONAL_FOR))
        .await
}

async fn extend_if_provisional(turn: &mut Turn) -> Result<()> {
    if turn.due(&Work::Retention).await?.is_some() {
        make_provisional(turn).await?;
    }
    Ok(())
}

/// Writes the first chunk that is missing. After the last it writes the label, which marks the blob whole, and says so.
///
/// The count of chunks is in the store, so writers of the same blob share the work, and one goes on where a crash left it.
async fn write_next_chunk(turn: &mut Turn, bytes: &[u8], label: &Label) -> Result<bool> {
    let chunks = bytes.len().div_ceil(CHUNK_BYTES);
    let written: usize = if chunks > 1 {
        turn.json(Table::Blob, WRITTEN).await?.unwrap_or(0)
    } else {
        0
    };
    if let Some(chunk) = bytes.chunks(CHUNK_BYTES).nth(written) {
        turn.put(
            Table::Blob,
            &keys::numbered(b"", written as u64),
            Bytes::copy_from_slice(chunk),
        );
    }
    if written + 1 < chunks {
        turn.put_json(Table::Blob, WRITTEN, &(written + 1));
        make_provisional(turn).await?;
        return Ok(false);
    }
    if chunks > 1 {
        turn.delete(Table::Blob, WRITTEN);
        turn.set_due(&Work::Retention, None).await?;
    }
    if is_code(turn.id()) {
        make_provisional(turn).await?;
    }
    relabel(turn, None, label);
    Ok(true)
}

/// So that deploying a component again, or storing an artifact again, mends it.
async fn rewrite_damaged_chunks(turn: &mut Turn, bytes: &[u8]) -> Result<()> {
    for (number, chunk) in bytes.chunks(CHUNK_BYTES).enumerate() {
        let key = keys::numbered(b"", number as u64);
        match turn.get(Table::Blob, &key).await {
            Ok(Some(stored)) if stored == chunk => {}
            Err(error) if error.kind() != ErrorKind::StoreDamaged => return Err(error),
            _ => turn.put(Table::Blob, &key, Bytes::copy_from_slice(chunk)),
        }
    }
    Ok(())
}

impl Blobs {
    /// A turn for each chunk keeps other commits moving.
    async fn put(&self, blob: &CellId, bytes: Bytes, pinned: bool) -> Result<()> {
        loop {
            let mut turn = self.0.turn(blob).await?;
            let label = Label {
                size: bytes.len() as u64,
                used_at: (!pinned).then(|| turn.now()),
            };
            if let Some(Label { used_at, .. }) = turn.record(Table::Blob, b"").await? {
                if used_at.is_some_and(|at| pinned || at + FRESH < turn.now()) {
                    relabel(&mut turn, used_at, &label);
                }
                if is_code(blob) {
                    extend_if_provisional(&mut turn).await?;
                }
                rewrite_damaged_chunks(&mut turn, &bytes).await?;
                return turn.commit().await;
            }
            let is_whole = write_next_chunk(&mut turn, &bytes, &label).await?;
            turn.commit().await?;
            if is_whole {
                return Ok(());
            }
        }
    }

    async fn renew(&self, blob: &CellId) -> Result<()> {
        let mut turn = self.0.turn(blob).await?;
        if turn.get(Table::Blob, b"").await?.is_none() {
            return Err(not_uploaded());
        }
        extend_if_provisional(&mut turn).await?;
        turn.commit().await
    }

    /// Keeps a provisional blob for good, or removes it. With `due_by`, only if its time is up by then.
    async fn settle(&self, blob: &CellId, due_by: Option<Timestamp>) -> Result<()> {
        let mut turn = self.0.turn(blob).await?;
        let Some(due) = turn.due(&Work::Retention).await? else {
            return turn.commit().await;
        };
        if due_by.is_some_and(|due_by| due > due_by) {
            return turn.commit().await;
        }
        let label: Option<Label> = turn.record(Table::Blob, b"").await?;
        let app = self.0.view(&versions::cell(blob.app())).await?;
        let refers_to_it = |release: &versions::Release| {
            release
                .components
                .values()
                .any(|digest| digest == blob.name())
        };
        if label.is_some() && versions::any_release(&app, refers_to_it).await? {
            turn.set_due(&Work::Retention, None).await?;
        } else {
            list(&mut turn, label.and_then(|label| label.used_at), None);
            turn.erase().await?;
        }
        turn.commit().await
    }

    async fn review(&self, blob: &CellId, used_at: Timestamp, in_use: bool) -> Result<()> {
        let mut turn = self.0.turn(blob).await?;
        match turn
            .record::<Label>(Table::Blob, b"")
            .await?
            .filter(|label| label.used_at == Some(used_at))
        {
            Some(label) if in_use => {
                let label = Label {
                    used_at: Some(turn.now()),
                    ..label
                };
                relabel(&mut turn, Some(used_at), &label);
            }
            Some(_) => {
                list(&mut turn, Some(used_at), None);
                turn.erase().await?;
            }
            None => {}
        }
        turn.commit().await
    }
}

impl Behaviour for Blobs {
    fn on_due(self: Arc<Self>, blob: CellId, _work: Work) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move { self.settle(&blob, Some(self.0.clock.now())).await })
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![
            Route::new::<Put, _>(&self),
            Route::new::<Review, _>(&self),
            Route::new::<Renew, _>(&self),
            Route::new::<Settle, _>(&self),
        ]
    }
}
