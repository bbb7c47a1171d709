//! Which actor is blocked on which, so that a cycle of calls fails instead of hanging.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cell::CellId;
use crate::{Error, ErrorKind, Result};

/// The wait-for graph of actors.
///
/// A turn blocks on one call at a time, and an edge that would close a cycle is never added. So a
/// walk along the edges from any actor ends.
#[derive(Default)]
pub struct CallGraph(Mutex<Edges>);

#[derive(Default)]
struct Edges {
    by_caller: HashMap<CellId, Callee>,
    last_id: u64,
}

struct Callee {
    actor: CellId,
    /// Keeps a late drop of an old [`CallEdge`] from removing the caller's next edge.
    id: u64,
}

/// Keeps one blocking call in the graph. Dropping any clone removes the edge.
#[derive(Clone)]
pub struct CallEdge {
    graph: Arc<CallGraph>,
    caller: CellId,
    edge_id: u64,
}

/// The error for a call from `caller` that would lead back to it along `path`.
pub fn cycle_error<'a>(caller: &'a CellId, path: impl IntoIterator<Item = &'a CellId>) -> Error {
    let cycle: Vec<_> = std::iter::once(caller)
        .chain(path)
        .map(CellId::to_string)
        .collect();
    ErrorKind::CallCycle.error(format!(
        "these calls would wait for each other: {}; make one of them a send",
        cycle.join(" -> ")
    ))
}

impl CallGraph {
    /// Records that `caller` is blocked on `callee`. Fails if that would close a cycle.
    pub fn add_edge(self: &Arc<Self>, caller: &CellId, callee: &CellId) -> Result<CallEdge> {
        let mut edges = self.0.lock();
        let path = || {
            std::iter::successors(Some(callee), |actor| {
                edges.by_caller.get(*actor).map(|edge| &edge.actor)
            })
        };
        if path().any(|actor| actor == caller) {
            return Err(cycle_error(caller, path()));
        }
        edges.last_id += 1;
        let id = edges.last_id;
        let edge = Callee {
            actor: callee.clone(),
            id,
        };
        edges.by_caller.insert(caller.clone(), edge);
        Ok(CallEdge {
            graph: self.clone(),
            caller: caller.clone(),
            edge_id: id,
        })
    }
}

impl Drop for CallEdge {
    fn drop(&mut self) {
        let mut edges = self.graph.0.lock();
        let edge = edges.by_caller.get(&self.caller);
        if edge.is_some_and(|edge| edge.id == self.edge_id) {
            edges.by_caller.remove(&self.caller);
        }
    }
}
