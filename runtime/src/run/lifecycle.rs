//! How a run is signalled, stopped and ended, whoever asks for it.

use futures_util::FutureExt;

use super::log;
use super::log::event::{Event, Outcome, Status, Waker};
use super::log::journal::{AsTurn, Child, Journal};
use super::log::payload::Payload;
use super::mail::{Mail, Watcher};
use super::start::Start;
use crate::actor::InboxReport;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Limit, Result};

/// A run that has lost this many leases without getting anywhere may be what brings the host down.
const MAX_CRASHES: u32 = 100;
const MAX_SIGNALS: u64 = 10_000;

impl<T: AsTurn> Journal<T> {
    /// After `Overloaded` nothing has been written.
    pub async fn signal(&mut self, name: String, payload: String) -> Result<()> {
        self.check_active()?;
        self.check_signal_room()?;
        let payload = Payload::store(&self.runs.cells, self.view().id().app(), payload).await?;
        self.buffer_signal(name, payload).await
    }

    /// For mail, which waits while the run's actor is isolated.
    pub fn check_signal_mail(&self) -> Result<()> {
        self.runs
            .actors
            .isolation()
            .defer(&self.state().spec.actor(self.view().id().app()))
            .and(self.check_signal_room())
    }

    fn check_signal_room(&self) -> Result<()> {
        if self.state().signals < MAX_SIGNALS || self.state().outcome.is_some() {
            return Ok(());
        }
        let message = format!(
            "the run has {MAX_SIGNALS} signals that it has not waited for; try again once it has"
        );
        Err(ErrorKind::Overloaded.error(message))
    }

    pub async fn buffer_signal(&mut self, name: String, payload: Payload) -> Result<()> {
        let awaited = format!("signal:{name}");
        self.append(Event::Signal { name, payload }).await?;
        self.wake_for(&awaited, Waker::Signal).await
    }

    pub async fn cancel(&mut self) -> Result<()> {
        self.stop(Outcome::of(
            Status::Cancelled,
            Some(ErrorKind::Cancelled.error("the run was cancelled")),
        ))
        .await
    }

    /// Settles that the run ends with `outcome`, and gives the guest its grace to clean up.
    pub async fn stop(&mut self, outcome: Outcome) -> Result<()> {
        self.check_active()?;
        let state = self.state();
        if state.stop.is_some() {
            return Ok(());
        }
        if state.is_held() || (state.lease == 0 && state.progress.effects == 0) {
            self.cancel_children().await?;
            return self.end(outcome).await;
        }
        self.append(Event::Stopping { outcome }).await?;
        self.cancel_children().await
    }

    /// Stops the run if its working time is used up.
    pub async fn check_time(&mut self) -> Result<()> {
        if self.working_time_left().is_none_or(|left| !left.is_zero()) {
            return Ok(());
        }
        self.time_out().await
    }

    pub async fn time_out(&mut self) -> Result<()> {
        let spec = &self.state().spec;
        let class_ms =
            self.runs
                .apps
                .limit(self.view().id().app(), &spec.class, Limit::MaxDuration);
        let (max_ms, what) = match spec.shared_max_duration_ms() {
            Some(shared_ms) if spec.max_duration_ms < shared_ms.min(class_ms) => (
                shared_ms,
                "the working time of the run, and of those that share its limit,",
            ),
            _ => (spec.max_duration_ms, "the run's working time"),
        };
        let limits = self
            .runs
            .apps
            .host_config()
            .limits
            .with(Limit::MaxDuration, max_ms);
        let error = limits.passed(ErrorKind::Timeout, Limit::MaxDuration, what);
        let outcome = Outcome::of(Status::TimedOut, Some(error.with_permanent(true)));
        self.stop(Outcome {
            limit_hit: Some("max_duration".into()),
            ..outcome
        })
        .await
    }

    /// Each child is told once, since it is then no longer this run's to cancel.
    pub async fn cancel_children(&mut self) -> Result<()> {
        for (id, value) in self.view().scan(Table::Children, Scan::all()).await? {
            let child: Child = record::decode(&value)?;
            if child.owned {
                self.turn().put_record(
                    Table::Children,
                    &id,
                    &Child {
                        owned: false,
                        ..child
                    },
                );
                Mail::Cancel
                    .post(self.turn(), &String::from_utf8_lossy(&id))
                    .await?;
            }
        }
        Ok(())
    }

    pub async fn fail(&mut self, error: Error) -> Result<()> {
        self.end(Outcome::of(Status::Failed, Some(error))).await
    }

    pub async fn end(&mut self, outcome: Outcome) -> Result<()> {
        self.end_with(outcome, None).await
    }

    async fn end_with(&mut self, outcome: Outcome, successor: Option<Start>) -> Result<()> {
        self.charge_abandoned_calls().await?;
        self.append(Event::Ended(outcome.clone())).await?;
        self.runs.workers.dismiss(self.view().id());
        self.release_slots().await?;
        self.report(&outcome).boxed().await?;
        if self.state().stop.is_some() {
            self.cancel_children().await?;
        }
        if outcome.continued_as.is_none() {
            for watcher in self.watchers().await? {
                watcher.tell(self.turn(), &outcome).await?;
            }
        }
        let app = self.view().id().app();
        let actor = self.state().spec.actor(app);
        let successor = successor.map(|next| next.into_mail(app)).transpose()?;
        if self.state().spec.inbox {
            let unsettled = self.state().messages.clone();
            let denied = self.state().verdict == crate::Verdict::Deny;
            let report = InboxReport {
                unsettled,
                error: outcome.error,
                denied,
                successor,
            };
            return report.post(self.turn(), &actor).await;
        }
        match successor {
            Some((next, mail)) => self.turn().send(&next, mail).await,
            None => Ok(()),
        }
    }

    /// Ends the run, and hands `next` its watchers, its active children and the signals that it has not taken.
    pub async fn continue_as(&mut self, mut next: Start) -> Result<()> {
        next.watchers = self.watchers().await?;
        for (id, value) in self.view().scan(Table::Children, Scan::all()).await? {
            let Child { owned, ended } = record::decode(&value)?;
            next.children
                .extend((owned && ended.is_none()).then(|| String::from_utf8_lossy(&id).into()));
        }
        let id = next.spec.id.clone();
        self.end_with(
            Outcome {
                continued_as: Some(id.clone()),
                ..Outcome::of(Status::Completed, None)
            },
            Some(next),
        )
        .await?;
        let mut entries = Vec::new();
        for (key, _) in self.view().scan(Table::Signals, Scan::all()).await? {
            entries.push(keys::number_of(&key)?);
        }
        entries.sort_unstable();
        for seq in entries {
            if let (_, Event::Signal { name, payload }) = log::event(self.view(), seq).await? {
                let payload = serde_json::to_string(&payload).unwrap_or_default();
                Mail::PassedSignal { name, payload }
                    .post(self.turn(), &id)
                    .await?;
            }
        }
        Ok(())
    }

    async fn watchers(&self) -> Result<Vec<Watcher>> {
        self.view()
            .scan(Table::Watchers, Scan::all())
            .await?
            .iter()
            .map(|(_, value)| record::decode(value))
            .collect()
    }

    /// Makes a run ready again if it is leased to a worker that is no more.
    pub async fn check_lease(&mut self) -> Result<()> {
        if self.state().status != Status::Running || self.runs.workers.is_working(self.view().id())
        {
            return Ok(());
        }
        self.append(Event::LeaseLost {}).await?;
        self.charge_abandoned_calls().await?;
        if self.state().crashes < MAX_CRASHES {
            return Ok(());
        }
        let message = format!(
            "the run lost its worker {MAX_CRASHES} times in a row; see the server's log, and redrive it"
        );
        self.fail(ErrorKind::Internal.error(message)).await
    }

    /// Does whatever has fallen due.
    pub async fn on_timer(&mut self) -> Result<()> {
        self.check_lease().await?;
        self.lapse_approvals().await?;
        self.check_deadlock().await?;
        let state = self.state();
        let now = self.now();
        if let Some(stop) = state
            .stop
            .as_ref()
            .filter(|stop| stop.deadline.is_some_and(|at| at <= now) && state.outcome.is_none())
        {
            return self.end(stop.outcome.clone()).await;
        }
        if state.wake_at.is_some_and(|at| at <= now) {
            self.append(Event::Woken { by: Waker::Timer }).await?;
        }
        let wall = self.view().now();
        let was_set_back = wall < self.head.heartbeat_at;
        if was_set_back || self.head.heartbeat_at + self.state().spec.heartbeat() <= wall {
            self.head.heartbeat_at = wall;
            if self.state().status == Status::Running {
                self.charge_time(self.working_ms()).await?;
                self.limit_to_shared_time().await?;
            }
        }
        self.check_time().await
    }
}
