//! An actor's one alarm: setting it, firing it, and retrying it when its handler fails.

mod dead;

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::dead::{DeadAlarm, IndexDeadAlarm, backfill_dead_index, list_dead};
use super::audit::commit_audited;
use super::lookup::{log, retry_of};
use super::turn::{Cause, Event, HALTED_CALLEE_PAUSE};
use super::{ActorTurn, Actors};
use crate::app::{Apps, Class};
use crate::cell::{CellId, Cells, Turn, View, Work};
use crate::metering::Budgets;
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, alarm};
use crate::store::keys::Table;
use crate::store::record::Record;
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Result, Timestamp};

// The keys of the two rows in `Table::Alarm`.
const FAILING: &[u8] = b"";
const BUDGETS: &[u8] = b"budgets";

/// The state of an actor's alarm.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct AlarmInfo {
    /// When it fires next. `None` once its retries have run out; it then stays until it is set
    /// again.
    pub due_at: Option<Timestamp>,
    /// How often its handler has failed.
    pub failures: u32,
    /// The last of those failures.
    pub error: Option<Error>,
}

/// Stored only while the alarm's last attempt has failed. The time of the next attempt is in the
/// cell's due work.
#[derive(Serialize, Deserialize)]
struct Failing {
    failures: u32,
    error: Error,
}

impl Record for Failing {}

pub fn check_handler(class: &Class) -> Result<()> {
    if class.info.alarm {
        return Ok(());
    }
    Err(ErrorKind::InvalidRequest.error(format!(
        "class `{}` has no alarm handler; add a method marked #[alarm]",
        class.name
    )))
}

/// When the alarm fires. For one that is due at once, that is `now`.
async fn due_at(view: &View, now: Timestamp) -> Result<Option<Timestamp>> {
    let at = view.due(&Work::Alarm).await?;
    Ok(at.map(|at| if at == Timestamp::AT_ONCE { now } else { at }))
}

pub async fn info(view: &View, now: Timestamp) -> Result<Option<AlarmInfo>> {
    let due_at = due_at(view, now).await?;
    Ok(match view.record(Table::Alarm, FAILING).await? {
        Some(Failing { failures, error }) => Some(AlarmInfo {
            due_at,
            failures,
            error: Some(error),
        }),
        None => due_at.map(|_| AlarmInfo {
            due_at,
            failures: 0,
            error: None,
        }),
    })
}

/// Sets or unsets the alarm, and forgets its failures.
pub async fn set(turn: &mut Turn, at: Option<Timestamp>) -> Result<()> {
    if turn.get(Table::Alarm, FAILING).await?.is_some() {
        turn.delete(Table::Alarm, FAILING);
        dead::remove_from_index(turn);
    }
    if at.is_none() {
        set_budgets(turn, &Budgets::default()).await?;
    }
    turn.set_due(&Work::Alarm, at).await
}

/// Stores the budgets of the turn that sets the alarm. They also bind the alarm's own turn.
async fn set_budgets(turn: &mut Turn, budgets: &Budgets) -> Result<()> {
    if !budgets.is_empty() {
        turn.put_json(Table::Alarm, BUDGETS, budgets);
    } else if turn.get(Table::Alarm, BUDGETS).await?.is_some() {
        turn.delete(Table::Alarm, BUDGETS);
    }
    Ok(())
}

/// Runs the alarm's handler, if the alarm is still due.
pub async fn fire(actors: &Arc<Actors>, actor: &CellId) -> Result<()> {
    let (mut turn, chain) = actors.begin_turn(actor).await?;
    let now = turn.now();
    let attempt = match info(&turn, now).await? {
        Some(alarm) if alarm.due_at.is_some_and(|at| at <= now) => alarm.failures + 1,
        _ => return turn.commit().await,
    };
    let budgets = turn.json(Table::Alarm, BUDGETS).await?.unwrap_or_default();
    // The alarm is unset first, so that the handler can set it again. A rollback restores it.
    set(&mut turn, None).await?;
    let cause = Cause {
        attempt: Some(attempt),
        provenance: Provenance::deferred(actor, budgets),
        ..Cause::default()
    };
    let mut handled = actors.handle(turn, chain, Event::Alarm, cause).await;
    match handled.result.clone() {
        Ok(_) => {}
        Err(error) if actors.is_callee_halted(actor, &error) => {
            let next = handled.turn.now() + HALTED_CALLEE_PAUSE;
            handled.turn.set_due(&Work::Alarm, Some(next)).await?;
        }
        Err(error) if error.is_host_fault() => return Err(error),
        Err(error) => record_failure(&actors.apps, &mut handled.turn, attempt, error).await?,
    }
    actors.submit(handled).await?.durable.wait().await
}

/// Schedules the next attempt, or lists the alarm as dead if it has no attempts left.
async fn record_failure(apps: &Apps, turn: &mut Turn, attempt: u32, error: Error) -> Result<()> {
    let delay = retry_of(apps, turn.id()).after(attempt, &error);
    let next = delay.map(|delay| turn.now() + delay);
    let outcome = match next {
        Some(_) => "will be tried again",
        None => "is given up",
    };
    let line = format!("the alarm failed on attempt {attempt}, and {outcome}: {error}");
    log(apps, turn.id(), line);

    turn.set_due(&Work::Alarm, next).await?;
    let failing = Failing {
        failures: attempt,
        error,
    };
    turn.put_record(Table::Alarm, FAILING, &failing);
    if next.is_none() {
        dead::add_to_index(turn);
    }
    Ok(())
}

/// Makes an alarm that has failed fire now, with fresh attempts.
pub async fn redrive(cells: &Arc<Cells>, actor: &CellId, by: &str) -> Result<()> {
    let mut turn = cells.turn(actor).await?;
    if turn.get(Table::Alarm, FAILING).await?.is_none() {
        turn.commit().await?;
        return Err(ErrorKind::Conflict.error(format!("{actor} has no alarm that failed")));
    }
    set(&mut turn, Some(Timestamp::AT_ONCE)).await?;
    commit_audited(cells, turn, by, "alarm.redrive", json!({})).await
}

impl alarm::Host for Guest {
    async fn get(&mut self) -> Result<Option<u64>, Failure> {
        let turn = &ActorTurn::of(self)?.turn;
        Ok(due_at(turn, turn.now()).await?.map(Timestamp::unix_ms))
    }

    async fn set(&mut self, at_ms: u64) -> Result<(), Failure> {
        let scope = ActorTurn::of(self)?;
        check_handler(&scope.class)?;
        scope.check_room(0)?;
        let budgets = scope.budgets();
        set_budgets(&mut scope.turn, &budgets).await?;
        Ok(set(&mut scope.turn, Some(Timestamp::from_unix_ms(at_ms))).await?)
    }

    async fn delete(&mut self) -> Result<(), Failure> {
        Ok(set(&mut ActorTurn::of(self)?.turn, None).await?)
    }
}
