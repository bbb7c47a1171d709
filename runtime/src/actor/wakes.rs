//! Detects an actor that keeps waking itself, by its alarm or by messages to itself.

use std::collections::HashMap;

use parking_lot::Mutex;
use serde_json::json;

use crate::cell::{CellId, Turn};
use crate::telemetry::{Incident, IncidentKind, Severity};
use crate::{Limit, Limits};

/// An actor is reported once it reaches this multiple of its class's `wakes_per_minute`.
const REPORT_FACTOR: u64 = 10;
const MAX_COUNTED_ACTORS: usize = 10_000;

/// How often each actor has woken itself in the current minute.
#[derive(Default)]
pub struct Wakes(Mutex<Window>);

#[derive(Default)]
struct Window {
    unix_minute: u64,
    counts: HashMap<CellId, u64>,
}

impl Wakes {
    /// Counts one wake of the turn's actor. Returns at most one incident a minute for each actor.
    pub fn count(&self, turn: &Turn, limits: &Limits) -> Option<Incident> {
        let mut window = self.0.lock();
        let unix_minute = turn.now().unix_ms() / 60_000;
        if window.unix_minute != unix_minute {
            *window = Window {
                unix_minute,
                counts: HashMap::new(),
            };
        } else if window.counts.len() >= MAX_COUNTED_ACTORS {
            // Halving every count makes room, and keeps the actors that wake most often.
            window.counts.retain(|_, count| {
                *count /= 2;
                *count > 0
            });
        }
        let actor = turn.id();
        let count = window.counts.entry(actor.clone()).or_default();
        *count += 1;
        let rate = limits.get(Limit::WakesPerMinute);
        if *count != rate * REPORT_FACTOR {
            return None;
        }

        let message = format!(
            "{actor} woke itself {count} times within a minute; its `wakes_per_minute` is {rate}"
        );
        let context = json!({"wakes": *count, "wakes_per_minute": rate});
        let incident = Incident::new(IncidentKind::Anomaly, Severity::Warning, message, context);
        Some(Incident {
            actor: actor.to_string(),
            ..incident
        })
    }
}
