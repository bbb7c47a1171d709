//! JSON in a log: in place if it is small, and otherwise by reference.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::event::Event;
use crate::Result;
use crate::base::text;
use crate::blobs::{self, Shelf};
use crate::cell::{Cells, Turn};
use crate::store::keys::{self, Index};
use crate::store::record;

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
            digest: blobs::put(cells, app, Shelf::Artifacts, content).await?,
            size,
        })
    }

    pub(crate) async fn text(&self, cells: &Cells, app: &str) -> Result<String> {
        let content = blobs::get(cells, app, Shelf::Artifacts, &self.digest).await?;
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

/// Notes that the turn's run refers to the artifact of an entry, if that has one; with `None`, that it no longer does.
pub fn refer(turn: &mut Turn, event: &Event, entry: Option<&()>) {
    let artifact = match event {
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
    };
    if let Some(Artifact { digest, .. }) = artifact {
        turn.set_index(
            Index::References,
            &keys::names(&[turn.id().app(), digest, turn.id().name()]),
            entry,
        );
    }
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
            refer(turn, &cursor.take()?.event()?, None);
        }
    }
}
