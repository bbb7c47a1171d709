//! What an operator does to a run. Each returns once its entry is durable.

use std::sync::Arc;

use super::log::event::{Event, Waker};
use super::log::journal::{Head, Journal};
use super::log::payload::Payload;
use super::steering::Steering;
use super::{RunInfo, Runs};
use crate::actor::{fingerprint, key_reused};
use crate::base::text;
use crate::cell::{CellId, Receipt};
use crate::{ErrorKind, Limit, Limits, Result};

impl Journal {
    /// Commits, also after a refusal: that rests on what the turn saw, which must be durable first.
    pub async fn conclude(self, result: Result<()>) -> Result<RunInfo> {
        if let Err(error) = result {
            let mut turn = self.turn;
            turn.roll_back();
            return turn.commit().await.and(Err(error));
        }
        let runs = self.runs.clone();
        let run = self.turn.id().clone();
        let head = Head::clone(&self.head);
        self.commit().await?;
        runs.with_output(&run, head).await
    }

    async fn signal_once(&mut self, name: &str, payload: String, key: Option<&str>) -> Result<()> {
        let Some(key) = key else {
            return self.signal(name.into(), payload).await;
        };
        let fingerprint = fingerprint(name, &payload);
        match self.turn.receipt::<[u8; 32]>(Receipt::Call, key).await? {
            Some(earlier) if earlier == fingerprint => Ok(()),
            Some(_) => Err(key_reused()),
            None => {
                self.signal(name.into(), payload).await?;
                self.turn
                    .keep_receipt(Receipt::Call, key, &fingerprint)
                    .await
            }
        }
    }

    async fn set_paused(&mut self, paused: bool) -> Result<()> {
        self.check_active()?;
        match (self.state().paused, paused) {
            (_, true) if self.state().stop.is_some() => {
                Err(ErrorKind::Conflict.error("the run is stopping, and cannot be paused"))
            }
            (false, true) => self.append(Event::Paused {}).await,
            (true, false) => self.append(Event::Resumed {}).await,
            (false, false) if self.state().verdict == crate::Verdict::Pause => Err(ErrorKind::Conflict.error(
                "the run is held by the app's settings, and has no pause of its own to end; it goes on once nothing pauses \
                 it in `torpor control show APP`, and there is room under `max_parallel_runs`",
            )),
            _ => Ok(()),
        }
    }

    async fn wake(&mut self) -> Result<()> {
        self.check_active()?;
        if self.state().is_waiting() {
            self.append(Event::Woken {
                by: Waker::Operator,
            })
            .await?;
        }
        Ok(())
    }
}

impl Runs {
    /// The turn of a run that a caller named.
    pub(super) async fn attend(self: &Arc<Self>, run: &CellId) -> Result<Journal> {
        self.head(run).await?;
        let mut journal = self.journal(run).await?;
        // First, or the next entry would count the time that the server was down as work.
        journal.check_lease().await.map(|()| journal)
    }

    fn limits(&self) -> &Limits {
        &self.apps.host_config().limits
    }

    pub async fn signal(
        self: &Arc<Self>,
        run: &CellId,
        name: &str,
        payload: &str,
        key: Option<&str>,
        by: &str,
    ) -> Result<RunInfo> {
        text::check_name(name, "the signal's name", self.limits())?;
        key.iter()
            .try_for_each(|key| text::check_name(key, "the idempotency key", self.limits()))?;
        let payload = text::payload(payload, "the signal's payload", self.limits())?;
        let mut journal = self.attend(run).await?;
        self.actors
            .isolation()
            .check(&journal.state().spec.actor(run.app()))?;
        let key = key.map(|key| Receipt::owned_key(by, key));
        let result = journal.signal_once(name, payload, key.as_deref()).await;
        journal.conclude(result).await
    }

    pub async fn cancel(self: &Arc<Self>, run: &CellId, by: &str) -> Result<RunInfo> {
        let mut journal = self.attend(run).await?;
        let steering = Steering::begin(&journal, by, "run.cancel");
        let result = journal.cancel().await;
        steering.conclude(journal, result).await
    }

    pub async fn set_paused(
        self: &Arc<Self>,
        run: &CellId,
        paused: bool,
        by: &str,
    ) -> Result<RunInfo> {
        let mut journal = self.attend(run).await?;
        let steering = Steering::begin(
            &journal,
            by,
            if paused { "run.pause" } else { "run.resume" },
        );
        let result = journal.set_paused(paused).await;
        steering.conclude(journal, result).await
    }

    pub async fn wake(self: &Arc<Self>, run: &CellId, by: &str) -> Result<RunInfo> {
        let mut journal = self.attend(run).await?;
        let steering = Steering::begin(&journal, by, "run.wake");
        let result = journal.wake().await;
        steering.conclude(journal, result).await
    }

    /// Appends a note as entry `seq`. The guest never sees it.
    pub async fn append_note(
        self: &Arc<Self>,
        run: &CellId,
        seq: u64,
        kind: &str,
        payload: &str,
        by: &str,
    ) -> Result<RunInfo> {
        text::check_name(kind, "the note's kind", self.limits())?;
        let payload = text::payload(payload, "the note's payload", self.limits())?;
        let mut journal = self.attend(run).await?;
        let steering = Steering::begin(&journal, by, "run.note");
        let result = async {
            journal.check_active().and(journal.expect(seq))?;
            self.limits()
                .check(Limit::LogEntries, seq as usize, "the run's log")?;
            let payload = Payload::store(&self.cells, run.app(), payload).await?;
            journal
                .append(Event::Note {
                    kind: kind.into(),
                    payload,
                })
                .await
        };
        let result = result.await;
        steering.conclude(journal, result).await
    }
}
