//! Blobs: an app's components and artifacts, each stored in a cell named by its SHA-256.
//!
//! A blob is *provisional* while it is being written, and a component also until a version refers
//! to it. A provisional blob has due work that removes it. So a crash, a refused deployment or a
//! client that disconnects leaves nothing behind for good.

mod cleanup;
mod erasure;
pub mod references;
mod rows;
mod write;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use sha2::{Digest, Sha256};

pub use self::cleanup::{Blobs, renew_component, review};
pub use self::erasure::{condemn, remove_condemned};
use self::write::Put;
use crate::cell::{CellId, Cells, Kind};
use crate::store::keys::{self, Index};
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Result};

/// Storing a blob again updates its time of last use, unless that is more recent than this.
pub const FRESH: Duration = Duration::from_secs(60);

/// Code is kept apart from artifacts, so that permission to read artifacts does not reach it.
#[derive(Clone, Copy, PartialEq)]
pub enum BlobKind {
    Code,
    /// Artifacts that the logs of runs, or stored conversations, refer to.
    Artifacts,
    /// Artifacts that a guest or a caller stored. The host cannot see what refers to them, so it
    /// keeps them, until each actor that has stored one is erased.
    Pinned,
}

/// The SHA-256 of `bytes`, in hex.
pub fn digest(bytes: &[u8]) -> String {
    hex::encode(Sha256::digest(bytes))
}

fn is_digest(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

fn cell(app: &str, kind: BlobKind, digest: &str) -> CellId {
    let class = match kind {
        BlobKind::Code => "code",
        BlobKind::Artifacts | BlobKind::Pinned => "artifact",
    };
    CellId::new(Kind::Blob, app, class, digest)
}

pub fn is_code(blob: &CellId) -> bool {
    blob.class() == "code"
}

/// Durably stores `bytes`, unless they are there already, and returns their digest.
pub async fn put(cells: &Arc<Cells>, app: &str, kind: BlobKind, bytes: Bytes) -> Result<String> {
    let digest = digest(&bytes);
    let request = Put {
        bytes,
        pinned: kind == BlobKind::Pinned,
        holder: None,
    };
    cells.ask(cells, &cell(app, kind, &digest), request).await?;
    Ok(digest)
}

/// As [`put`], for an artifact that an actor pins.
pub async fn pin_for(cells: &Arc<Cells>, actor: &CellId, bytes: Bytes) -> Result<String> {
    let digest = digest(&bytes);
    let request = Put {
        bytes,
        pinned: true,
        holder: Some(actor.clone()),
    };
    let blob = cell(actor.app(), BlobKind::Pinned, &digest);
    cells.ask(cells, &blob, request).await?;
    Ok(digest)
}

/// Whether a run's log or a stored conversation names the artifact.
pub async fn is_referenced(cells: &Cells, app: &str, digest: &str) -> Result<bool> {
    for index in [Index::References, Index::ConversationFiles] {
        let first = Scan::prefix(&keys::names(&[app, digest])).limit(1);
        if !cells.index(index, first).await?.is_empty() {
            return Ok(true);
        }
    }
    Ok(false)
}

/// The content whose digest is `wanted`, if it is stored whole.
pub async fn get(cells: &Cells, app: &str, kind: BlobKind, wanted: &str) -> Result<Option<Bytes>> {
    if !is_digest(wanted) {
        return Ok(None);
    }
    let view = cells.view(&cell(app, kind, wanted)).await?;
    let Some(header) = rows::header(&view).await? else {
        if kind == BlobKind::Code {
            return Ok(None);
        }
        let inline = references::content(cells, app, wanted).await?;
        return Ok(inline.map(Bytes::from));
    };
    let bytes = rows::content(&view, &header).await?;
    if digest(&bytes) != wanted {
        return Err(record::damaged(format_args!(
            "the content stored as {wanted} has another digest"
        )));
    }
    Ok(Some(bytes.into()))
}

/// Whether a guest or a caller has stored this artifact.
pub async fn is_pinned(cells: &Cells, app: &str, digest: &str) -> Result<bool> {
    if !is_digest(digest) {
        return Ok(false);
    }
    let view = cells.view(&cell(app, BlobKind::Pinned, digest)).await?;
    let header = rows::header(&view).await?;
    Ok(header.is_some_and(|header| header.used_at.is_none()))
}

/// The error for a component that a deployment names, but that is not stored.
pub fn not_uploaded() -> Error {
    ErrorKind::InvalidComponent.error(
        "it was not uploaded, or went with a deployment that was refused; \
         send it with the manifest",
    )
}
