//! Deciding what a flow does next, from its graph and its nodes' progress. Nothing here has an
//! effect.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::base::{numbers, text};
use crate::manifest::{Action, Dependency, Flow, Interpreter, Node};
use crate::{Error, ErrorKind, Result};

/// Once a checkpoint holds this much input, further nodes wait for a later one.
const MAX_INPUT_BYTES: usize = 32 << 20;

/// How far a node has come.
#[derive(Clone)]
pub enum NodeProgress {
    Begun,
    Completed(Value),
    /// A rejected gate node whose fallback is taken, with the decision.
    Rejected(Value),
    Skipped,
    Failed(Error),
}

impl NodeProgress {
    /// The progress of a node that has ended with this JSON, or with this error.
    pub fn ended(result: Result<&str>) -> Self {
        match result.and_then(numbers::parse) {
            Ok(value) => Self::Completed(value),
            Err(error) => Self::Failed(error),
        }
    }

    pub fn error(&self) -> Option<&Error> {
        match self {
            Self::Failed(error) => Some(error),
            _ => None,
        }
    }
}

/// The progress of each node, by name. A node that has not begun is absent.
pub type FlowProgress = BTreeMap<String, NodeProgress>;

/// One decision of a checkpoint.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Transition {
    /// Makes a node as if it had not begun. One that had failed keeps its idempotency key.
    Reset(String),
    Skip(String),
    Begin {
        node: String,
        /// `None` for the flow's own input.
        input: Option<Box<RawValue>>,
        actor: Option<String>,
    },
    /// Completes a condition or the output, which do no work.
    Complete {
        node: String,
        value: Box<RawValue>,
    },
    Fail {
        node: String,
        error: Error,
    },
    /// Ends the attempt: with the output, or with the failure of that node.
    End {
        failed: Option<String>,
    },
}

impl Transition {
    pub fn apply(&self, progress: &mut FlowProgress) {
        let (node, reached) = match self {
            Self::Reset(node) => {
                progress.remove(node);
                return;
            }
            Self::Skip(node) => (node, NodeProgress::Skipped),
            Self::Begin { node, .. } => (node, NodeProgress::Begun),
            Self::Complete { node, value } => (node, NodeProgress::ended(Ok(value.get()))),
            Self::Fail { node, error } => (node, NodeProgress::Failed(error.clone())),
            Self::End { .. } => return,
        };
        progress.insert(node.clone(), reached);
    }
}

/// Resets the nodes that have failed, and also `from` and all nodes that depend on it.
pub fn resets(graph: &Flow, progress: &FlowProgress, from: Option<&str>) -> Vec<Transition> {
    let undone = from
        .map(|node| graph.with_dependents(node))
        .unwrap_or_default();
    let mut resets = Vec::new();
    for (name, reached) in progress {
        if undone.contains(name.as_str()) || reached.error().is_some() {
            resets.push(Transition::Reset(name.clone()));
        }
    }
    resets
}

/// Whether the node's branch is taken. `None` while a node that it needs is unfinished or failed.
fn is_taken(node: &Node, progress: &FlowProgress) -> Option<bool> {
    let mut all_hold = true;
    // `None` unless the node has dependencies of which any one is enough.
    let mut any_holds = None;
    for (name, dependency) in &node.needs {
        match (dependency, progress.get(name)?) {
            (_, NodeProgress::Begun | NodeProgress::Failed(_)) => return None,
            (Dependency::AnyCompleted, reached) => {
                *any_holds.get_or_insert(false) |= matches!(reached, NodeProgress::Completed(_));
            }
            (Dependency::AnyTrue, reached) => {
                *any_holds.get_or_insert(false) |=
                    matches!(reached, NodeProgress::Completed(Value::Bool(true)));
            }
            (Dependency::Is(wanted), NodeProgress::Completed(value)) => all_hold &= value == wanted,
            (Dependency::Settled, _)
            | (Dependency::Completed, NodeProgress::Completed(_))
            | (Dependency::Rejected, NodeProgress::Rejected(_)) => {}
            _ => all_hold = false,
        }
    }
    Some(all_hold && any_holds != Some(false))
}

fn raw_json(value: &Value) -> Box<RawValue> {
    text::raw_json(numbers::to_string(value))
}

/// Evaluates the expressions of a node whose branch is taken, to begin or complete it.
fn evaluate(node: &Node, progress: &FlowProgress, input: &Value) -> Result<Transition> {
    let result = |name: &String| match progress.get(name) {
        Some(NodeProgress::Completed(value) | NodeProgress::Rejected(value)) => value.clone(),
        _ => Value::Null,
    };
    let nodes: Value = node.needs.keys().map(|name| (name, result(name))).collect();
    let interpreter = Interpreter::new(&json!({"input": input, "nodes": nodes}));
    let does_no_work = matches!(node.action, Action::Condition | Action::Output);
    let manifest_key = if does_no_work { node.kind } else { "with" };
    let given = match &node.with {
        Some(with) => Some(with.apply(&interpreter, manifest_key)?),
        None => None,
    };

    if does_no_work {
        let value = given.as_ref().unwrap_or(input);
        if matches!(node.action, Action::Condition) && !value.is_boolean() {
            return Err(ErrorKind::InvalidArguments.error("`condition` is neither true nor false"));
        }
        return Ok(Transition::Complete {
            node: node.name.clone(),
            value: raw_json(value),
        });
    }
    let actor = match &node.actor {
        Some(actor) => Some(actor.name(&interpreter)?),
        None => None,
    };
    Ok(Transition::Begin {
        node: node.name.clone(),
        input: given.as_ref().map(raw_json),
        actor,
    })
}

/// What the node would be given if it began now. This evaluates expressions, and so blocks.
pub fn input_of(node: &Node, progress: &FlowProgress, input: &Value) -> Option<Value> {
    match evaluate(node, progress, input).ok()? {
        Transition::Begin {
            input: Some(given), ..
        } => numbers::parse(given.get()).ok(),
        Transition::Begin { input: None, .. } => Some(input.clone()),
        _ => None,
    }
}

/// A node that has failed, preferably one that has failed permanently.
fn failed_node(progress: &FlowProgress) -> Option<&String> {
    let failures = progress
        .iter()
        .filter_map(|(name, reached)| Some((name, reached.error()?)));
    let (name, _) = failures.max_by_key(|(_, error)| error.is_permanent())?;
    Some(name)
}

/// Returns `resets`, followed by all that can be decided after them. `busy` has the nodes whose
/// calls are under way. This evaluates expressions, and so blocks.
///
/// After a failure nothing begins, and the calls under way may finish. Open gate nodes are not
/// waited for.
pub fn plan(
    graph: &Flow,
    mut progress: FlowProgress,
    input: &Value,
    resets: Vec<Transition>,
    mut busy: BTreeSet<String>,
) -> Vec<Transition> {
    for reset in &resets {
        reset.apply(&mut progress);
    }
    busy.retain(|node| progress.contains_key(node));
    let mut transitions = resets;
    let mut input_bytes = 0;
    for node in &graph.nodes {
        if failed_node(&progress).is_some() || input_bytes >= MAX_INPUT_BYTES {
            break;
        }
        if progress.contains_key(&node.name) {
            continue;
        }
        let Some(is_taken) = is_taken(node, &progress) else {
            continue;
        };
        let transition = if is_taken || matches!(node.action, Action::Output) {
            evaluate(node, &progress, input).unwrap_or_else(|error| Transition::Fail {
                node: node.name.clone(),
                error,
            })
        } else {
            Transition::Skip(node.name.clone())
        };
        if let Transition::Begin { input, .. } = &transition {
            input_bytes += input.as_ref().map_or(0, |given| given.get().len());
            busy.insert(node.name.clone());
        }
        transition.apply(&mut progress);
        transitions.push(transition);
    }

    let failed = failed_node(&progress).cloned();
    let is_over = if failed.is_some() {
        busy.is_empty()
    } else {
        !progress
            .values()
            .any(|reached| matches!(reached, NodeProgress::Begun))
    };
    if is_over {
        transitions.push(Transition::End { failed });
    }
    transitions
}
