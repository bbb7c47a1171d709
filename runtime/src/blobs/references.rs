//! The index of which runs refer to which artifacts.
//!
//! A small artifact has no blob. Each reference to it holds a copy of its content, which is written
//! with the run's own turn and goes when the run does.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{CellId, Cells, Turn, View};
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::store::record::{self, Record};

/// The size up to which an artifact is kept in its references.
pub const MAX_INLINE_BYTES: u64 = 512;

#[derive(Serialize, Deserialize)]
struct Reference {
    /// `None` if a blob has the content.
    content: Option<String>,
}

impl Record for Reference {
    const VERSION: u8 = 2;

    /// Version 1 is empty.
    fn upgrade(_: u8, _: &[u8]) -> Result<Self> {
        Ok(Self { content: None })
    }
}

fn key(run: &CellId, digest: &str) -> Vec<u8> {
    keys::names(&[run.app(), digest, run.name()])
}

/// Records that the turn's run refers to an artifact. `content` is that of a small one.
pub fn add(run: &mut Turn, digest: &str, content: Option<String>) {
    run.set_index(
        Index::References,
        &key(run.id(), digest),
        Some(&Reference { content }),
    );
}

pub fn remove(run: &mut Turn, digest: &str) {
    run.set_index::<Reference>(Index::References, &key(run.id(), digest), None);
}

/// The content of a small artifact, if this run's reference holds it.
pub async fn content_in(run: &View, digest: &str) -> Result<Option<String>> {
    let reference: Option<Reference> = run
        .indexed(Index::References, &key(run.id(), digest))
        .await?;
    Ok(reference.and_then(|reference| reference.content))
}

/// The content of a small artifact, from any run's reference. It looks in every shard.
pub(super) async fn content(cells: &Cells, app: &str, digest: &str) -> Result<Option<String>> {
    let any = Scan::prefix(&keys::names(&[app, digest])).limit(1);
    match cells.index(Index::References, any).await?.first() {
        Some((_, value)) => Ok(record::decode::<Reference>(value)?.content),
        None => Ok(None),
    }
}
