//! A flow's nodes as people see them. The rows follow from the log, and are written at each checkpoint.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::plan::{Move, NodeProgress};
use crate::cell::CellId;
use crate::manifest::Action;
use crate::run::{Child, Head, Runs, cell};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Result, Timestamp, Usd};

/// The descendants of one node whose costs are added up.
const MAX_DESCENDANTS: usize = 1000;

/// How far a node has come.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum NodeState {
    /// It has not begun.
    #[default]
    Pending,
    /// Its work is under way.
    Running,
    /// It is a gate that waits for a decision.
    Waiting,
    /// It has its result.
    Completed,
    /// It is a gate whose fallback was taken.
    Rejected,
    /// Its branch was not taken.
    Skipped,
    /// It failed.
    Failed,
    /// The run ended first.
    Abandoned,
}

/// One node of a flow, in one run.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct NodeInfo {
    /// Its name.
    pub name: String,
    /// `step`, `agent`, `tool`, `call`, `flow`, `condition`, `gate` or `output`.
    pub kind: String,
    /// The nodes that it depends on.
    pub after: Vec<String>,
    /// How far it has come.
    pub state: NodeState,
    /// The number of the `checkpoint` effect that was recorded before it, with its input.
    pub checkpoint: Option<u64>,
    /// When it began.
    pub started_at: Option<Timestamp>,
    /// When it ended.
    pub ended_at: Option<Timestamp>,
    /// What it has cost, with its child and that one's descendants.
    pub cost_usd: Usd,
    /// The child that an agent or a flow node started.
    pub run: Option<String>,
    /// Why it failed.
    pub error: Option<Error>,
}

/// What the driver keeps of a node besides its standing.
#[derive(Clone, Default)]
pub struct Trail {
    pub key: Option<String>,
    checkpoint: Option<u64>,
    pub started_at: Option<Timestamp>,
    pub ended_at: Option<Timestamp>,
    pub price: Usd,
    pub child: Option<String>,
    pub is_saved: bool,
}

impl Trail {
    pub fn follow(
        trails: &mut BTreeMap<String, Self>,
        made: &Move,
        at: Timestamp,
        checkpoint: u64,
    ) {
        let begun = Self {
            checkpoint: Some(checkpoint),
            started_at: Some(at),
            ..Self::default()
        };
        match made {
            Move::Reset(node) | Move::Skip(node) => trails.insert(node.clone(), Self::default()),
            Move::Begin { node, .. } => trails.insert(node.clone(), begun),
            Move::Complete { node, .. } | Move::Fail { node, .. } => trails.insert(
                node.clone(),
                Self {
                    ended_at: Some(at),
                    ..begun
                },
            ),
            Move::End { .. } => None,
        };
    }

    /// Without what the graph says of it.
    pub fn row(&self, standing: Option<&NodeProgress>) -> NodeInfo {
        let (state, error) = match standing {
            None => (NodeState::Pending, None),
            Some(NodeProgress::Begun) => (NodeState::Running, None),
            Some(NodeProgress::Completed(_)) => (NodeState::Completed, None),
            Some(NodeProgress::Rejected(_)) => (NodeState::Rejected, None),
            Some(NodeProgress::Skipped) => (NodeState::Skipped, None),
            Some(NodeProgress::Failed(error)) => (NodeState::Failed, Some(error.clone())),
        };
        let Self {
            checkpoint,
            started_at,
            ended_at,
            price,
            child,
            ..
        } = self.clone();
        NodeInfo {
            state,
            checkpoint,
            started_at,
            ended_at,
            cost_usd: price,
            run: child,
            error,
            ..NodeInfo::default()
        }
    }
}

async fn tree_cost(runs: &Runs, app: &str, root: String) -> Result<u64> {
    let mut tree = vec![root];
    let mut next = 0;
    let mut cost = 0_u64;
    while let Some(id) = tree.get(next).filter(|_| next < MAX_DESCENDANTS) {
        let view = runs.cells.view(&cell(app, id)?).await?;
        if let Some(Head { state, .. }) = Head::read(&view).await? {
            cost = cost.saturating_add(state.usage.cost_nanousd);
            tree.extend(state.outcome.and_then(|outcome| outcome.continued_as));
        }
        for (id, child) in view
            .scan(Table::Children, Scan::all().limit(MAX_DESCENDANTS))
            .await?
        {
            tree.extend(
                record::decode::<Child>(&child)?
                    .owned
                    .then(|| String::from_utf8_lossy(&id).into()),
            );
        }
        next += 1;
    }
    Ok(cost)
}

/// Each after those that it depends on.
pub async fn nodes(runs: &Runs, run: &CellId) -> Result<Vec<NodeInfo>> {
    let state = runs.queries().head(run).await?.state;
    let view = runs.cells.view(run).await?;
    let deployment = runs.apps.version(run.app(), state.spec.version).await?;
    let graph = deployment.flow(deployment.class(&state.spec.class)?, &state.spec.handler);
    let graph = graph.ok_or_else(|| {
        ErrorKind::NotFound.error(format!(
            "run {} is no flow; read its log instead",
            run.name()
        ))
    })?;
    let mut nodes = Vec::new();
    for node in &graph.nodes {
        let mut row: NodeInfo = view
            .json(Table::Nodes, node.name.as_bytes())
            .await?
            .unwrap_or_default();
        row.state = match (row.state, &node.action) {
            (NodeState::Running, _) if state.outcome.is_some() => NodeState::Abandoned,
            (NodeState::Running, Action::Gate { .. }) => NodeState::Waiting,
            (state, _) => state,
        };
        if let Some(child) = row.run.clone() {
            row.cost_usd = Usd::from_nanos(
                row.cost_usd
                    .nanos()
                    .saturating_add(tree_cost(runs, run.app(), child).await?),
            );
        }
        nodes.push(NodeInfo {
            name: node.name.clone(),
            kind: node.kind.into(),
            after: node.needs.keys().cloned().collect(),
            ..row
        });
    }
    Ok(nodes)
}
