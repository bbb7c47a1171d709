//! Claims an actor's due intents, and takes over those that an earlier process had claimed.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};

use super::Triggers;
use super::acquire::attempt;
use super::commit::{record_failure, settle};
use super::intent::Intent;
use crate::actor::Actors;
use crate::base::shares::Permit;
use crate::cell::{CellId, Cells, Durable, Turn, Work};
use crate::store::keys::{self, Index, Table};
use crate::store::{Row, Scan, Shard, ShardGuard};
use crate::{Error, ErrorKind, Result, Timestamp};

/// How many intents are looked at before the dispatcher waits for the disk.
const TURNS_PER_DISPATCH: usize = 64;
/// An intent that has lost this many claims in a row may be what crashes the host.
const MAX_CRASHES: u32 = 100;
/// How soon an actor that waits for a slot tries again by itself. It is normally woken once a slot
/// is free, but that queue is in memory and a restart loses it.
const SLOT_RECHECK: Duration = Duration::from_secs(10);

/// Starts an attempt at each of the actor's due intents, or commits it if nothing is left to
/// acquire. `granted_slot` is a slot that has been taken for the actor already.
pub async fn dispatch(
    actors: &Arc<Actors>,
    actor: &CellId,
    mut granted_slot: Option<Permit>,
) -> Result<()> {
    let mut durable = Durable::Known(Ok(()));
    for _ in 0..TURNS_PER_DISPATCH {
        let (mut turn, chain) = actors.begin_turn(actor).await?;
        let mut intent = match Intent::next_due(&turn, |_| true).await? {
            Some(intent) if actors.may_work(actor) => intent,
            _ => {
                turn.due_with_first(&Work::Intents, Table::IntentsDue)
                    .await?;
                return turn.commit().await;
            }
        };
        if intent.outcome_to_commit().is_none() {
            let shard_guard = actors.cells.begin_work(actor).ok_or_else(Error::moved)?;
            let slots = &actors.triggers.slots;
            if let Some(slot) = granted_slot.take().or_else(|| slots.take(actor)) {
                durable = begin_attempt(actors, turn, intent, slot, shard_guard).await?;
                continue;
            }
            // Intents that only need their commit do not wait behind one that needs a slot.
            match Intent::next_due(&turn, |later| later.outcome_to_commit().is_some()).await? {
                Some(later) => intent = later,
                None => return wait_for_slot(turn).await,
            }
        }
        if let Some(outcome) = intent.outcome_to_commit() {
            let submitted = settle(actors, turn, chain, intent, outcome).boxed().await?;
            durable = submitted.durable;
        }
    }
    durable.wait().await
}

async fn wait_for_slot(mut turn: Turn) -> Result<()> {
    let next_intent_at = turn.next_time(Table::IntentsDue).await?;
    let recheck_at = turn.now() + SLOT_RECHECK;
    let due_at = next_intent_at.map_or(recheck_at, |at| at.min(recheck_at));
    turn.set_due(&Work::Intents, Some(due_at)).await?;
    turn.commit().await
}

/// Claims the intent in `turn`, and spawns the attempt, which begins once the claim is durable.
async fn begin_attempt(
    actors: &Arc<Actors>,
    mut turn: Turn,
    intent: Intent,
    slot: Permit,
    shard_guard: ShardGuard,
) -> Result<Durable> {
    let claimed = claim(actors, &mut turn, intent).await?;
    let life = turn.life().clone();
    let actor = turn.id().clone();
    let durable = turn.submit().await?;
    let claim_stored = life.barrier();
    let work = {
        let actors = actors.clone();
        async move {
            let _slot = slot;
            let Some(intent) = claimed else { return Ok(()) };
            claim_stored.wait().await?;
            let result = attempt(&actors, &actor, intent, shard_guard.tenure.clone()).await;
            drop(shard_guard);
            result
        }
    };
    spawn_slot_holder(actors, work.boxed());
    Ok(durable)
}

/// Spawns work that holds a slot. Once the work has ended, the slot goes to a waiting actor.
fn spawn_slot_holder(actors: &Arc<Actors>, work: BoxFuture<'static, Result<()>>) {
    let busy = actors.triggers.busy.token();
    let in_task = actors.clone();
    actors.cells.tasks.spawn(async move {
        let result = work.await;
        pass_slot_on(&in_task);
        drop(busy);
        result
    });
}

fn pass_slot_on(actors: &Arc<Actors>) {
    if let Some((actor, slot)) = actors.triggers.slots.grant()
        && !actors.cells.tasks.is_draining()
    {
        let in_task = actors.clone();
        let work = async move { dispatch(&in_task, &actor, Some(slot)).await };
        spawn_slot_holder(actors, work.boxed());
    }
}

/// Claims the intent. If it cannot be run, records a failure instead and returns `None`.
async fn claim(actors: &Actors, turn: &mut Turn, mut intent: Intent) -> Result<Option<Intent>> {
    // An intent that is due while still claimed has lost that claim.
    if intent.claimed_by.is_some() {
        intent.crashes += 1;
    }
    let trigger = if intent.crashes >= MAX_CRASHES {
        let message =
            format!("it lost its claim {MAX_CRASHES} times in a row; see the server's log");
        Err(ErrorKind::Internal.error(message).with_permanent(true))
    } else {
        let deployment = actors.apps.current(turn.id().app());
        deployment.and_then(|deployment| deployment.trigger(&intent.handler).cloned())
    };
    match trigger {
        Ok(trigger) => {
            let triggers = &actors.triggers;
            triggers.claims_made.fetch_add(1, Ordering::SeqCst);
            intent.claim(&triggers.claimant(turn), turn.now(), trigger.code.limits());
            intent.save(turn).await?;
            Ok(Some(intent))
        }
        Err(error) => {
            record_failure(&actors.apps, turn, intent, error).await?;
            Ok(None)
        }
    }
}

/// Makes the intents that the shards' last owner had claimed due now, without waiting for those
/// claims to expire.
pub async fn reclaim(cells: &Arc<Cells>, triggers: &Triggers, shards: &[Shard]) -> Result<()> {
    // The scan needs no limit: there are no more claims than that owner had slots.
    let claims = cells.index_in(shards, Index::Claims, Scan::all()).await?;
    let reclaim_one = |(key, _): Row| async move {
        let mut turn = cells.turn(&CellId::decode(&key)?).await?;
        if let Some(mut intent) = Intent::read(&turn, keys::number_of(&key)?).await?
            && let Some(claimant) = &intent.claimed_by
            && *claimant != triggers.claimant(&turn)
        {
            intent.due_at = Some(Timestamp::AT_ONCE);
            intent.save(&mut turn).await?;
        }
        turn.commit().await
    };
    try_join_all(claims.into_iter().map(reclaim_one)).await?;
    Ok(())
}
