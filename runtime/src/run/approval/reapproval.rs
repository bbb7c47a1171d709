//! An approval covers one execution. A run that inherits one, and could repeat the work behind it, asks again.
//!
//! Such a run is held until each of those requests has been approved anew. A rejection ends it.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Bytes;

use super::{Asker, Question};
use crate::Result;
use crate::manifest::{Action, Flow, Node, ToolKind};
use crate::run::log;
use crate::run::log::event::{Event, Status};
use crate::run::log::journal::{AsTurn, Journal};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};

/// The approvals that a log holds, each known by the number of the entry that asked for it.
#[derive(Default)]
pub struct Approvals {
    /// Requests whose askers have not taken a decision.
    open: BTreeMap<u64, OpenRequest>,
    /// Those that a handler asked for. Any later effect may rest on them.
    of_handler: Vec<u64>,
    /// Those of an agent's tool calls that may not have been made yet.
    of_tool_calls: Vec<u64>,
    /// The latest of each node of a flow.
    of_nodes: BTreeMap<String, u64>,
    /// Those that covered an earlier run, and have not been given again.
    spent: BTreeSet<u64>,
    /// Whether a child has ended without completing. A flow starts such a child again from its beginning.
    has_failed_child: bool,
}

struct OpenRequest {
    asker: Asker,
    is_for_tool: bool,
    is_approved: bool,
}

/// What a new run could do a second time.
#[derive(Default)]
pub struct Repetition {
    /// Whether another run has done, or may yet do, all that is left of the log's work.
    pub everything: bool,
    /// The gates of a flow behind which finished work is done again.
    pub gates: BTreeSet<String>,
    /// The gates of a flow before its children, which repeat their finished steps if they are started again.
    pub gates_before_children: BTreeSet<String>,
    /// The nodes of a flow that begin afresh, and so ask for their own approvals.
    pub reset_nodes: BTreeSet<String>,
}

impl Approvals {
    /// Folds in entry number `seq`.
    pub fn follow(&mut self, seq: u64, event: &Event) {
        match event {
            Event::ApprovalRequested { kind, asker, .. } => {
                if let Asker::Node(node) = asker {
                    self.of_nodes.remove(node);
                }
                self.open.insert(
                    seq,
                    OpenRequest {
                        asker: asker.clone(),
                        is_for_tool: kind == "tool",
                        is_approved: false,
                    },
                );
            }
            Event::Decided { approval, decision } if decision.approved => {
                match self.open.get_mut(approval) {
                    Some(OpenRequest {
                        asker: Asker::Inherited(original),
                        ..
                    }) => {
                        self.spent.remove(original);
                    }
                    Some(request) => request.is_approved = true,
                    None => {}
                }
            }
            Event::EffectCompleted { effect, marks, .. } => {
                if let Some(approval) = marks.approval {
                    self.take(approval);
                }
                // Either comes only once all the tool calls before it have ended.
                if effect.kind == "model" || effect.kind == "answer" {
                    self.of_tool_calls.clear();
                }
            }
            Event::ChildEnded { outcome, .. } => {
                self.has_failed_child |= outcome.status != Status::Completed
            }
            Event::Forked {
                branch: Some(branch),
                ..
            } => {
                self.spent = branch.spent_approvals.clone();
                self.has_failed_child = false;
            }
            _ => {}
        }
    }

    /// Notes that the asker has gone on with the decision on that request.
    fn take(&mut self, seq: u64) {
        let Some(request) = self.open.remove(&seq).filter(|request| request.is_approved) else {
            return;
        };
        match request.asker {
            Asker::Node(node) => {
                self.of_nodes.insert(node, seq);
            }
            _ if request.is_for_tool => self.of_tool_calls.push(seq),
            _ => self.of_handler.push(seq),
        }
    }

    /// Those that do not cover a new run.
    pub fn spent(&self, repetition: &Repetition) -> BTreeSet<u64> {
        let is_spent = |seq: &u64| repetition.everything || self.spent.contains(seq);
        let mut spent: BTreeSet<u64> = self
            .of_handler
            .iter()
            .chain(&self.of_tool_calls)
            .copied()
            .filter(is_spent)
            .collect();
        for (node, seq) in &self.of_nodes {
            let guards_failed_child =
                self.has_failed_child && repetition.gates_before_children.contains(node);
            if is_spent(seq) || repetition.gates.contains(node) || guards_failed_child {
                spent.insert(*seq);
            }
        }
        spent
    }

    /// Those that the new run must ask for before it begins.
    pub fn to_ask_again(&self, repetition: &Repetition) -> BTreeSet<u64> {
        let mut spent = self.spent(repetition);
        for seq in repetition
            .reset_nodes
            .iter()
            .filter_map(|node| self.of_nodes.get(node))
        {
            spent.remove(seq);
        }
        spent
    }
}

/// The gates that any work among `nodes` depends on, however indirectly.
pub fn gates_before(graph: &Flow, nodes: &BTreeSet<String>) -> BTreeSet<String> {
    let mut needed = BTreeSet::new();
    let mut gates = BTreeSet::new();
    for node in graph.nodes.iter().rev() {
        let is_needed = needed.contains(&node.name);
        let is_work = matches!(node.action, Action::Call(_)) && nodes.contains(&node.name);
        if is_needed || is_work {
            needed.extend(node.needs.keys());
        }
        if is_needed && matches!(node.action, Action::Gate { .. }) {
            gates.insert(node.name.clone());
        }
    }
    gates
}

/// The gates that any node depends on that starts a child.
pub fn gates_before_children(graph: &Flow) -> BTreeSet<String> {
    let starts_child = |node: &&Node| matches!(&node.action, Action::Call(tool) if matches!(tool.kind, ToolKind::Agent(..)));
    gates_before(
        graph,
        &graph
            .nodes
            .iter()
            .filter(starts_child)
            .map(|node| node.name.clone())
            .collect(),
    )
}

impl<T: AsTurn> Journal<T> {
    /// Holds a new run until those requests of its log have been approved again, one after the other.
    pub(crate) async fn ask_again(&mut self, requests: BTreeSet<u64>) -> Result<()> {
        for seq in requests {
            self.turn()
                .put(Table::Reapprovals, &keys::numbered(b"", seq), Bytes::new());
        }
        self.ask_next_again().await
    }

    /// Repeats the next of those requests, if any is left.
    pub(crate) async fn ask_next_again(&mut self) -> Result<()> {
        let Some((key, _)) = self.view().first(Table::Reapprovals, Scan::all()).await? else {
            return Ok(());
        };
        self.turn().delete(Table::Reapprovals, &key);
        let seq = keys::number_of(&key)?;
        let (asked_at, event) = log::event(self.view(), seq).await?;
        let Event::ApprovalRequested {
            kind,
            mut reason,
            subject,
            deadline,
            ..
        } = event
        else {
            return Err(record::damaged(format_args!(
                "entry {seq} of a run's log is no request for approval"
            )));
        };
        if let Some(origin) = &self.state().spec.origin {
            reason = format!(
                "{reason} (asked again, for a {} of run {})",
                origin.by, origin.run
            );
        }
        let subject = subject
            .text(&self.runs.cells, self.view().id().app())
            .await?;
        let timeout = deadline.map(|deadline| deadline.since(asked_at));
        self.request_approval(
            &Asker::Inherited(seq),
            &Question {
                kind,
                reason,
                subject,
                timeout,
            },
        )
        .await
    }
}
