//! Projections: their rows, and whether those match the ledger.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::last_seq;
use crate::actor::Actors;
use crate::app::{Class, ProjectionInfo};
use crate::base::text;
use crate::cell::{CellId, Turn, View};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan};
use crate::{Error, ErrorKind, Page, Paging, Result};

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
pub struct Built {
    pub by: ProjectionInfo,
    pub through: u64,
    pub phase: Phase,
}

impl Record for Built {}

#[derive(PartialEq, Serialize, Deserialize)]
pub enum Phase {
    Live,
    Clearing,
    Folding,
    Failed(Error),
}

/// What one fact does to one projection.
pub struct Change {
    pub kind: String,
    pub built: Built,
    /// An identity and its new state.
    pub row: Option<(String, String)>,
}

pub fn row_key(kind: &str, identity: &str) -> Vec<u8> {
    [&keys::names(&[kind]), identity.as_bytes()].concat()
}

impl Change {
    pub fn bytes(&self) -> usize {
        self.row
            .as_ref()
            .map_or(0, |(identity, state)| identity.len() + state.len())
    }

    pub fn write(self, turn: &mut Turn) {
        turn.put_record(Table::Projections, self.kind.as_bytes(), &self.built);
        if let Some((identity, state)) = self.row {
            turn.put(
                Table::ProjectionRows,
                &row_key(&self.kind, &identity),
                state.into(),
            );
        }
    }
}

impl Built {
    pub async fn read(view: &View, kind: &str, declared: &ProjectionInfo) -> Result<Self> {
        let fresh = || Self {
            by: declared.clone(),
            through: 0,
            phase: Phase::Live,
        };
        Ok(view
            .record(Table::Projections, kind.as_bytes())
            .await?
            .unwrap_or_else(fresh))
    }

    /// It follows from the ledger, so it is right whatever was deployed, or rolled back, meanwhile.
    pub async fn status(&self, view: &View, declared: &ProjectionInfo) -> Result<ProjectionStatus> {
        match self.phase {
            _ if self.by != *declared => return Ok(ProjectionStatus::NeedsRebuild),
            Phase::Clearing | Phase::Folding => return Ok(ProjectionStatus::Rebuilding),
            Phase::Failed(_) => return Ok(ProjectionStatus::Failed),
            Phase::Live => {}
        }
        for kind in &declared.reads {
            if last_seq(view, kind).await? > self.through {
                return Ok(ProjectionStatus::NeedsRebuild);
            }
        }
        Ok(ProjectionStatus::Ready)
    }
}

pub async fn state(view: &View, class: &Class, kind: &str) -> Result<ProjectionState> {
    let declared = class.find(&class.info.projections, "projection", kind)?;
    let built = Built::read(view, kind, declared).await?;
    let last_seq = last_seq(view, "").await?;
    let status = built.status(view, declared).await?;
    Ok(ProjectionState {
        kind: kind.into(),
        version: declared.version,
        built_version: built.by.version,
        status,
        through: if status == ProjectionStatus::Ready {
            last_seq
        } else {
            built.through
        },
        last_seq,
        error: if let Phase::Failed(error) = built.phase {
            Some(error)
        } else {
            None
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
    let actor = view.id();
    let rebuild = || {
        format!(
            "run `torpor projections rebuild {}/{actor} {kind}`",
            actor.app()
        )
    };
    let fault = match (state.status, state.error) {
        (ProjectionStatus::Ready, _) => {
            return Ok(rows
                .into_iter()
                .map(|(key, state)| (key.slice(prefix.len()..), state))
                .collect());
        }
        (ProjectionStatus::Rebuilding, _) => {
            format!(
                "is being rebuilt, and is at fact {} of {}; try again",
                state.through, state.last_seq
            )
        }
        (ProjectionStatus::Failed, Some(error)) => {
            format!("could not be rebuilt ({error}); fix it and {}", rebuild())
        }
        _ => format!(
            "has not been built by version {}; {}",
            state.version,
            rebuild()
        ),
    };
    Err(ErrorKind::NeedsRebuild.error(format!("the projection `{kind}` of {actor} {fault}")))
}

pub async fn row(
    view: &View,
    class: &Class,
    kind: &str,
    identity: &str,
) -> Result<Option<ProjectionRow>> {
    let only = Scan::prefix(identity.as_bytes()).before(&keys::names(&[identity]));
    Ok(rows(view, class, kind, only)
        .await?
        .pop()
        .map(ProjectionRow::of))
}

impl ProjectionRow {
    pub(super) fn of((identity, state): Row) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self {
            identity: text(&identity),
            state: text::raw_json(text(&state)),
        }
    }
}

/// Each reads in a turn: a status is drawn from several rows, which a commit could change in between.
impl Actors {
    pub async fn projections(&self, actor: &CellId) -> Result<Vec<ProjectionState>> {
        let turn = self.cells.turn(actor).await?;
        let class = self.class_of(actor)?;
        let mut states = Vec::new();
        for kind in class.info.projections.keys() {
            states.push(state(&turn, &class, kind).await?);
        }
        turn.commit().await.map(|()| states)
    }

    pub async fn projection(&self, actor: &CellId, kind: &str) -> Result<ProjectionState> {
        let turn = self.cells.turn(actor).await?;
        let state = state(&turn, &*self.class_of(actor)?, kind).await;
        turn.commit().await.and(state)
    }

    pub async fn projection_row(
        &self,
        actor: &CellId,
        kind: &str,
        identity: &str,
    ) -> Result<Option<ProjectionRow>> {
        let turn = self.cells.turn(actor).await?;
        let row = row(&turn, &*self.class_of(actor)?, kind, identity).await;
        turn.commit().await.and(row)
    }

    pub async fn projection_rows(
        &self,
        actor: &CellId,
        kind: &str,
        paging: &Paging,
    ) -> Result<Page<ProjectionRow>> {
        let turn = self.cells.turn(actor).await?;
        let rows = rows(
            &turn,
            &*self.class_of(actor)?,
            kind,
            paging.narrow(Scan::all())?,
        )
        .await;
        paging.page(turn.commit().await.and(rows)?, |row| {
            Ok(ProjectionRow::of(row))
        })
    }
}
