//! Claims an actor's due intents, and takes up those that an earlier process had claimed.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::intent::Intent;
use super::stream;
use crate::actor::Actors;
use crate::cell::{CellId, Durable, FAULT_PAUSE, Turn, Work};
use crate::store::Scan;
use crate::store::keys::{self, Index, Table};
use crate::{Error, ErrorKind, Result};

/// How many intents are looked at before the pump waits for the disk.
const TURNS_PER_PASS: usize = 64;
/// An intent that has lost this many claims in a row may be what brings the host down.
const MAX_CRASHES: u32 = 100;

impl Actors {
    pub(in crate::actor) async fn pump_intents(self: &Arc<Self>, actor: &CellId) -> Result<()> {
        let (slots, mut spare, mut durable) = (&self.triggers.slots, None, Durable::Known(Ok(())));
        for _ in 0..TURNS_PER_PASS {
            let (mut turn, chain) = self.begin(actor).await?;
            let Some(intent) = Intent::next_due(&turn).await?.filter(|_| !self.cells.tasks.is_draining()) else {
                turn.due_with_first(&Work::Intents, Table::IntentsDue).await?;
                return turn.commit().await;
            };
            if let Some(outcome) = intent.outcome.clone().or_else(|| intent.stream.then(stream::interrupted)) {
                (_, durable) = Box::pin(self.settle(turn, chain, intent, outcome)).await?;
            } else if let Some(slot) = spare.take().or_else(|| slots.clone().try_acquire_owned().ok()) {
                let claimed = self.claim(&mut turn, intent).await?;
                let life = turn.life().clone();
                durable = turn.submit().await?;
                if let Some(intent) = claimed {
                    let (actors, actor, claim_stored) = (self.clone(), actor.clone(), life.barrier());
                    self.cells.tasks.spawn(async move {
                        let _slot = slot;
                        claim_stored.wait().await?;
                        actors.attempt(&actor, intent).await
                    });
                }
            } else {
                drop((turn, chain));
                spare = Some(slots.clone().acquire_owned().await.map_err(|_| Error::stopping())?);
            }
        }
        durable.wait().await
    }

    /// `None` if the intent has failed instead.
    async fn claim(&self, turn: &mut Turn, mut intent: Intent) -> Result<Option<Intent>> {
        intent.crashes += u32::from(intent.claimed_by.is_some());
        let trigger = self.apps.current(turn.id().app()).and_then(|app| app.trigger(&intent.handler).cloned());
        let fault = match trigger {
            _ if intent.crashes >= MAX_CRASHES => {
                let message = format!("it lost its claim {MAX_CRASHES} times in a row; see the server's log");
                ErrorKind::Internal.error(message).with_permanent(true)
            }
            Err(error) => error,
            Ok(trigger) => {
                self.triggers.claims.fetch_add(1, Ordering::SeqCst);
                intent.claim(&self.triggers.worker, turn.now(), trigger.code.limits());
                return intent.save(turn).await.map(|()| Some(intent));
            }
        };
        self.fail_intent(turn, intent, fault).await.map(|()| None)
    }

    /// Gives up the claim, and has the intent tried again later or left as dead.
    pub(super) async fn fail_intent(&self, turn: &mut Turn, mut intent: Intent, error: Error) -> Result<()> {
        let delay = if error.is_host_fault() {
            Some(FAULT_PAUSE)
        } else {
            let retry = self.code_of(turn.id(), &intent).map(|code| code.retry).unwrap_or_default();
            intent.failures += 1;
            let (delay, Intent { id, handler, failures, .. }) = (retry.after(intent.failures, &error), &intent);
            let fate = if delay.is_some() { "will be tried again" } else { "is now dead" };
            self.note(
                turn.id(),
                format_args!("intent {id} (`{handler}`) failed on attempt {failures}, and {fate}: {error}"),
            );
            delay
        };
        (intent.due_at, intent.claimed_by) = (delay.map(|delay| turn.now() + delay), None);
        (intent.crashes, intent.error) = (0, Some(error));
        intent.save(turn).await
    }

    /// Ends the claims of the store's last owner, without waiting for them to expire.
    pub async fn reclaim_intents(&self) {
        while let Err(error) = self.reclaim().await {
            tracing::error!("cannot read the claimed intents: {error}");
            tokio::time::sleep(FAULT_PAUSE).await;
        }
        self.triggers.claims.fetch_add(1, Ordering::SeqCst);
    }

    async fn reclaim(&self) -> Result<()> {
        let mut submitted = Vec::new();
        // There are no more of them than that owner had slots.
        for (key, _) in self.cells.index(Index::Claims, Scan::all()).await? {
            let mut turn = self.cells.turn(&CellId::decode(&key)?).await?;
            if let Some(mut intent) = Intent::read(&turn, keys::number_of(&key)?).await?
                && intent.claimed_by.as_ref().is_some_and(|worker| *worker != self.triggers.worker)
            {
                intent.due_at = Some(turn.now());
                intent.save(&mut turn).await?;
            }
            submitted.push(turn.submit().await?.wait());
        }
        futures_util::future::try_join_all(submitted).await.map(drop)
    }
}
