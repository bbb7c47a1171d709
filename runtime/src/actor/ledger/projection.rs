//! Projections: their rows, and whether those match the ledger.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::facts::{last_seq, last_seq_of_kind};
use crate::app::Class;
use crate::base::text;
use crate::cell::{CellId, Turn, View};
use crate::manifest::ProjectionInfo;
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan};
use crate::{Error, ErrorKind, Result};

/// Whether a projection can be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ProjectionStatus {
    /// Its rows are the fold of the whole ledger.
    Ready,
    /// Its rows were made by another version, or miss facts.
    NeedsRebuild,
    /// It is being rebuilt.
    Rebuilding,
    /// Its reducer failed during a rebuild.
    Failed,
}

/// One projection of one actor.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ProjectionState {
    /// Its kind.
    pub kind: String,
    /// The version that is deployed.
    pub version: u32,
    /// The version that made its rows.
    pub built_version: u32,
    /// Whether it can be read.
    pub status: ProjectionStatus,
    /// The number of the last fact that it has been through.
    pub through: u64,
    /// The number of the ledger's last fact.
    pub last_seq: u64,
    /// Why its rebuild failed.
    pub error: Option<Error>,
}

/// One row of a projection.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ProjectionRow {
    /// What the row is about.
    pub identity: String,
    /// What the facts about that have been folded to, as JSON.
    pub state: Box<RawValue>,
}

/// What has been folded into a projection.
#[derive(Serialize, Deserialize)]
pub struct Progress {
    /// The declaration of the projection whose reducer made the rows.
    pub built_by: ProjectionInfo,
    /// The number of the last fact that has been folded.
    pub through: u64,
    pub phase: Phase,
}

impl Record for Progress {}

#[derive(PartialEq, Serialize, Deserialize)]
pub enum Phase {
    /// Facts are folded as they are appended.
    Live,
    /// A rebuild is deleting the old rows.
    Clearing,
    /// A rebuild is folding the ledger from its start.
    Folding,
    /// A rebuild has failed.
    Failed(Error),
}

/// The new state of one row.
#[derive(PartialEq)]
pub struct RowUpdate {
    pub identity: String,
    pub state: String,
}

/// What one fact does to one projection.
pub struct Change {
    pub kind: String,
    pub progress: Progress,
    /// `None` if the reducer skipped the fact.
    pub row: Option<RowUpdate>,
}

pub fn row_key(kind: &str, identity: &str) -> Vec<u8> {
    [&keys::names(&[kind]), identity.as_bytes()].concat()
}

impl Phase {
    pub fn is_rebuilding(&self) -> bool {
        matches!(self, Self::Clearing | Self::Folding)
    }
}

impl RowUpdate {
    pub fn write(self, turn: &mut Turn, kind: &str) {
        let key = row_key(kind, &self.identity);
        turn.put(Table::ProjectionRows, &key, self.state.into());
    }
}

impl Change {
    pub fn bytes(&self) -> usize {
        match &self.row {
            Some(row) => row.identity.len() + row.state.len(),
            None => 0,
        }
    }

    pub fn write(self, turn: &mut Turn) {
        turn.put_record(Table::Projections, self.kind.as_bytes(), &self.progress);
        if let Some(row) = self.row {
            row.write(turn, &self.kind);
        }
    }
}

impl Progress {
    pub async fn read(view: &View, kind: &str, declared: &ProjectionInfo) -> Result<Self> {
        let fresh = || Self {
            built_by: declared.clone(),
            through: 0,
            phase: Phase::Live,
        };
        Ok(view
            .record(Table::Projections, kind.as_bytes())
            .await?
            .unwrap_or_else(fresh))
    }

    /// The status is derived from the ledger and never stored, so it is right whatever has been
    /// deployed or rolled back meanwhile.
    pub async fn status(&self, view: &View, declared: &ProjectionInfo) -> Result<ProjectionStatus> {
        if self.built_by != *declared {
            return Ok(ProjectionStatus::NeedsRebuild);
        }
        match self.phase {
            Phase::Clearing | Phase::Folding => return Ok(ProjectionStatus::Rebuilding),
            Phase::Failed(_) => return Ok(ProjectionStatus::Failed),
            Phase::Live => {}
        }
        for kind in &declared.reads {
            if last_seq_of_kind(view, kind).await? > self.through {
                return Ok(ProjectionStatus::NeedsRebuild);
            }
        }
        Ok(ProjectionStatus::Ready)
    }
}

pub async fn state(view: &View, class: &Class, kind: &str) -> Result<ProjectionState> {
    let declared = class.find(&class.info.projections, "projection", kind)?;
    let progress = Progress::read(view, kind, declared).await?;
    let last_seq = last_seq(view).await?;
    let status = progress.status(view, declared).await?;
    Ok(ProjectionState {
        kind: kind.into(),
        version: declared.version,
        built_version: progress.built_by.version,
        status,
        through: if status == ProjectionStatus::Ready {
            last_seq
        } else {
            progress.through
        },
        last_seq,
        error: match progress.phase {
            Phase::Failed(error) => Some(error),
            _ => None,
        },
    })
}

/// The rows of a projection that is ready, keyed by identity.
pub async fn rows(view: &View, class: &Class, kind: &str, scan: Scan) -> Result<Vec<Row>> {
    let prefix = row_key(kind, "");
    let rows = view
        .scan(Table::ProjectionRows, scan.under(&prefix))
        .await?;
    let state = state(view, class, kind).await?;
    if state.status != ProjectionStatus::Ready {
        return Err(not_ready(view.id(), &state));
    }
    let without_prefix = |(key, value): Row| (key.slice(prefix.len()..), value);
    Ok(rows.into_iter().map(without_prefix).collect())
}

fn not_ready(actor: &CellId, state: &ProjectionState) -> Error {
    let app = actor.app();
    let kind = &state.kind;
    let remedy = format!("run `torpor projections rebuild {app}/{actor} {kind}`");
    let problem = match (state.status, &state.error) {
        (ProjectionStatus::Rebuilding, _) => format!(
            "is being rebuilt, and is at fact {} of {}; try again",
            state.through, state.last_seq
        ),
        (ProjectionStatus::Failed, Some(error)) => {
            format!("could not be rebuilt ({error}); fix it and {remedy}")
        }
        _ => format!("has not been built by version {}; {remedy}", state.version),
    };
    ErrorKind::NeedsRebuild.error(format!("the projection `{kind}` of {actor} {problem}"))
}

/// One row of a projection that is ready.
pub async fn row(
    view: &View,
    class: &Class,
    kind: &str,
    identity: &str,
) -> Result<Option<ProjectionRow>> {
    let only = Scan::prefix(identity.as_bytes()).before(&keys::names(&[identity]));
    let row = rows(view, class, kind, only).await?.pop();
    Ok(row.map(ProjectionRow::decode))
}

impl ProjectionRow {
    pub(super) fn decode((identity, state): Row) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            identity: text(&identity),
            state: text::raw_json(text(&state)),
        }
    }
}
