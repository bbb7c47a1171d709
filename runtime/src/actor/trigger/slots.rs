//! Leave to acquire an intent. An actor that finds none waits here, holding nothing, until one is free.

use std::collections::{HashMap, HashSet, VecDeque};

use parking_lot::Mutex;

use crate::actor::chains::{Chain, Chains};
use crate::cell::CellId;

pub struct Slots {
    permits: Chains,
    waiting: Mutex<HashMap<String, Queue>>,
}

#[derive(Default)]
struct Queue {
    order: VecDeque<CellId>,
    members: HashSet<CellId>,
}

impl Slots {
    pub fn new(count: usize) -> Self {
        Self {
            permits: Chains::new(count),
            waiting: Mutex::default(),
        }
    }

    /// Without a slot, the actor joins the queue.
    pub fn take(&self, actor: &CellId) -> Option<Chain> {
        let mut waiting = self.waiting.lock();
        let slot = self.permits.try_begin(actor.app());
        if slot.is_none() {
            let Queue { order, members } = waiting.entry(actor.app().into()).or_default();
            order.extend(members.insert(actor.clone()).then(|| actor.clone()));
        }
        slot
    }

    /// A free slot, and the actor that has waited longest in the app that holds the fewest.
    pub fn grant(&self) -> Option<(CellId, Chain)> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|_, queue| !queue.order.is_empty());
        let (app, queue) = waiting
            .iter_mut()
            .min_by_key(|(app, _)| self.permits.held_by(app))?;
        let slot = self.permits.try_begin(app)?;
        let actor = queue.order.pop_front()?;
        queue.members.remove(&actor);
        Some((actor, slot))
    }
}
