//! Lists of runs, the newest first, each read from an index.

use serde::Deserialize;

use crate::base::text;
use crate::cell::Turn;
use crate::run::log::event::{Spec, Status};
use crate::run::log::journal::Head;
use crate::run::log::state::State;
use crate::run::report::RunOutcome;
use crate::run::{RunInfo, Runs, cell};
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::{ErrorKind, Page, Paging, Result, Timestamp, Verdict};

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

    /// As [`RunFilter::principal`], unless it names one already.
    pub(crate) fn or_principal(self, principal: &str) -> Self {
        Self {
            principal: self.principal.or_else(|| Some(principal.into())),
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

    /// Only runs that ended so.
    pub fn outcome(self, outcome: RunOutcome) -> Self {
        Self {
            outcome: Some(outcome),
            ..self
        }
    }

    /// Only runs on which this is policy's last word.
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

    /// Only runs that were started then or later.
    pub fn since(self, since: Timestamp) -> Self {
        Self {
            since: Some(since),
            ..self
        }
    }

    /// Only runs that were started before then.
    pub fn before(self, before: Timestamp) -> Self {
        Self {
            before: Some(before),
            ..self
        }
    }

    /// The same filter, with the name under which its class is stored.
    fn as_stored(&self, apps: &crate::app::Apps, app: &str) -> Self {
        Self {
            class: self
                .class
                .as_ref()
                .map(|class| apps.stored_class(app, class)),
            ..self.clone()
        }
    }

    /// The narrowest list that holds all the runs asked for.
    fn facet(&self, app: &str) -> Result<Vec<u8>> {
        let version = self.version.unwrap_or_default().to_string();
        let outcome = text::variant(self.outcome);
        let verdict = text::variant(self.verdict);
        let facet: Vec<&str> = match self {
            Self {
                name: Some(_),
                class: None,
                ..
            } => {
                return Err(ErrorKind::InvalidRequest
                    .error("an actor's name needs its class; give `class` too"));
            }
            Self {
                job_id: Some(id), ..
            } => vec!["job", id],
            Self {
                awaiting_approval: true,
                ..
            } => vec!["approval"],
            Self {
                verdict: Some(given),
                ..
            } if *given != Verdict::Allow => vec!["verdict", &verdict],
            Self {
                parent: Some(parent),
                ..
            } => vec!["parent", parent],
            Self {
                name: Some(name),
                class: Some(class),
                active: true,
                ..
            } => vec!["busy", class, name],
            Self {
                name: Some(name),
                class: Some(class),
                ..
            } => vec!["actor", class, name],
            Self { dead: true, .. } => vec!["dead"],
            Self {
                with_incidents: true,
                ..
            } => vec!["incidents"],
            Self {
                outcome: Some(RunOutcome::Completed | RunOutcome::Cancelled),
                ..
            } => vec!["status", &outcome],
            Self {
                outcome: Some(_), ..
            } => vec!["outcome", &outcome],
            Self {
                status: Some(status),
                ..
            } if *status != Status::Completed => vec!["status", status.name()],
            Self {
                handler: Some(handler),
                active: false,
                ..
            } => vec!["handler", handler],
            Self {
                principal: Some(principal),
                active: false,
                ..
            } => vec!["principal", principal],
            Self {
                version: Some(_),
                active: false,
                ..
            } => vec!["version", &version],
            Self {
                status: Some(status),
                ..
            } => vec!["status", status.name()],
            Self { active: true, .. } => vec!["active"],
            Self {
                class: Some(class), ..
            } => vec!["class", class],
            _ => vec!["all"],
        };
        Ok(prefix(app, &facet))
    }

    fn admits(&self, head: &Head) -> bool {
        let spec = &head.state.spec;
        let listing = Listing::of(head);
        let fits = |wanted: &Option<String>, actual: &str| {
            wanted.as_ref().is_none_or(|wanted| wanted == actual)
        };
        fits(&self.class, &spec.class)
            && fits(&self.name, &spec.name)
            && fits(&self.handler, &spec.handler)
            && self.status.is_none_or(|status| status == listing.status)
            && !(self.active && listing.status.has_ended())
            && (listing.dead || !self.dead)
            && fits(&self.principal, &spec.provenance.principal)
            && (self.job_id.is_none() || self.job_id == spec.options.job_id)
            && self.version.is_none_or(|version| version == spec.version)
            && (self.outcome.is_none() || self.outcome == listing.ending)
            && self
                .verdict
                .is_none_or(|verdict| verdict == listing.verdict)
            && (listing.incidents > 0 || !self.with_incidents)
            && (listing.awaits_approval || !self.awaiting_approval)
    }
}

/// What decides the lists that a run is in, besides its spec.
#[derive(Clone, Copy, PartialEq)]
pub struct Listing {
    status: Status,
    dead: bool,
    awaits_approval: bool,
    version: u64,
    ending: Option<RunOutcome>,
    verdict: Verdict,
    incidents: u32,
}

impl Listing {
    pub fn of(head: &Head) -> Self {
        let status = head.state.shown_status();
        Self {
            status,
            awaits_approval: head.state.pending_approvals().next().is_some(),
            version: head.state.spec.version,
            ending: head.state.ending(),
            verdict: head.state.verdict,
            incidents: head.incidents,
            dead: head.is_dead(),
        }
    }

    /// The prefix of each list.
    fn facets(self, app: &str, spec: &Spec) -> Vec<Vec<u8>> {
        let class = &*spec.class;
        let name = &*spec.name;
        let is_active = !self.status.has_ended();
        let mut facets = Vec::new();
        let mut add =
            |is_in: bool, facet: &[&str]| facets.extend(is_in.then(|| prefix(app, facet)));
        add(true, &["all"]);
        add(true, &["status", self.status.name()]);
        add(true, &["class", class]);
        add(true, &["actor", class, name]);
        add(true, &["handler", &spec.handler]);
        add(true, &["principal", &spec.provenance.principal]);
        add(true, &["version", &self.version.to_string()]);
        add(
            spec.parent.is_some(),
            &["parent", spec.parent.as_deref().unwrap_or_default()],
        );
        add(
            spec.options.job_id.is_some(),
            &["job", spec.options.job_id.as_deref().unwrap_or_default()],
        );
        add(self.awaits_approval, &["approval"]);
        add(self.dead, &["dead"]);
        add(self.incidents > 0, &["incidents"]);
        add(is_active, &["active"]);
        // `app::class_names::classes_with_actors` reads this list too.
        add(is_active, &["busy", class, name]);
        if self.verdict != Verdict::Allow {
            add(true, &["verdict", &text::variant(self.verdict)]);
        }
        if matches!(self.status, Status::Failed | Status::TimedOut) {
            add(true, &["outcome", &text::variant(self.ending)]);
        }
        facets
    }
}

fn prefix(app: &str, facet: &[&str]) -> Vec<u8> {
    keys::names(&[&[app], facet].concat())
}

/// Moves a run from the lists of `before` to those of `after`.
pub fn update(turn: &mut Turn, state: &State, before: Option<Listing>, after: Option<Listing>) {
    if before == after {
        return;
    }
    let [before, after] = [before, after].map(|listing| {
        listing
            .map(|listing| listing.facets(turn.id().app(), &state.spec))
            .unwrap_or_default()
    });
    let place = keys::timed(state.created_at, state.spec.id.as_bytes());
    for (facets, others, entry) in [(&before, &after, None), (&after, &before, Some(&()))] {
        for facet in facets.iter().filter(|facet| !others.contains(facet)) {
            turn.set_index(Index::Runs, &[&facet[..], &place].concat(), entry);
        }
    }
}

impl Runs {
    /// Where the filter is narrower than any index, a page may be short or empty and still have a next.
    pub async fn list(
        &self,
        app: &str,
        filter: &RunFilter,
        paging: &Paging,
    ) -> Result<Page<RunInfo>> {
        let Page { items, next } = self.heads(app, filter, paging).await?;
        Ok(Page {
            items: items
                .into_iter()
                .map(|head| self.info_of(app, head))
                .collect(),
            next,
        })
    }

    /// The runs whose logs refer to an artifact.
    pub async fn referring_to(
        &self,
        app: &str,
        digest: &str,
        paging: &Paging,
    ) -> Result<Page<RunInfo>> {
        let prefix = keys::names(&[app, digest]);
        let rows = self
            .cells
            .index(Index::References, paging.narrow(Scan::prefix(&prefix))?)
            .await?;
        let ids = paging.page(rows, |(key, _)| {
            cell(
                app,
                String::from_utf8_lossy(&key[prefix.len()..]).trim_end_matches('\0'),
            )
        })?;
        let mut items = Vec::new();
        for run in ids.items {
            items.extend(
                Head::read(&self.cells.view(&run).await?)
                    .await?
                    .map(RunInfo::of),
            );
        }
        Ok(Page {
            items,
            next: ids.next,
        })
    }

    pub async fn heads(
        &self,
        app: &str,
        filter: &RunFilter,
        paging: &Paging,
    ) -> Result<Page<Head>> {
        let filter = &filter.as_stored(&self.apps, app);
        let prefix = filter.facet(app)?;
        let started = Scan::all().starting_at(&keys::timed(filter.since.unwrap_or_default(), b""));
        let started = filter.before.into_iter().fold(started, |scan, before| {
            scan.before(&keys::timed(before, b""))
        });
        let rows = self
            .cells
            .index(
                Index::Runs,
                paging.narrow(started.under(&prefix).reversed(true))?,
            )
            .await?;
        let ids = paging.page(rows, |(key, _)| {
            cell(
                app,
                &String::from_utf8_lossy(keys::split_timed(&key[prefix.len()..])?.1),
            )
        })?;
        let mut items = Vec::new();
        for run in ids.items {
            let head = Head::read(&self.cells.view(&run).await?).await?;
            items.extend(head.filter(|head| filter.admits(head)));
        }
        Ok(Page {
            items,
            next: ids.next,
        })
    }
}
