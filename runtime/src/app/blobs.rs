//! Bytes stored by their SHA-256, for one app.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::cell::{Behaviour, CellId, Cells, Kind, Turn};
use crate::store::keys::{self, Index, Table};
use crate::store::record::{self, Record};
use crate::{Result, Timestamp};

const CHUNK_BYTES: usize = 1 << 20;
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

#[derive(Serialize, Deserialize)]
enum Request {
    Put {
        bytes: Bytes,
        pinned: bool,
    },
    /// Removes it or, if it is in use, makes it young again; unless it has been stored since then.
    Review {
        used_at: Timestamp,
        in_use: bool,
    },
}

impl Record for Request {}

pub struct Blobs(pub Arc<Cells>);

fn cell(app: &str, shelf: Shelf, digest: &str) -> CellId {
    CellId::new(Kind::Blob, app, if shelf == Shelf::Code { "code" } else { "artifact" }, digest)
}

pub fn is_code(blob: &CellId) -> bool {
    blob.class() == "code"
}

/// Durably stores `bytes`, unless they are there already, and returns their digest.
pub async fn put(cells: &Arc<Cells>, app: &str, shelf: Shelf, bytes: Bytes) -> Result<String> {
    let digest = digest(&bytes);
    let request = Request::Put { bytes, pinned: shelf == Shelf::Pinned };
    cells.ask(&cell(app, shelf, &digest), record::encode(&request)).await.map(|()| digest)
}

pub async fn review(cells: &Arc<Cells>, blob: &CellId, used_at: Timestamp, in_use: bool) -> Result<()> {
    cells.ask(blob, record::encode(&Request::Review { used_at, in_use })).await
}

pub async fn get(cells: &Cells, app: &str, shelf: Shelf, wanted: &str) -> Result<Option<Bytes>> {
    if wanted.len() != 64 || !wanted.bytes().all(|byte| byte.is_ascii_hexdigit()) {
        return Ok(None);
    }
    let view = cells.view(&cell(app, shelf, wanted)).await?;
    let Some(Label { size, .. }) = view.record(Table::Blob, b"").await? else { return Ok(None) };
    let mut bytes = Vec::new();
    for number in 0..size.div_ceil(CHUNK_BYTES as u64) {
        bytes.extend_from_slice(&view.get(Table::Blob, &keys::numbered(b"", number)).await?.unwrap_or_default());
    }
    if digest(&bytes) != wanted {
        return Err(record::damaged(format_args!("the content stored as {wanted} has another digest")));
    }
    Ok(Some(bytes.into()))
}

fn list(turn: &mut Turn, used_at: Option<Timestamp>, entry: Option<&()>) {
    if let Some(at) = used_at {
        let key = [keys::names(&[turn.id().app()]), keys::timed(at, turn.id().as_bytes())].concat();
        turn.set_index(Index::Blobs, &key, entry);
    }
}

fn relabel(turn: &mut Turn, before: Option<Timestamp>, label: &Label) {
    list(turn, before, None);
    list(turn, label.used_at, Some(&()));
    turn.put_record(Table::Blob, b"", label);
}

impl Blobs {
    async fn put(&self, blob: &CellId, bytes: Bytes, pinned: bool) -> Result<()> {
        let (mut turn, mut chunks) = (self.0.turn(blob).await?, bytes.chunks(CHUNK_BYTES).enumerate());
        loop {
            let label = Label { size: bytes.len() as u64, used_at: (!pinned).then(|| turn.now()) };
            if let Some(Label { used_at, .. }) = turn.record(Table::Blob, b"").await? {
                if used_at.is_some_and(|at| pinned || at + FRESH < turn.now()) {
                    relabel(&mut turn, used_at, &label);
                }
                return turn.commit().await;
            }
            // A turn for each chunk keeps other commits moving. The label goes last, and marks the blob whole.
            if let Some((number, chunk)) = chunks.next() {
                turn.put(Table::Blob, &keys::numbered(b"", number as u64), Bytes::copy_from_slice(chunk));
            }
            if chunks.len() == 0 {
                relabel(&mut turn, None, &label);
                return turn.commit().await;
            }
            turn.commit().await?;
            turn = self.0.turn(blob).await?;
        }
    }

    async fn review(&self, blob: &CellId, used_at: Timestamp, in_use: bool) -> Result<()> {
        let mut turn = self.0.turn(blob).await?;
        match turn.record::<Label>(Table::Blob, b"").await?.filter(|label| label.used_at == Some(used_at)) {
            Some(label) if in_use => {
                let label = Label { used_at: Some(turn.now()), ..label };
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
    fn answer(self: Arc<Self>, blob: CellId, request: Bytes) -> BoxFuture<'static, Result<Bytes>> {
        Box::pin(async move {
            match record::decode(&request)? {
                Request::Put { bytes, pinned } => self.put(&blob, bytes, pinned).await?,
                Request::Review { used_at, in_use } => self.review(&blob, used_at, in_use).await?,
            }
            Ok(record::encode(&()))
        })
    }
}
