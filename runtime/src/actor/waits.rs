//! Who is blocked on whom, so that a cycle of calls fails instead of hanging.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::cell::CellId;
use crate::{Error, ErrorKind, Result};

/// A turn blocks on one call at a time, and the edge that would close a cycle is never added. So
/// following the edges from any actor is a walk that ends.
#[derive(Default)]
pub struct Waits(Mutex<Graph>);

#[derive(Default)]
struct Graph {
    edges: HashMap<CellId, (CellId, u64)>,
    added: u64,
}

/// One actor's wait for another. Dropping any clone ends it.
#[derive(Clone)]
pub struct Wait {
    waits: Arc<Waits>,
    caller: CellId,
    number: u64,
}

pub fn cycle<'a>(caller: &'a CellId, back_to_it: impl IntoIterator<Item = &'a CellId>) -> Error {
    let cycle: Vec<_> = std::iter::once(caller)
        .chain(back_to_it)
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
                graph.edges.get(*actor).map(|(next, _)| next)
            })
        };
        if path().any(|actor| actor == caller) {
            return Err(cycle(caller, path()));
        }
        graph.added += 1;
        let number = graph.added;
        graph.edges.insert(caller.clone(), (callee.clone(), number));
        Ok(Wait {
            waits: self.clone(),
            caller: caller.clone(),
            number,
        })
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        let mut graph = self.waits.0.lock();
        if graph
            .edges
            .get(&self.caller)
            .is_some_and(|(_, number)| *number == self.number)
        {
            graph.edges.remove(&self.caller);
        }
    }
}
