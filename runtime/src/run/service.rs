//! Connects runs to the rest of the node: background tasks, due work, mail and changes of shards.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};

use super::effects::payer::{Payer, TurnPayer};
use super::lifecycle::{self, call_receipts, deadlock, lease};
use super::log::{Event, Journal, StartOptions, WakeReason};
use super::messages::{Mail, Start};
use super::{Runs, approval, chat, delivery, exec, requests, rerun};
use crate::actor::{ModelCaller, Runner};
use crate::app::Class;
use crate::base::clock::StepWatcher;
use crate::cell::{Behaviour, CellId, Route, Turn, Work};
use crate::sandbox::egress::Gateway;
use crate::store::{Shard, record};
use crate::telemetry::Provenance;
use crate::{Limit, Result, Timestamp};

impl Runs {
    /// Starts giving ready runs to workers.
    pub fn start(self: &Arc<Self>) {
        let tasks = &self.cells.tasks;
        tasks.spawn_service(exec::dispatch(self.clone()));
        tasks.spawn_service(follow_clock(self.clone(), self.cells.clock.watch_steps()));
    }
}

/// Resets the timers of working runs whenever the wall clock is set back. A timer is a time on that
/// clock, so those runs would otherwise be stopped late.
async fn follow_clock(runs: Arc<Runs>, mut steps: StepWatcher) {
    loop {
        steps.set_back().await;
        for run in runs.workers.working() {
            let shared = runs.clone();
            let timer = async move { on_timer(&shared, &run).await };
            runs.cells.tasks.spawn(timer);
        }
    }
}

/// Does whatever has fallen due for a run, and sets its timer again.
async fn on_timer(runs: &Arc<Runs>, run: &CellId) -> Result<()> {
    let mut journal = Journal::open(runs, run).await?;
    do_what_is_due(&mut journal).await?;
    // Even if nothing has changed: a step of the wall clock may be what made the timer due.
    journal.set_timer().await?;
    journal.commit().await
}

async fn do_what_is_due(journal: &mut Journal) -> Result<()> {
    lease::recover_if_lost(journal).await?;
    approval::reject_overdue(journal).await?;
    deadlock::check(journal).await?;
    let state = journal.state();
    let now = journal.now();
    if state.outcome.is_none()
        && let Some(stop) = &state.stop
        && stop.deadline.is_some_and(|at| at <= now)
    {
        let outcome = stop.outcome.clone();
        return lifecycle::end(journal, outcome).await;
    }
    if state.wake_at.is_some_and(|at| at <= now) {
        let by = WakeReason::Timer;
        journal.append(Event::Woken { by }).await?;
    }
    journal.heartbeat().await?;
    lifecycle::check_time(journal).await
}

/// A run that exists is swept to release its calls' answers. One that does not is a partial copy.
async fn on_sweep(runs: &Runs, run: &CellId) -> Result<()> {
    let exists = rerun::discard_abandoned_copy(&runs.cells, run).await?;
    if exists {
        call_receipts::release_recorded(runs, run).await?;
    }
    Ok(())
}

impl Behaviour for Runs {
    fn take_over(self: Arc<Self>, shards: Vec<Shard>) -> BoxFuture<'static, Result<()>> {
        self.note_takeover();
        async move { exec::refill_queue(&self, &shards).await }.boxed()
    }

    fn give_up(&self, shards: &BTreeSet<Shard>) {
        let is_lost = |run: &CellId| shards.contains(&run.shard());
        self.deferred.take(is_lost);
        self.workers.dismiss_all(is_lost);
    }

    fn on_due(self: Arc<Self>, run: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        async move {
            match work {
                Work::Sweep => on_sweep(&self, &run).await,
                _ => on_timer(&self, &run).await,
            }
        }
        .boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            let (sent_at, mail): (Timestamp, Mail) = record::decode(&body)?;
            delivery::receive(&self, turn, sent_at, mail).await
        }
        .boxed()
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        requests::routes(&self)
    }
}

impl Runner for Runs {
    fn check_queue(&self, app: &str, class: &str, priority: u8) -> Result<()> {
        let pressure = self.scheduler.pressure(app);
        let max = self.apps.limit(app, class, Limit::QueuedRuns);
        pressure.check_room(app, priority, max, &self.apps.host_config().limits)
    }

    fn start_mail(&self, actor: &CellId, class: &Class, handler: &str) -> Result<(CellId, Bytes)> {
        let options = StartOptions::default();
        let provenance = Provenance::through(None, actor, None);
        let mut start = Start::unrestricted(actor, class, handler, "null", &options, provenance)?;
        start.spec.inbox = true;
        start.into_mail(actor.app())
    }

    fn end_answer<'a>(
        self: Arc<Self>,
        actor: &'a mut Turn,
        conversation: &'a str,
        run: &'a CellId,
    ) -> BoxFuture<'a, Result<()>> {
        async move { chat::end_answer(&self, actor, conversation, run).await }.boxed()
    }

    fn model_gateway(
        self: Arc<Self>,
        caller: ModelCaller,
        method: &http::Method,
        uri: &http::Uri,
    ) -> Option<Gateway> {
        let route = (self.find_model_route)(&caller.class, method, uri)?;
        Some(Payer::Turn(TurnPayer::new(self, caller).into()).into_gateway(route))
    }

    fn wake_mail(&self) -> Bytes {
        Mail::Messages.encode(Timestamp::default())
    }
}
