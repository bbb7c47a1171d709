//! What the executor knows of a flow's nodes. A replay rebuilds all of it from the log.

use std::collections::BTreeMap;

use super::plan::{FlowProgress, NodeProgress, Transition};
use super::view::{NodeInfo, NodeState};
use crate::run::OpenEffect;
use crate::{Timestamp, Usd};

#[derive(Clone, Default)]
pub struct Nodes {
    progress: FlowProgress,
    details: BTreeMap<String, NodeDetails>,
}

/// What is known of a node besides its progress.
#[derive(Clone, Default)]
pub struct NodeDetails {
    /// The idempotency key of its call.
    pub key: Option<String>,
    /// The number of the checkpoint that began it.
    checkpoint: Option<u64>,
    started_at: Option<Timestamp>,
    ended_at: Option<Timestamp>,
    pub price: Usd,
    /// The id of the run that it started.
    pub child: Option<String>,
    /// Whether the node's stored row is up to date.
    is_saved: bool,
}

impl Nodes {
    pub fn progress(&self) -> &FlowProgress {
        &self.progress
    }

    pub fn has_failed(&self, node: &str) -> bool {
        matches!(self.progress.get(node), Some(NodeProgress::Failed(_)))
    }

    pub fn key(&self, node: &str) -> Option<String> {
        self.details.get(node)?.key.clone()
    }

    pub fn started_at(&self, node: &str) -> Option<Timestamp> {
        self.details.get(node)?.started_at
    }

    /// The next checkpoint writes this node's row again.
    pub fn details_mut(&mut self, node: &str) -> &mut NodeDetails {
        let details = self.details.entry(node.into()).or_default();
        details.is_saved = false;
        details
    }

    /// Applies a transition of the checkpoint numbered `checkpoint`, which was recorded at `at`.
    pub fn apply(&mut self, transition: &Transition, at: Timestamp, checkpoint: u64) {
        transition.apply(&mut self.progress);
        let begun = NodeDetails {
            checkpoint: Some(checkpoint),
            started_at: Some(at),
            ..NodeDetails::default()
        };
        let (node, details) = match transition {
            Transition::Reset(node) | Transition::Skip(node) => (node, NodeDetails::default()),
            Transition::Begin { node, .. } => (node, begun),
            Transition::Complete { node, .. } | Transition::Fail { node, .. } => (
                node,
                NodeDetails {
                    ended_at: Some(at),
                    ..begun
                },
            ),
            Transition::End { .. } => return,
        };
        self.details.insert(node.clone(), details);
    }

    pub fn end(&mut self, node: &str, reached: NodeProgress, at: Timestamp) {
        self.progress.insert(node.into(), reached);
        self.details_mut(node).ended_at = Some(at);
    }

    /// Writes what people read of the nodes, as it will be once `transitions` have been applied.
    /// `checkpoint` is the effect that is about to record those.
    pub fn save_ahead(&mut self, checkpoint: &mut OpenEffect, transitions: &[Transition]) {
        let now = checkpoint.now();
        let mut ahead = self.clone();
        for transition in transitions {
            ahead.apply(transition, now, checkpoint.number());
            checkpoint.set_failed_node(match transition {
                Transition::End { failed } => failed.clone(),
                _ => None,
            });
        }
        let Self { progress, details } = ahead;
        let unsaved = details.into_iter().filter(|(_, details)| !details.is_saved);
        let rows = unsaved.map(|(node, details)| {
            let row = details.into_row(progress.get(&node));
            (node, row)
        });
        let is_completed = |reached: &&NodeProgress| matches!(reached, NodeProgress::Completed(_));
        let completed = progress.values().filter(is_completed).count();
        checkpoint.save_nodes(rows, completed as u64);
        for details in self.details.values_mut() {
            details.is_saved = true;
        }
    }
}

impl NodeDetails {
    /// The node's row, without what the graph says of the node.
    fn into_row(self, progress: Option<&NodeProgress>) -> NodeInfo {
        let state = match progress {
            None => NodeState::Pending,
            Some(NodeProgress::Begun) => NodeState::Running,
            Some(NodeProgress::Completed(_)) => NodeState::Completed,
            Some(NodeProgress::Rejected(_)) => NodeState::Rejected,
            Some(NodeProgress::Skipped) => NodeState::Skipped,
            Some(NodeProgress::Failed(_)) => NodeState::Failed,
        };
        NodeInfo {
            state,
            checkpoint: self.checkpoint,
            started_at: self.started_at,
            ended_at: self.ended_at,
            cost_usd: self.price,
            run: self.child,
            error: progress.and_then(NodeProgress::error).cloned(),
            ..NodeInfo::default()
        }
    }
}
