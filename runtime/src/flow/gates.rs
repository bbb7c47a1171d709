//! Keeping an approval from covering a subject that its reviewer never saw, when a flow goes on
//! under another version of its manifest.

use std::collections::BTreeSet;
use std::sync::Arc;

use serde_json::Value;

use super::plan::{self, FlowProgress, NodeProgress, Transition};
use crate::base::numbers;
use crate::manifest::{Action, Flow, Node};
use crate::{ErrorKind, Result};

/// The gate nodes that would now show a reviewer another subject than the log has.
#[derive(Default)]
pub struct ChangedGates(BTreeSet<String>);

impl ChangedGates {
    /// If `transition` begins a gate node, compares its recorded subject with the one that `graph`
    /// gives. That is needed only if the transition may have been made under another graph.
    pub async fn compare(
        &mut self,
        transition: &Transition,
        graph_may_differ: bool,
        graph: &Arc<Flow>,
        progress: &FlowProgress,
        input: &Arc<Value>,
    ) -> Result<()> {
        let Transition::Begin {
            node,
            input: recorded,
            ..
        } = transition
        else {
            return Ok(());
        };
        self.0.remove(node);
        if !graph_may_differ {
            return Ok(());
        }
        let is_this_gate =
            |gate: &Node| gate.name == *node && matches!(gate.action, Action::Gate { .. });
        let Some(index) = graph.nodes.iter().position(is_this_gate) else {
            return Ok(());
        };
        let recorded = match recorded {
            Some(given) => numbers::parse(given.get())?,
            None => Value::clone(input),
        };
        let graph = graph.clone();
        let progress = progress.clone();
        let input = input.clone();
        let subject = tokio::task::spawn_blocking(move || {
            plan::input_of(&graph.nodes[index], &progress, &input)
        });
        if subject.await? != Some(recorded) {
            self.0.insert(node.clone());
        }
        Ok(())
    }

    /// Fails if a changed gate node is open, or has been approved.
    pub fn check(&self, progress: &FlowProgress) -> Result<()> {
        for gate in &self.0 {
            if let Some(NodeProgress::Begun | NodeProgress::Completed(_)) = progress.get(gate) {
                return Err(ErrorKind::ReplayMismatch.error(format!(
                    "the gate `{gate}` now has another subject than its reviewer was shown; keep \
                     the run's version, or replay it from `{gate}` to ask again"
                )));
            }
        }
        Ok(())
    }
}
