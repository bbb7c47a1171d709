//! Noticing an actor that keeps waking itself, by its alarm or by messages to itself.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::json;

use crate::cell::{CellId, Turn};
use crate::telemetry::{Incident, IncidentKind, Severity};
use crate::{Limit, Limits};

/// How many times its class's `wakes_per_minute` an actor must reach.
const FAR_ABOVE: u64 = 10;
const MAX_COUNTED: usize = 10_000;

/// The counts of the present minute.
#[derive(Default)]
pub struct Wakes(Mutex<(u64, HashMap<CellId, u64>)>);

impl Wakes {
    /// Gives at most one incident a minute for each actor.
    pub fn count(&self, turn: &Turn, limits: &Limits) -> Option<Incident> {
        let (minute, counts) = &mut *self.0.lock();
        let now = turn.now().unix_ms() / 60_000;
        if std::mem::replace(minute, now) != now {
            *counts = HashMap::new();
        } else if counts.len() >= MAX_COUNTED {
            // Only a frequent waker outlives the halving.
            counts.retain(|_, count| std::mem::replace(count, *count / 2) > 1);
        }
        let count = counts.entry(turn.id().clone()).or_default();
        let rate = limits.get(Limit::WakesPerMinute);
        *count += 1;
        (*count == rate * FAR_ABOVE).then(|| {
            let message = format!(
                "{} woke itself {count} times within a minute; its `wakes_per_minute` is {rate}",
                turn.id()
            );
            let context = json!({"wakes": *count, "wakes_per_minute": rate});
            let incident =
                Incident::new(IncidentKind::Anomaly, Severity::Warning, message, context);
            Incident {
                actor: turn.id().to_string(),
                ..incident
            }
        })
    }
}
