//! Lists of runs, the newest first, each read from an index.

use serde::Deserialize;

use super::event::Status;
use super::journal::Head;
use super::state::State;
use super::{RunInfo, Runs, cell};
use crate::cell::Turn;
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::{ErrorKind, Page, Paging, Result};

/// Which runs to list. Each part that is given narrows the list.
#[derive(Clone, Debug, Default, Deserialize)]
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
}

impl RunFilter {
    /// Only runs with this status.
    pub fn status(self, status: Status) -> Self {
        Self { status: Some(status), ..self }
    }

    /// Only runs of this class.
    pub fn class(self, class: impl Into<String>) -> Self {
        Self { class: Some(class.into()), ..self }
    }

    /// Only runs of this actor.
    pub fn actor(self, class: impl Into<String>, name: impl Into<String>) -> Self {
        Self { name: Some(name.into()), ..self.class(class) }
    }

    /// Only runs of this handler.
    pub fn handler(self, handler: impl Into<String>) -> Self {
        Self { handler: Some(handler.into()), ..self }
    }

    /// Only the children of this run.
    pub fn parent(self, run: impl Into<String>) -> Self {
        Self { parent: Some(run.into()), ..self }
    }

    /// Only runs that have not ended.
    pub fn active(self) -> Self {
        Self { active: true, ..self }
    }

    /// Only runs that failed or timed out, and have not been redriven or replayed.
    pub fn dead(self) -> Self {
        Self { dead: true, ..self }
    }

    /// Only runs that wait for someone's decision.
    pub fn awaiting_approval(self) -> Self {
        Self { awaiting_approval: true, ..self }
    }

    /// The narrowest list that holds all the runs asked for.
    fn facet(&self) -> Result<Vec<&str>> {
        Ok(match self {
            Self { name: Some(_), class: None, .. } => {
                return Err(ErrorKind::InvalidRequest.error("an actor's name needs its class; give `class` too"));
            }
            Self { awaiting_approval: true, .. } => vec!["approval"],
            Self { parent: Some(parent), .. } => vec!["parent", parent],
            Self { name: Some(name), class: Some(class), active: true, .. } => vec!["busy", class, name],
            Self { name: Some(name), class: Some(class), .. } => vec!["actor", class, name],
            Self { dead: true, .. } => vec!["dead"],
            Self { status: Some(status), .. } => vec!["status", status.name()],
            Self { active: true, .. } => vec!["active"],
            Self { class: Some(class), .. } => vec!["class", class],
            _ => vec!["all"],
        })
    }

    fn admits(&self, head: &Head) -> bool {
        let (spec, listing) = (&head.state.spec, Listing::of(head));
        let fits = |wanted: &Option<String>, actual: &str| wanted.as_ref().is_none_or(|wanted| wanted == actual);
        fits(&self.class, &spec.class)
            && fits(&self.name, &spec.name)
            && fits(&self.handler, &spec.handler)
            && self.status.is_none_or(|status| status == listing.status)
            && !(self.active && listing.status.has_ended())
            && (listing.dead || !self.dead)
            && (listing.awaits_approval || !self.awaiting_approval)
    }
}

/// What decides the lists that a run is in, besides its spec.
#[derive(Clone, Copy, PartialEq)]
pub struct Listing {
    status: Status,
    dead: bool,
    awaits_approval: bool,
}

impl Listing {
    pub fn of(head: &Head) -> Self {
        let status = head.state.shown_status();
        Self {
            status,
            awaits_approval: head.state.pending_approval().is_some(),
            dead: matches!(status, Status::Failed | Status::TimedOut) && head.redriven_as.is_none(),
        }
    }

    fn facets(self, state: &State) -> Vec<Vec<&str>> {
        let (class, name) = (&*state.spec.class, &*state.spec.name);
        let mut facets =
            vec![vec!["all"], vec!["status", self.status.name()], vec!["class", class], vec!["actor", class, name]];
        facets.extend(state.spec.parent.as_deref().map(|parent| vec!["parent", parent]));
        facets.extend(self.awaits_approval.then(|| vec!["approval"]));
        facets.extend(self.dead.then(|| vec!["dead"]));
        if !self.status.has_ended() {
            facets.extend([vec!["active"], vec!["busy", class, name]]);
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
    let [before, after] =
        [before, after].map(|listing| listing.map(|listing| listing.facets(state)).unwrap_or_default());
    let place = keys::timed(state.created_at, state.spec.id.as_bytes());
    for (facets, others, entry) in [(&before, &after, None), (&after, &before, Some(&()))] {
        for facet in facets.iter().filter(|facet| !others.contains(facet)) {
            let key = [prefix(turn.id().app(), facet), place.clone()].concat();
            turn.set_index(Index::Runs, &key, entry);
        }
    }
}

impl Runs {
    /// Where the filter is narrower than any index, a page may be short or empty and still have a next.
    pub async fn list(&self, app: &str, filter: &RunFilter, paging: &Paging) -> Result<Page<RunInfo>> {
        let prefix = prefix(app, &filter.facet()?);
        let rows = self.cells.index(Index::Runs, paging.narrow(Scan::prefix(&prefix).reversed(true))?).await?;
        let ids = paging
            .page(rows, |(key, _)| cell(app, &String::from_utf8_lossy(keys::split_timed(&key[prefix.len()..])?.1)))?;
        let mut items = Vec::new();
        for run in ids.items {
            let head = Head::read(&self.cells.view(&run).await?).await?;
            items.extend(head.filter(|head| filter.admits(head)).map(RunInfo::of));
        }
        Ok(Page { items, next: ids.next })
    }
}
