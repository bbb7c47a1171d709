//! Reserving tokens and money before a call, and ending the run at a limit.

use std::time::Duration;

use super::{Exit, Flow, RunScope};
use crate::ErrorKind;
use crate::cell::View;
use crate::run::cell;
use crate::run::event::{Effect, Marks, Outcome, Status};
use crate::run::journal::{Head, Journal};
use crate::run::requests::{self, Request};
use crate::run::usage::{self, Grant, Need, Reservation, Shortfall};

impl RunScope {
    /// Durably reserves what a call needs, from the run's budget and its root's. All earlier entries are then durable too.
    pub async fn reserve(&mut self, mut journal: Journal, effect: &Effect, need: Need) -> Flow<Grant> {
        let (cells, root) = (self.runs.cells.clone(), cell(self.run.app(), &self.spec.root)?);
        let (need, cut_by) = match self.spec.budget.fit(journal.state().usage, need) {
            Ok(own) => (Need { tokens_out: own.usage.tokens_out, ..need }, own.cut_by),
            Err(shortfall) => return Err(self.hit_limit(journal, effect, shortfall).await),
        };
        loop {
            journal.mark_drawing();
            let share = journal.share();
            let reservation = if root == self.run {
                let reservation = usage::reserve(&mut journal.turn, &self.spec.id, share, need).await?;
                journal.commit().await.map(|()| reservation)?
            } else {
                // Never two runs' turns at once.
                journal.commit().await?;
                requests::ask(&cells, &root, &Request::Reserve(self.spec.id.clone(), share, need)).await?
            };
            match reservation {
                Reservation::Made(grant) => return Ok(Grant { cut_by: grant.cut_by.or(cut_by), ..grant }),
                Reservation::Refused(shortfall) => {
                    let journal = self.journal().await?;
                    return Err(self.hit_limit(journal, effect, shortfall).await);
                }
                Reservation::Crowded(held) => {
                    let freed =
                        |view: View| async move { Ok((usage::share(&view, "").await?.reserved != held).then_some(())) };
                    tokio::select! {
                        // Timed, since others may free and take the same amount between two looks.
                        _ = tokio::time::timeout(Duration::from_secs(1), cells.until(&root, freed)) => {}
                        () = self.stopping() => {}
                    }
                }
            }
            journal = self.journal().await?;
            journal = self.heed(journal, effect).await?;
        }
    }

    /// Settles that the run ends for this limit, and tells the guest in place of `effect`.
    pub async fn hit_limit(&mut self, mut journal: Journal, effect: &Effect, (limit, max): Shortfall) -> Exit {
        let error = self.class.limits().with(limit, max).passed(ErrorKind::LimitExceeded, limit, "the run");
        let outcome =
            Outcome { limit_hit: Some(limit.name().into()), ..Outcome::of(Status::Failed, Some(error.clone())) };
        if let Err(fault) = journal.stop(outcome).await {
            return fault.into();
        }
        let marks = Marks { told_to_stop: true, ..Marks::default() };
        self.record_with(journal, effect.clone(), Err(error), marks).await.map_or_else(|exit| exit, Exit::Answer)
    }

    /// Completes once the run is to stop and its guest has not been told.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        let (cells, run) = (self.runs.cells.clone(), self.run.clone());
        let untold =
            async |view: View| Ok(Head::read(&view).await?.and_then(|head| head.state.stop).filter(|stop| !stop.told));
        async move { cells.watch(&run, untold).await }
    }
}
