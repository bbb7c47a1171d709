//! A flow's nodes as people see them. Their rows follow from the log, and each checkpoint writes
//! those that have changed.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::cell::CellId;
use crate::manifest::Action;
use crate::run::{Child, Head, Runs, cell};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Result, Timestamp, Usd};

/// How many runs are read to add up the cost of one node.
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

/// The cost of a run, its descendants and the runs that they continued as, in nanodollars.
async fn tree_cost(runs: &Runs, app: &str, root: String) -> Result<u64> {
    let mut tree = vec![root];
    let mut cost = 0_u64;
    for index in 0..MAX_DESCENDANTS {
        let Some(id) = tree.get(index) else {
            break;
        };
        let view = runs.cells.view(&cell(app, id)?).await?;
        if let Some(Head { state, .. }) = Head::read(&view).await? {
            cost = cost.saturating_add(state.usage.cost_nanousd);
            tree.extend(state.outcome.and_then(|outcome| outcome.continued_as));
        }
        let scan = Scan::all().limit(MAX_DESCENDANTS);
        for (id, child) in view.scan(Table::Children, scan).await? {
            if record::decode::<Child>(&child)?.owned {
                tree.push(String::from_utf8_lossy(&id).into());
            }
        }
    }
    Ok(cost)
}

/// The nodes of a flow's run, each after those that it depends on.
pub async fn nodes(runs: &Runs, run: &CellId) -> Result<Vec<NodeInfo>> {
    let state = runs.queries().head(run).await?.state;
    let view = runs.cells.view(run).await?;
    let deployment = runs.apps.version(run.app(), state.spec.version).await?;
    let class = deployment.class(&state.spec.class)?;
    let Some(graph) = deployment.flow(class, &state.spec.handler) else {
        let message = format!("run {} is no flow; read its log instead", run.name());
        return Err(ErrorKind::NotFound.error(message));
    };
    let mut nodes = Vec::new();
    for node in &graph.nodes {
        let stored = view.json(Table::Nodes, node.name.as_bytes()).await?;
        let mut row: NodeInfo = stored.unwrap_or_default();
        row.state = match (row.state, &node.action) {
            (NodeState::Running, _) if state.outcome.is_some() => NodeState::Abandoned,
            (NodeState::Running, Action::Gate { .. }) => NodeState::Waiting,
            (state, _) => state,
        };
        if let Some(child) = row.run.clone() {
            let child_cost = tree_cost(runs, run.app(), child).await?;
            row.cost_usd = Usd::from_nanos(row.cost_usd.nanos().saturating_add(child_cost));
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
