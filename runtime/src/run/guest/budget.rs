//! Reserving tokens and money before a call, and ending the run at a limit.

use std::time::Duration;

use super::{Exit, Flow, RunScope};
use crate::cell::{Turn, View};
use crate::run::event::{Effect, Marks, Outcome, Status};
use crate::run::journal::{Head, Journal};
use crate::run::usage::{self, Grant, Need, Share, Shortfall, Usage};
use crate::run::{cell, no_such_run};
use crate::{ErrorKind, Limit, Result};

enum Reservation {
    Made(Grant),
    Refused(Shortfall),
    /// Calls under way hold what it needs, and this is what they hold.
    Crowded(Usage),
}

async fn reserve_in(root: &mut Turn, run: &str, share: Share, need: Need) -> Result<Reservation> {
    let budget = Head::read(root).await?.ok_or_else(|| no_such_run(root.id()))?.state.spec.budget;
    let total = usage::set_share(root, run, share).await?;
    Ok(match (budget.fit(total.spent, need), budget.fit(total.spent.plus(total.reserved), need)) {
        // A call that names its size gets it now or not at all.
        (_, Err(shortfall @ (Limit::MaxTokensOut, _))) if !need.flexible => Reservation::Refused(shortfall),
        (Ok(alone), now) if now != Ok(alone) => Reservation::Crowded(total.reserved),
        (_, Err(shortfall)) => Reservation::Refused(shortfall),
        (_, Ok(grant)) => usage::set_share(root, run, Share { reserved: grant.usage, ..share })
            .await
            .map(|_| Reservation::Made(grant))?,
    })
}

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
                let reservation = reserve_in(&mut journal.turn, &self.spec.id, share, need).await?;
                journal.commit().await.map(|()| reservation)?
            } else {
                // Never two runs' turns at once.
                journal.commit().await?;
                let mut turn = cells.turn(&root).await?;
                let reservation = reserve_in(&mut turn, &self.spec.id, share, need).await?;
                turn.commit().await.map(|()| reservation)?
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
