//! Detects message storms: messages that multiply, because handling each one sends several more.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;
use serde_json::json;

use crate::cell::CellId;
use crate::telemetry::{Incident, IncidentKind, Severity};

const WINDOW: Duration = Duration::from_secs(60);
/// A window counts as a storm once this many turns have multiplied messages, and this many more
/// messages were sent than handled.
const THRESHOLD: u64 = 2000;

/// Each app's counts of the messages between its actors, in the current window.
#[derive(Default)]
pub struct Storms(Mutex<HashMap<String, Window>>);

#[derive(Default)]
struct Window {
    /// By the monotonic clock.
    ends_at: Duration,
    handled: u64,
    /// The messages sent by the turns that handled those.
    sent: u64,
    /// The turns that sent more than one message.
    multiplying: u64,
    is_reported: bool,
}

impl Storms {
    /// Counts a turn of `actor` that handled one message and sent `sent`. Returns at most one
    /// incident a minute for each app.
    pub fn count(&self, actor: &CellId, sent: u64, monotonic_now: Duration) -> Option<Incident> {
        let mut by_app = self.0.lock();
        let window = by_app.entry(actor.app().into()).or_default();
        if window.ends_at <= monotonic_now {
            *window = Window {
                ends_at: monotonic_now + WINDOW,
                ..Window::default()
            };
        }
        window.handled += 1;
        window.sent += sent;
        if sent < 2 {
            return None;
        }
        window.multiplying += 1;
        if window.is_reported
            || window.multiplying < THRESHOLD
            || window.sent < window.handled + THRESHOLD
        {
            return None;
        }
        window.is_reported = true;

        let Window { handled, sent, .. } = *window;
        let app = actor.app();
        let class = actor.class();
        let message = format!(
            "messages are multiplying in class `{class}`: within a minute, handling {handled} of \
             the app's sent {sent} more; `torpor control halt {app}/{class}` stops that, \
             and loses none"
        );
        let context = json!({"class": class, "handled": handled, "sent": sent});
        let incident = Incident::new(IncidentKind::Anomaly, Severity::Warning, message, context);
        Some(Incident {
            actor: actor.to_string(),
            ..incident
        })
    }
}
