//! Claims an actor's due intents, and takes up those that an earlier process had claimed.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::intent::{Intent, Outcome};
use super::stream;
use crate::actor::Actors;
use crate::actor::chains::Chain;
use crate::cell::{CellId, Durable, FAULT_PAUSE, Turn, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::{Pass, Row, Scan, Shard};
use crate::{Error, ErrorKind, Result, Timestamp};

/// How many intents are looked at before the pump waits for the disk.
const TURNS_PER_PASS: usize = 64;
/// An intent that has lost this many claims in a row may be what brings the host down.
const MAX_CRASHES: u32 = 100;

/// An actor that waits for a slot is woken when one is free. This is for one that a restart has forgotten.
const SLOT_BACKSTOP: Duration = Duration::from_secs(10);

/// What to commit, if nothing is left to acquire.
fn outcome_of(intent: &Intent) -> Option<Outcome> {
    intent
        .outcome
        .clone()
        .or_else(|| intent.stream.then(stream::interrupted))
}

async fn wait_for_slot(mut turn: Turn) -> Result<()> {
    let later = turn.next_time(Table::IntentsDue).await?;
    turn.set_due(
        &Work::Intents,
        later.into_iter().chain([turn.now() + SLOT_BACKSTOP]).min(),
    )
    .await?;
    turn.commit().await
}

impl Actors {
    pub(in crate::actor) async fn pump_intents(
        self: &Arc<Self>,
        actor: &CellId,
        mut spare: Option<Chain>,
    ) -> Result<()> {
        let mut durable = Durable::Known(Ok(()));
        for _ in 0..TURNS_PER_PASS {
            let (mut turn, chain) = self.begin(actor).await?;
            let Some(mut intent) = Intent::next_due(&turn, |_| true)
                .await?
                .filter(|_| self.may_work(actor))
            else {
                turn.due_with_first(&Work::Intents, Table::IntentsDue)
                    .await?;
                return turn.commit().await;
            };
            if outcome_of(&intent).is_none() {
                let pass = self.cells.begin_work(actor).ok_or_else(Error::moved)?;
                if let Some(slot) = spare.take().or_else(|| self.triggers.slots.take(actor)) {
                    durable = self.begin_attempt(turn, intent, (slot, pass)).await?;
                    continue;
                }
                // Those that need only their commit do not wait behind it.
                match Intent::next_due(&turn, |later| outcome_of(later).is_some()).await? {
                    Some(later) => intent = later,
                    None => return wait_for_slot(turn).await,
                }
            }
            if let Some(outcome) = outcome_of(&intent) {
                (_, durable) = self.settle(turn, chain, intent, outcome).boxed().await?;
            }
        }
        durable.wait().await
    }

    async fn begin_attempt(
        self: &Arc<Self>,
        mut turn: Turn,
        intent: Intent,
        slot: (Chain, Pass),
    ) -> Result<Durable> {
        let claimed = self.claim(&mut turn, intent).await?;
        let life = turn.life().clone();
        let actor = turn.id().clone();
        let durable = turn.submit().await?;
        let actors = self.clone();
        let claim_stored = life.barrier();
        self.with_slot(Box::pin(async move {
            let (_slot, pass) = slot;
            let Some(intent) = claimed else { return Ok(()) };
            claim_stored.wait().await?;
            actors.attempt(&actor, intent, pass.tenure.clone()).await
        }));
        Ok(durable)
    }

    /// Starts work that holds a slot, and afterwards passes that on.
    fn with_slot(self: &Arc<Self>, work: BoxFuture<'static, Result<()>>) {
        let actors = self.clone();
        let busy = self.triggers.busy.token();
        self.cells.tasks.spawn(async move {
            let result = work.await;
            actors.pass_slot_on();
            drop(busy);
            result
        });
    }

    fn pass_slot_on(self: &Arc<Self>) {
        if let Some((actor, slot)) = self
            .triggers
            .slots
            .grant()
            .filter(|_| !self.cells.tasks.is_draining())
        {
            let actors = self.clone();
            self.with_slot(Box::pin(async move {
                actors.pump_intents(&actor, Some(slot)).await
            }));
        }
    }

    /// `None` if the intent has failed instead.
    async fn claim(&self, turn: &mut Turn, mut intent: Intent) -> Result<Option<Intent>> {
        intent.crashes += u32::from(intent.claimed_by.is_some());
        let trigger = self
            .apps
            .current(turn.id().app())
            .and_then(|app| app.trigger(&intent.handler).cloned());
        let fault = match trigger {
            _ if intent.crashes >= MAX_CRASHES => {
                let message =
                    format!("it lost its claim {MAX_CRASHES} times in a row; see the server's log");
                ErrorKind::Internal.error(message).with_permanent(true)
            }
            Err(error) => error,
            Ok(trigger) => {
                self.triggers.claims.fetch_add(1, Ordering::SeqCst);
                intent.claim(
                    &self.triggers.claimant(turn),
                    turn.now(),
                    trigger.code.limits(),
                );
                return intent.save(turn).await.map(|()| Some(intent));
            }
        };
        self.fail_intent(turn, intent, fault).await.map(|()| None)
    }

    /// Gives up the claim, and has the intent tried again later or left as dead.
    pub(super) async fn fail_intent(
        &self,
        turn: &mut Turn,
        mut intent: Intent,
        error: Error,
    ) -> Result<()> {
        let delay = if error.is_host_fault() {
            Some(FAULT_PAUSE)
        } else {
            let retry = self
                .code_of(turn.id(), &intent)
                .map(|code| code.retry)
                .unwrap_or_default();
            intent.failures += 1;
            let delay = retry.after(intent.failures, &error);
            let Intent {
                id,
                handler,
                failures,
                ..
            } = &intent;
            let fate = if delay.is_some() {
                "will be tried again"
            } else {
                "is now dead"
            };
            self.note(
                turn.id(),
                format_args!(
                    "intent {id} (`{handler}`) failed on attempt {failures}, and {fate}: {error}"
                ),
            );
            delay
        };
        intent.due_at = delay.map(|delay| turn.now() + delay);
        intent.claimed_by = None;
        intent.crashes = 0;
        intent.error = Some(error);
        intent.save(turn).await
    }

    /// Ends the claims of the shards' last owner, without waiting for them to expire.
    pub(in crate::actor) async fn reclaim_intents(&self, shards: &[Shard]) -> Result<()> {
        // There are no more of them than that owner had slots.
        let claims = self
            .cells
            .index_in(shards, Index::Claims, Scan::all())
            .await?;
        let reclaim = |(key, _): Row| async move {
            let mut turn = self.cells.turn(&CellId::decode(&key)?).await?;
            if let Some(mut intent) = Intent::read(&turn, keys::number_of(&key)?).await?
                && intent
                    .claimed_by
                    .as_ref()
                    .is_some_and(|worker| *worker != self.triggers.claimant(&turn))
            {
                intent.due_at = Some(Timestamp::AT_ONCE);
                intent.save(&mut turn).await?;
            }
            turn.commit().await
        };
        futures_util::future::try_join_all(claims.into_iter().map(reclaim))
            .await
            .map(drop)
    }
}
