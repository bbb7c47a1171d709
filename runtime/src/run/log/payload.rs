//! JSON in a log: in place if it is small, and otherwise by reference.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::event::Event;
use crate::Result;
use crate::base::text;
use crate::blobs::references;
use crate::blobs::{self, BlobKind};
use crate::cell::View;
use crate::cell::{Cells, Turn};
use crate::store::record;
use futures_util::FutureExt;

const MAX_INLINE_BYTES: usize = 16 << 10;

/// A reference to content in an app's artifact store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Artifact {
    /// The content's SHA-256, in hex.
    pub digest: String,
    /// Its size in bytes.
    pub size: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Payload {
    Value(Box<RawValue>),
    Artifact(Artifact),
}

impl Artifact {
    /// The content is durable when this returns, so no entry can refer to what a crash lost.
    pub(crate) async fn store(
        cells: &Arc<Cells>,
        app: &str,
        content: impl Into<bytes::Bytes>,
    ) -> Result<Self> {
        let content = content.into();
        let size = content.len() as u64;
        Ok(Self {
            digest: blobs::put(cells, app, BlobKind::Artifacts, content).await?,
            size,
        })
    }

    /// Describes `content` without storing it.
    pub(crate) fn of(content: &str) -> Self {
        Self {
            digest: blobs::digest(content.as_bytes()),
            size: content.len() as u64,
        }
    }

    /// Whether it is kept in the [references] to it, and not in a blob.
    pub(crate) fn is_small(&self) -> bool {
        self.size <= references::MAX_INLINE_BYTES
    }

    /// As [`Artifact::text`], but quicker for a small artifact to which `run` refers.
    pub(crate) async fn text_via(&self, cells: &Cells, run: &View) -> Result<String> {
        if self.is_small()
            && let Some(content) = references::content_in(run, &self.digest).await?
        {
            return Ok(content);
        }
        self.text(cells, run.id().app()).boxed().await
    }

    pub(crate) async fn text(&self, cells: &Cells, app: &str) -> Result<String> {
        let content = blobs::get(cells, app, BlobKind::Artifacts, &self.digest).await?;
        let text = content.and_then(|content| String::from_utf8(content.into()).ok());
        text.ok_or_else(|| record::damaged(format_args!("the artifact {} is missing", self.digest)))
    }
}

impl Payload {
    /// The JSON must have been checked.
    pub async fn store(cells: &Arc<Cells>, app: &str, json: String) -> Result<Self> {
        if json.len() <= MAX_INLINE_BYTES {
            return Ok(Self::Value(text::raw_json(json)));
        }
        Artifact::store(cells, app, json).await.map(Self::Artifact)
    }

    pub async fn text(&self, cells: &Cells, app: &str) -> Result<String> {
        match self {
            Self::Value(json) => Ok(json.get().into()),
            Self::Artifact(artifact) => artifact.text(cells, app).await,
        }
    }
}

/// The artifact that an entry refers to.
fn artifact_of(event: &Event) -> Option<&Artifact> {
    match event {
        Event::Started {
            input: Payload::Artifact(artifact),
            ..
        }
        | Event::EffectCompleted {
            output: Payload::Artifact(artifact),
            ..
        }
        | Event::Signal {
            payload: Payload::Artifact(artifact),
            ..
        }
        | Event::Note {
            payload: Payload::Artifact(artifact),
            ..
        }
        | Event::ApprovalRequested {
            subject: Payload::Artifact(artifact),
            ..
        } => Some(artifact),
        Event::Ended(outcome) | Event::ChildEnded { outcome, .. } => outcome.output.as_ref(),
        _ => None,
    }
}

/// Records that the turn's run refers to the artifact of an entry, if that has one.
pub async fn refer(cells: &Cells, turn: &mut Turn, event: &Event) -> Result<()> {
    let Some(artifact) = artifact_of(event) else {
        return Ok(());
    };
    if !artifact.is_small() {
        references::add(turn, &artifact.digest, None);
    } else if references::content_in(turn, &artifact.digest)
        .await?
        .is_none()
    {
        let content = match event {
            Event::ChildEnded { run, .. } => {
                let child = cells.view(&crate::run::cell(turn.id().app(), run)?).await?;
                artifact.text_via(cells, &child).await?
            }
            _ => artifact.text(cells, turn.id().app()).await?,
        };
        references::add(turn, &artifact.digest, Some(content));
    }
    Ok(())
}

/// Takes back all references of the turn's run.
pub async fn forget_references(turn: &mut Turn) -> Result<()> {
    let mut cursor = super::Cursor::default();
    loop {
        cursor.read_page(turn).await?;
        if cursor.needs_page() {
            return Ok(());
        }
        while !cursor.needs_page() {
            if let Some(artifact) = artifact_of(&cursor.take()?.event()?) {
                references::remove(turn, &artifact.digest);
            }
        }
    }
}
