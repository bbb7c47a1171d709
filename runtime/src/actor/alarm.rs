//! An actor's one alarm.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::turn::{ActorTurn, Cause, Event, HALTED_CALLEE_PAUSE};
use super::{Actors, dead_alarms};
use crate::app::Class;
use crate::cell::{CellId, Turn, View, Work};
use crate::metering::Budgets;
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, alarm};
use crate::store::keys::Table;
use crate::store::record::Record;
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Result, Timestamp};

const BUDGETS: &[u8] = b"budgets";

/// The state of an actor's alarm.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct AlarmInfo {
    /// When it fires next. `None` once its retries have run out; it then stays until it is set again.
    pub due_at: Option<Timestamp>,
    /// How often its handler has failed.
    pub failures: u32,
    /// The last of those failures.
    pub error: Option<Error>,
}

/// Stored only while the alarm's last attempt is one that failed. Its time is that of the due work.
#[derive(Serialize, Deserialize)]
struct Failing {
    failures: u32,
    error: Error,
}

impl Record for Failing {}

pub fn check_handler(class: &Class) -> Result<()> {
    let missing = || {
        format!(
            "class `{}` has no alarm handler; add a method marked #[alarm]",
            class.name
        )
    };
    if class.info.alarm {
        Ok(())
    } else {
        Err(ErrorKind::InvalidRequest.error(missing()))
    }
}

/// When the alarm fires. For one that is due at once, that is `now`.
async fn due_at(view: &View, now: Timestamp) -> Result<Option<Timestamp>> {
    let at = view.due(&Work::Alarm).await?;
    Ok(at.map(|at| if at == Timestamp::AT_ONCE { now } else { at }))
}

pub async fn info(view: &View, now: Timestamp) -> Result<Option<AlarmInfo>> {
    let due_at = due_at(view, now).await?;
    Ok(match view.record(Table::Alarm, b"").await? {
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
    if turn.get(Table::Alarm, b"").await?.is_some() {
        turn.delete(Table::Alarm, b"");
        dead_alarms::remove_from_index(turn);
    }
    if at.is_none() {
        set_budgets(turn, &Budgets::default()).await?;
    }
    turn.set_due(&Work::Alarm, at).await
}

/// An alarm's turn is bound by the budgets of the turn that set it.
async fn set_budgets(turn: &mut Turn, budgets: &Budgets) -> Result<()> {
    if !budgets.is_empty() {
        turn.put_json(Table::Alarm, BUDGETS, budgets);
    } else if turn.get(Table::Alarm, BUDGETS).await?.is_some() {
        turn.delete(Table::Alarm, BUDGETS);
    }
    Ok(())
}

impl Actors {
    pub(super) async fn ring(self: &Arc<Self>, actor: &CellId) -> Result<()> {
        let (mut turn, chain) = self.begin(actor).await?;
        let now = turn.now();
        let Some(alarm) = info(&turn, now)
            .await?
            .filter(|alarm| alarm.due_at.is_some_and(|at| at <= now))
        else {
            return turn.commit().await;
        };
        let provenance = Provenance::deferred(
            actor,
            turn.json(Table::Alarm, BUDGETS).await?.unwrap_or_default(),
        );
        // First, so that the handler can set it again. A rollback brings it back.
        set(&mut turn, None).await?;
        let attempt = alarm.failures + 1;
        let cause = Cause {
            attempt: Some(attempt),
            provenance,
            ..Cause::default()
        };
        let mut handled = self.handle(turn, chain, Event::Alarm, cause).await;
        if let Err(error) = handled.result.clone() {
            if self.met_halted_callee(actor, &error) {
                let next = handled.turn.now() + HALTED_CALLEE_PAUSE;
                handled.turn.set_due(&Work::Alarm, Some(next)).await?;
                return self.finish(handled).await?.1.wait().await;
            }
            if error.is_host_fault() {
                return Err(error);
            }
            let next = self
                .retry_of(actor)
                .after(attempt, &error)
                .map(|delay| handled.turn.now() + delay);
            let fate = if next.is_some() {
                "will be tried again"
            } else {
                "is given up"
            };
            self.note(
                actor,
                format_args!("the alarm failed on attempt {attempt}, and {fate}: {error}"),
            );
            handled.turn.set_due(&Work::Alarm, next).await?;
            handled.turn.put_record(
                Table::Alarm,
                b"",
                &Failing {
                    failures: attempt,
                    error,
                },
            );
            if next.is_none() {
                dead_alarms::add_to_index(&mut handled.turn);
            }
        }
        self.finish(handled).await?.1.wait().await
    }

    /// Makes an alarm that has failed fire now, with fresh attempts.
    pub async fn redrive_alarm(&self, actor: &CellId, by: &str) -> Result<()> {
        let mut turn = self.cells.turn(actor).await?;
        let failed = turn.get(Table::Alarm, b"").await?.is_some();
        if failed {
            set(&mut turn, Some(Timestamp::AT_ONCE)).await?;
            return self
                .commit_audited(turn, by, "alarm.redrive", serde_json::json!({}))
                .await;
        }
        turn.commit().await?;
        Err(ErrorKind::Conflict.error(format!("{actor} has no alarm that failed")))
    }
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
