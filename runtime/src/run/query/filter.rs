//! Choosing runs: a filter picks the narrowest list to read, and then checks each run in it.

use serde::Deserialize;

use crate::app::Apps;
use crate::base::text;
use crate::run::log::{Head, Listing, RunOutcome, Status, list_prefix};
use crate::store::{Scan, keys};
use crate::telemetry::principal_of_user;
use crate::{ErrorKind, Result, Timestamp, Verdict};

/// Which runs to list. Each part that is given narrows the list.
#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
#[serde(default)]
pub struct RunFilter {
    status: Option<Status>,
    class: Option<String>,
    name: Option<String>,
    handler: Option<String>,
    parent: Option<String>,
    active: bool,
    dead: bool,
    awaiting_approval: bool,
    principal: Option<String>,
    user: Option<String>,
    job_id: Option<String>,
    version: Option<u64>,
    outcome: Option<RunOutcome>,
    verdict: Option<Verdict>,
    with_incidents: bool,
    since: Option<Timestamp>,
    before: Option<Timestamp>,
}

impl RunFilter {
    /// Only runs with this status.
    pub fn status(self, status: Status) -> Self {
        Self {
            status: Some(status),
            ..self
        }
    }

    /// Only runs of this class.
    pub fn class(self, class: impl Into<String>) -> Self {
        Self {
            class: Some(class.into()),
            ..self
        }
    }

    /// Only runs of this actor.
    pub fn actor(self, class: impl Into<String>, name: impl Into<String>) -> Self {
        Self {
            name: Some(name.into()),
            ..self.class(class)
        }
    }

    /// Only runs of this handler.
    pub fn handler(self, handler: impl Into<String>) -> Self {
        Self {
            handler: Some(handler.into()),
            ..self
        }
    }

    /// Only the children of this run.
    pub fn parent(self, run: impl Into<String>) -> Self {
        Self {
            parent: Some(run.into()),
            ..self
        }
    }

    /// Only runs that have not ended.
    pub fn active(self) -> Self {
        Self {
            active: true,
            ..self
        }
    }

    /// Only runs that failed or timed out, and have been neither taken up nor dismissed.
    pub fn dead(self) -> Self {
        Self { dead: true, ..self }
    }

    /// Only runs that wait for someone's decision.
    pub fn awaiting_approval(self) -> Self {
        Self {
            awaiting_approval: true,
            ..self
        }
    }

    /// Only runs that act for this principal.
    pub fn principal(self, principal: impl Into<String>) -> Self {
        Self {
            principal: Some(principal.into()),
            ..self
        }
    }

    /// As [`RunFilter::principal`], unless the filter names a principal already.
    pub(crate) fn or_principal(self, principal: &str) -> Self {
        Self {
            principal: self.principal.or_else(|| Some(principal.into())),
            ..self
        }
    }

    /// Only runs that work for the end user with this id.
    pub fn user(self, user: impl Into<String>) -> Self {
        Self {
            user: Some(user.into()),
            ..self
        }
    }

    /// Only runs that were started with this job id.
    pub fn job_id(self, job_id: impl Into<String>) -> Self {
        Self {
            job_id: Some(job_id.into()),
            ..self
        }
    }

    /// Only runs on this version of the app.
    pub fn version(self, version: u64) -> Self {
        Self {
            version: Some(version),
            ..self
        }
    }

    /// Only runs that ended with this outcome.
    pub fn outcome(self, outcome: RunOutcome) -> Self {
        Self {
            outcome: Some(outcome),
            ..self
        }
    }

    /// Only runs on which this is policy's latest verdict.
    pub fn verdict(self, verdict: Verdict) -> Self {
        Self {
            verdict: Some(verdict),
            ..self
        }
    }

    /// Only runs that have an incident.
    pub fn with_incidents(self) -> Self {
        Self {
            with_incidents: true,
            ..self
        }
    }

    /// Only runs that were started at this time or later.
    pub fn since(self, since: Timestamp) -> Self {
        Self {
            since: Some(since),
            ..self
        }
    }

    /// Only runs that were started before this time.
    pub fn before(self, before: Timestamp) -> Self {
        Self {
            before: Some(before),
            ..self
        }
    }

    /// The same filter, with the name under which its class is stored.
    pub(super) fn with_stored_class(&self, apps: &Apps, app: &str) -> Self {
        let mut filter = self.clone();
        if let Some(class) = &mut filter.class {
            *class = apps.stored_class(app, class);
        }
        filter
    }

    /// The prefix of the narrowest list that holds all the runs asked for.
    pub(super) fn narrowest_list(&self, app: &str) -> Result<Vec<u8>> {
        if self.name.is_some() && self.class.is_none() {
            let message = "an actor's name needs its class; give `class` too";
            return Err(ErrorKind::InvalidRequest.error(message));
        }
        let list = |list: &[&str]| Ok(list_prefix(app, list));
        // A user's lists come first, since a page's cursor names a run of the list that was read.
        if let Some(user) = &self.user {
            if self.awaiting_approval {
                return list(&["user-approval", user]);
            }
            if self.active {
                return list(&["user-active", user]);
            }
            return list(&["principal", &principal_of_user(user)]);
        }
        if let Some(job_id) = &self.job_id {
            return list(&["job", job_id]);
        }
        if self.awaiting_approval {
            return list(&["approval"]);
        }
        if self
            .verdict
            .is_some_and(|verdict| verdict != Verdict::Allow)
        {
            return list(&["verdict", &text::variant(self.verdict)]);
        }
        if let Some(parent) = &self.parent {
            return list(&["parent", parent]);
        }
        if let (Some(class), Some(name)) = (&self.class, &self.name) {
            let kind = if self.active { "busy" } else { "actor" };
            return list(&[kind, class, name]);
        }
        if self.dead {
            return list(&["dead"]);
        }
        if self.with_incidents {
            return list(&["incidents"]);
        }
        if let Some(outcome) = self.outcome {
            // Only runs that failed or timed out are listed by outcome.
            let kind = match outcome {
                RunOutcome::Completed | RunOutcome::Cancelled => "status",
                _ => "outcome",
            };
            return list(&[kind, &text::variant(outcome)]);
        }
        // Most runs are completed, so that list comes later.
        if let Some(status) = self.status
            && status != Status::Completed
        {
            return list(&["status", status.name()]);
        }
        // The list of active runs is shorter than these three.
        if !self.active {
            if let Some(handler) = &self.handler {
                return list(&["handler", handler]);
            }
            if let Some(principal) = &self.principal {
                return list(&["principal", principal]);
            }
            if let Some(version) = self.version {
                return list(&["version", &version.to_string()]);
            }
        }
        if let Some(status) = self.status {
            return list(&["status", status.name()]);
        }
        if self.active {
            return list(&["active"]);
        }
        match &self.class {
            Some(class) => list(&["class", class]),
            None => list(&["all"]),
        }
    }

    /// The part of any list that is between `since` and `before`.
    pub(super) fn time_range(&self) -> Scan {
        let scan = Scan::all().starting_at(&keys::timed(self.since.unwrap_or_default(), b""));
        match self.before {
            Some(before) => scan.before(&keys::timed(before, b"")),
            None => scan,
        }
    }

    /// Whether a run passes the filter, apart from its time range.
    pub(super) fn matches(&self, head: &Head) -> bool {
        let spec = &head.state.spec;
        let listing = Listing::of(head);
        let fits = |wanted: &Option<String>, actual: &str| {
            wanted.as_ref().is_none_or(|wanted| wanted == actual)
        };
        fits(&self.class, &spec.class)
            && fits(&self.name, &spec.name)
            && fits(&self.handler, &spec.handler)
            && fits(&self.principal, &spec.provenance.principal)
            && (self.user.is_none() || self.user.as_deref() == spec.provenance.user())
            && (self.parent.is_none() || self.parent == spec.parent)
            && (self.job_id.is_none() || self.job_id == spec.options.job_id)
            && (self.outcome.is_none() || self.outcome == listing.outcome)
            && self.status.is_none_or(|status| status == listing.status)
            && self.version.is_none_or(|version| version == spec.version)
            && self
                .verdict
                .is_none_or(|verdict| verdict == listing.verdict)
            && (!self.active || !listing.status.has_ended())
            && (!self.dead || listing.dead)
            && (!self.with_incidents || listing.incidents > 0)
            && (!self.awaiting_approval || listing.awaits_approval)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::run::log::State;
    use crate::store::pins::from_json;

    const CHILD: &str = r#"{"id":"r","class":"c","name":"n","handler":"h","version":1,"priority":2,
        "seed":"s","parent":"p","root":"p","origin":null,"inbox":false,"max_duration_ms":3,
        "stop_grace_ms":4,"max_spawns":5,"budget":{"max_tool_calls":1,"max_recursion_depth":2,
        "max_tokens_in":3,"max_tokens_out":4,"max_cost_nanousd":5},"depth":0,
        "options":{"job_id":"j"},"fingerprint":null,"provenance":{"principal":"ann",
        "source":"caller","occasion":null,"emitter":null,"run":null,"trace":null},
        "replay_from":null}"#;

    #[test]
    fn parent_narrows_a_list_that_is_read_by_job_id() {
        let head = Head::new(State::new(from_json(CHILD), Timestamp::default()));
        let of_job = RunFilter::default().job_id("j");
        assert!(of_job.clone().parent("p").matches(&head));
        assert!(!of_job.parent("other").matches(&head));
    }
}
