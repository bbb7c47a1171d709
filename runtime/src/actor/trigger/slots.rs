//! Slots bound how many intents are acquired at once. An actor that finds none free waits in a
//! queue here, without its lock or a task.

use std::collections::{HashMap, HashSet, VecDeque};

use parking_lot::Mutex;

use crate::base::shares::{Permit, SharedPool};
use crate::cell::CellId;

pub struct Slots {
    permits: SharedPool,
    /// The queue of each app.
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
            permits: SharedPool::new(count),
            waiting: Mutex::default(),
        }
    }

    pub fn capacity(&self) -> usize {
        self.permits.capacity()
    }

    /// Takes a slot. If none is free, the actor joins the queue instead.
    pub fn take(&self, actor: &CellId) -> Option<Permit> {
        let mut waiting = self.waiting.lock();
        let slot = self.permits.try_take(actor.app(), 1);
        if slot.is_none() {
            let Queue { order, members } = waiting.entry(actor.app().into()).or_default();
            if members.insert(actor.clone()) {
                order.push_back(actor.clone());
            }
        }
        slot
    }

    /// Takes a free slot for the actor that has waited longest in the app that holds the fewest
    /// slots.
    pub fn grant(&self) -> Option<(CellId, Permit)> {
        let mut waiting = self.waiting.lock();
        waiting.retain(|_, queue| !queue.order.is_empty());
        let (app, queue) = waiting
            .iter_mut()
            .min_by_key(|(app, _)| self.permits.held_by(app))?;
        let slot = self.permits.try_take(app, 1)?;
        let actor = queue.order.pop_front()?;
        queue.members.remove(&actor);
        Some((actor, slot))
    }
}
