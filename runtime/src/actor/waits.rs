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
pub struct Waits(Mutex<Graph>);

#[derive(Default)]
struct Graph {
    by_caller: HashMap<CellId, Edge>,
    last_id: u64,
}

struct Edge {
    callee: CellId,
    /// Keeps a late drop of an old [`Wait`] from removing the caller's next edge.
    id: u64,
}

/// One actor's wait for another. Dropping any clone ends it.
#[derive(Clone)]
pub struct Wait {
    waits: Arc<Waits>,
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

impl Waits {
    pub fn begin(self: &Arc<Self>, caller: &CellId, callee: &CellId) -> Result<Wait> {
        let mut graph = self.0.lock();
        let path = || {
            std::iter::successors(Some(callee), |actor| {
                graph.by_caller.get(*actor).map(|edge| &edge.callee)
            })
        };
        if path().any(|actor| actor == caller) {
            return Err(cycle_error(caller, path()));
        }
        graph.last_id += 1;
        let id = graph.last_id;
        let edge = Edge {
            callee: callee.clone(),
            id,
        };
        graph.by_caller.insert(caller.clone(), edge);
        Ok(Wait {
            waits: self.clone(),
            caller: caller.clone(),
            edge_id: id,
        })
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let mut graph = self.waits.0.lock();
        let edge = graph.by_caller.get(&self.caller);
        if edge.is_some_and(|edge| edge.id == self.edge_id) {
            graph.by_caller.remove(&self.caller);
        }
    }
}
