//! Deciding what a flow does next, from its graph and how its nodes stand. Nothing here has an effect.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::Error;
use crate::base::{numbers, text};
use crate::manifest::{Action, Dependency, Flow, Interpreter, Node};

/// Once a checkpoint holds this much input, further nodes wait for a later one.
const MAX_INPUT_BYTES: usize = 32 << 20;

/// How a node stands. One that has not begun has none.
#[derive(Clone)]
pub enum NodeProgress {
    Begun,
    Completed(Value),
    /// A gate, with its decision, whose fallback is taken.
    Rejected(Value),
    Skipped,
    Failed(Error),
}

pub type Standings = BTreeMap<String, NodeProgress>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Move {
    /// Makes a node as if it had not begun. One that had failed keeps its idempotency key.
    Reset(String),
    Skip(String),
    Begin {
        node: String,
        /// `None` for the flow's own input.
        input: Option<Box<RawValue>>,
        actor: Option<String>,
    },
    /// Of a condition or the output.
    Complete {
        node: String,
        value: Box<RawValue>,
    },
    Fail {
        node: String,
        error: Error,
    },
    /// The attempt is over: with the output, or with the failure of that node.
    End {
        failed: Option<String>,
    },
}

impl Move {
    pub fn apply(&self, standings: &mut Standings) {
        match self {
            Self::Reset(node) => standings.remove(node),
            Self::Skip(node) => standings.insert(node.clone(), NodeProgress::Skipped),
            Self::Begin { node, .. } => standings.insert(node.clone(), NodeProgress::Begun),
            Self::Complete { node, value } => standings.insert(
                node.clone(),
                numbers::parse(value.get())
                    .map_or_else(NodeProgress::Failed, NodeProgress::Completed),
            ),
            Self::Fail { node, error } => {
                standings.insert(node.clone(), NodeProgress::Failed(error.clone()))
            }
            Self::End { .. } => None,
        };
    }
}

/// The nodes that have failed; and `from`, with all that depend on it.
pub fn resets(graph: &Flow, standings: &Standings, from: Option<&str>) -> Vec<Move> {
    let undone = from
        .map(|node| graph.with_dependents(node))
        .unwrap_or_default();
    let is_reset = |(name, standing): &(&String, &NodeProgress)| {
        undone.contains(name.as_str()) || matches!(standing, NodeProgress::Failed(_))
    };
    standings
        .iter()
        .filter(is_reset)
        .map(|(name, _)| Move::Reset(name.clone()))
        .collect()
}

/// Whether the node is to be taken; `None` while some that it needs have not settled.
fn is_taken(node: &Node, standings: &Standings) -> Option<bool> {
    let mut all = true;
    let mut any = None;
    for (name, need) in &node.needs {
        let standing = standings.get(name).filter(|standing| {
            !matches!(standing, NodeProgress::Begun | NodeProgress::Failed(_))
        })?;
        match (need, standing) {
            (Dependency::AnyCompleted, _) => {
                *any.get_or_insert(false) |= matches!(standing, NodeProgress::Completed(_))
            }
            (Dependency::AnyTrue, _) => {
                *any.get_or_insert(false) |=
                    matches!(standing, NodeProgress::Completed(Value::Bool(true)))
            }
            (Dependency::Is(wanted), NodeProgress::Completed(value)) => all &= value == wanted,
            (Dependency::Settled, _)
            | (Dependency::Completed, NodeProgress::Completed(_))
            | (Dependency::Rejected, NodeProgress::Rejected(_)) => {}
            _ => all = false,
        }
    }
    Some(all && any != Some(false))
}

fn take(node: &Node, standings: &Standings, input: &Value) -> crate::Result<Move> {
    let result = |name: &String| match standings.get(name) {
        Some(NodeProgress::Completed(value) | NodeProgress::Rejected(value)) => value.clone(),
        _ => Value::Null,
    };
    let nodes: Value = node.needs.keys().map(|name| (name, result(name))).collect();
    let interpreter = Interpreter::new(&json!({"input": input, "nodes": nodes}));
    let name = node.name.clone();
    let key = if matches!(node.action, Action::Condition | Action::Output) {
        node.kind
    } else {
        "with"
    };
    let given = node
        .with
        .as_ref()
        .map(|with| with.apply(&interpreter, key))
        .transpose()?;
    let (value, raw) = (given.as_ref().unwrap_or(input), |value: &Value| {
        text::raw_json(numbers::to_string(value))
    });
    match node.action {
        Action::Condition if !value.is_boolean() => {
            Err(crate::ErrorKind::InvalidArguments.error("`condition` is neither true nor false"))
        }
        Action::Condition | Action::Output => Ok(Move::Complete {
            node: name,
            value: raw(value),
        }),
        _ => Ok(Move::Begin {
            node: name,
            input: given.as_ref().map(raw),
            actor: node
                .actor
                .as_ref()
                .map(|actor| actor.name(&interpreter))
                .transpose()?,
        }),
    }
}

/// What the node would be given if it began now. Blocks.
pub fn input_of(node: &Node, standings: &Standings, input: &Value) -> Option<Value> {
    match take(node, standings, input).ok()? {
        Move::Begin {
            input: Some(given), ..
        } => numbers::parse(given.get()).ok(),
        Move::Begin { input: None, .. } => Some(input.clone()),
        _ => None,
    }
}

/// All that can be decided now, after `moves`. `busy` are the nodes whose calls are under way. Blocks.
///
/// After a failure nothing begins, and the calls under way may finish. Open gates are not waited for.
pub fn plan(
    graph: &Flow,
    mut standings: Standings,
    input: &Value,
    mut moves: Vec<Move>,
    mut busy: BTreeSet<String>,
) -> Vec<Move> {
    moves.iter().for_each(|made| made.apply(&mut standings));
    busy.retain(|node| standings.contains_key(node));
    let failure = |standings: &Standings| {
        let failures = standings.iter().filter_map(|(name, standing)| {
            if let NodeProgress::Failed(error) = standing {
                Some((name, error))
            } else {
                None
            }
        });
        failures
            .max_by_key(|(_, error)| error.is_permanent())
            .map(|(name, _)| name.clone())
    };
    let mut bytes = 0;
    for node in &graph.nodes {
        if failure(&standings).is_some() || bytes >= MAX_INPUT_BYTES {
            break;
        }
        let made = match is_taken(node, &standings).filter(|_| !standings.contains_key(&node.name))
        {
            None => continue,
            Some(false) if !matches!(node.action, Action::Output) => Move::Skip(node.name.clone()),
            Some(_) => take(node, &standings, input).unwrap_or_else(|error| Move::Fail {
                node: node.name.clone(),
                error,
            }),
        };
        if let Move::Begin { input, .. } = &made {
            bytes += input.as_ref().map_or(0, |given| given.get().len());
            busy.insert(node.name.clone());
        }
        made.apply(&mut standings);
        moves.push(made);
    }
    let failed = failure(&standings);
    let is_over = if failed.is_some() {
        busy.is_empty()
    } else {
        !standings
            .values()
            .any(|standing| matches!(standing, NodeProgress::Begun))
    };
    moves.extend(is_over.then_some(Move::End { failed }));
    moves
}
