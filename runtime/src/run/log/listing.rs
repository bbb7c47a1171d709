//! The lists that a run is in. Each list is a prefix of the index of runs, ordered by start time.

use super::head::Head;
use super::spec::Spec;
use super::state::State;
use super::status::{RunOutcome, Status};
use crate::base::text;
use crate::cell::Turn;
use crate::manifest::Verdict;
use crate::store::keys::{self, Index};

/// What decides the lists that a run is in, besides its spec.
#[derive(Clone, Copy, PartialEq)]
pub struct Listing {
    pub status: Status,
    pub dead: bool,
    pub awaits_approval: bool,
    pub version: u64,
    pub outcome: Option<RunOutcome>,
    pub verdict: Verdict,
    pub incidents: u32,
}

impl Listing {
    pub fn of(head: &Head) -> Self {
        Self {
            status: head.state.shown_status(),
            dead: head.is_dead(),
            awaits_approval: head.state.pending_approvals().next().is_some(),
            version: head.state.spec.version,
            outcome: head.state.run_outcome(),
            verdict: head.state.verdict,
            incidents: head.incidents,
        }
    }

    /// The prefix of each list that the run is in.
    fn prefixes(self, app: &str, spec: &Spec) -> Vec<Vec<u8>> {
        let mut prefixes = Vec::new();
        let mut add = |list: &[&str]| prefixes.push(list_prefix(app, list));
        add(&["all"]);
        add(&["status", self.status.name()]);
        add(&["class", &spec.class]);
        add(&["actor", &spec.class, &spec.name]);
        add(&["handler", &spec.handler]);
        add(&["principal", &spec.provenance.principal]);
        add(&["version", &self.version.to_string()]);
        if let Some(parent) = &spec.parent {
            add(&["parent", parent]);
        }
        if let Some(job_id) = &spec.options.job_id {
            add(&["job", job_id]);
        }
        if self.awaits_approval {
            add(&["approval"]);
        }
        if let Some(user) = spec.provenance.user() {
            if self.awaits_approval {
                add(&["user-approval", user]);
            }
            if !self.status.has_ended() {
                add(&["user-active", user]);
            }
        }
        if self.dead {
            add(&["dead"]);
        }
        if self.incidents > 0 {
            add(&["incidents"]);
        }
        if !self.status.has_ended() {
            add(&["active"]);
            // `app::class_names::classes_with_actors` reads this list too.
            add(&["busy", &spec.class, &spec.name]);
        }
        if self.verdict != Verdict::Allow {
            add(&["verdict", &text::variant(self.verdict)]);
        }
        if matches!(self.status, Status::Failed | Status::TimedOut) {
            add(&["outcome", &text::variant(self.outcome)]);
        }
        prefixes
    }
}

/// The prefix of the keys of one of an app's lists.
pub fn list_prefix(app: &str, list: &[&str]) -> Vec<u8> {
    keys::names(&[&[app], list].concat())
}

/// Moves a run from the lists of `before` to the lists of `after`.
pub(super) fn update(
    turn: &mut Turn,
    state: &State,
    before: Option<Listing>,
    after: Option<Listing>,
) {
    if before == after {
        return;
    }
    let prefixes = |listing: Listing| listing.prefixes(turn.id().app(), &state.spec);
    let old = before.map(prefixes).unwrap_or_default();
    let new = after.map(prefixes).unwrap_or_default();
    let suffix = keys::timed(state.created_at, state.spec.id.as_bytes());
    let key = |prefix: &[u8]| [prefix, &suffix].concat();
    for prefix in old.iter().filter(|prefix| !new.contains(prefix)) {
        turn.set_index::<()>(Index::Runs, &key(prefix), None);
    }
    for prefix in new.iter().filter(|prefix| !old.contains(prefix)) {
        turn.set_index(Index::Runs, &key(prefix), Some(&()));
    }
}

/// Takes a run out of all its lists.
pub fn unlist(turn: &mut Turn, head: &Head) {
    update(turn, &head.state, Some(Listing::of(head)), None);
}
