//! An app's schedules. The start of a firing's run is committed with the advance to the next
//! firing, so each firing makes one run.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::app::{Deployment, schedules_cell};
use crate::cell::{Behaviour, CellId, Turn, Work};
use crate::manifest::{Missed, Overlap, Schedule, Source, SourceInfo, SourceKind};
use crate::run::{self, Head, Runs, Start, rejection};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::store::record::{self, Record};
use crate::telemetry::Provenance;
use crate::{Result, Timestamp};

/// A firing that is later than this, or that a later one has caught up with, was missed.
const ON_TIME: Duration = Duration::from_secs(60);
/// How long a firing waits before it checks again for the end of an earlier run, or for room in the
/// queue.
const RECHECK_AFTER: Duration = Duration::from_secs(1);

#[derive(Default, Serialize, Deserialize)]
struct ScheduleState {
    /// The calendar that `next_at` is from.
    calendar: String,
    next_at: Option<Timestamp>,
    /// Whether that firing has had to wait. Its lateness then does not count as a miss.
    is_waiting: bool,
    last_run: Option<String>,
    skipped: u64,
}

impl Record for ScheduleState {}

/// The behaviour of each app's schedules cell. Its mail is the number of the version that is now
/// served, which it keeps under the empty key.
pub struct Schedules(pub Arc<Runs>);

impl Schedules {
    pub async fn sources(&self, app: &str) -> Result<Vec<SourceInfo>> {
        let deployment = self.0.apps.current(app)?;
        let mut all = Vec::new();
        let view = self.0.cells.view(&schedules_cell(app)).await?;
        for (name, source) in &deployment.sources {
            let ScheduleState {
                next_at,
                last_run,
                skipped,
                ..
            } = view
                .record(Table::Schedules, name.as_bytes())
                .await?
                .unwrap_or_default();
            all.push(SourceInfo {
                next_at,
                last_run,
                skipped,
                ..source.info(app)
            });
        }
        Ok(all)
    }

    /// Whether the schedule's last run is still active. Advances `last_run` to that run's newest
    /// continuation.
    async fn is_active(&self, turn: &Turn, last_run: &mut Option<String>) -> Result<bool> {
        let mut next = last_run.clone();
        let mut sender = None;
        while let Some(id) = next {
            let run = run::cell(turn.id().app(), &id)?;
            // The outbox is read before the run, since a start leaves the outbox only once the run
            // exists.
            let outbox = sender.as_ref().unwrap_or(&**turn);
            let is_in_outbox = outbox.due(&Work::Deliver(run.clone())).await?.is_some();
            let view = self.0.cells.view(&run).await?;
            let Some(head) = Head::read(&view).await? else {
                return Ok(is_in_outbox);
            };
            *last_run = Some(id);
            let Some(outcome) = head.state.outcome else {
                return Ok(true);
            };
            next = outcome.continued_as;
            sender = Some(view);
        }
        Ok(false)
    }

    /// Starts, skips or delays one firing, if one is due. Returns when to check again.
    async fn fire(
        &self,
        turn: &mut Turn,
        deployment: &Deployment,
        source: &Arc<Source>,
        schedule: &Schedule,
        state: &mut ScheduleState,
    ) -> Result<Option<Timestamp>> {
        let now = turn.now();
        let calendar = &schedule.calendar;
        if state.calendar != calendar.to_string() {
            state.calendar = calendar.to_string();
            state.next_at = calendar.after(now);
        }
        let Some(first) = state.next_at.filter(|at| *at <= now) else {
            return Ok(state.next_at);
        };
        let at = if schedule.missed == Missed::All {
            first
        } else {
            calendar.latest(first, now)
        };
        state.skipped += u64::from(at > first);
        state.next_at = Some(at);

        let is_missed =
            schedule.missed == Missed::Skip && now.since(at) > ON_TIME && !state.is_waiting;
        let overlaps =
            schedule.overlap != Overlap::Allow && self.is_active(turn, &mut state.last_run).await?;
        // A schedule that is catching up waits too, or it would skip each firing for overlapping
        // the last.
        let waits = overlaps
            && (schedule.overlap == Overlap::Wait
                || (schedule.missed == Missed::All && now.since(at) > ON_TIME));
        if is_missed || (overlaps && !waits) {
            state.skipped += 1;
        } else {
            let event = json!({"id": at, "type": "schedule", "at": at});
            let cause = Provenance::own(source.principal());
            match Start::from_source(deployment, source, &schedule.payload, event, cause).await {
                Ok(start) if waits || self.0.check_room(turn.id().app(), &start.spec).is_err() => {
                    state.is_waiting = true;
                    return Ok(Some(now + RECHECK_AFTER));
                }
                Ok(start) => {
                    let (run, mail) = start.into_mail(turn.id().app())?;
                    state.last_run = Some(run.name().into());
                    turn.send(&run, mail).await?;
                }
                Err(error) => {
                    rejection(source, &at.to_string(), &error)
                        .post(turn)
                        .await?
                }
            }
        }
        state.next_at = calendar.after(at);
        state.is_waiting = false;
        Ok(state.next_at)
    }

    async fn tick(&self, cell: &CellId) -> Result<()> {
        let Runs { cells, apps, .. } = &*self.0;
        let version = cells
            .view(cell)
            .await?
            .record(Table::Schedules, b"")
            .await?;
        let deployment = apps
            .version(cell.app(), version.unwrap_or_default())
            .await?;
        let mut turn = cells.turn(cell).await?;
        let mut due = Vec::new();
        // Another version has arrived meanwhile. The timer stays due, so the next tick uses that
        // one.
        if turn.record(Table::Schedules, b"").await? != version {
            return turn.commit().await;
        }
        for (name, _) in turn.scan(Table::Schedules, Scan::all().after(b"")).await? {
            let source = deployment.sources.get(&*String::from_utf8_lossy(&name));
            if !source.is_some_and(|source| matches!(source.kind, SourceKind::Schedule(_))) {
                turn.delete(Table::Schedules, &name);
            }
        }
        for (name, source) in &deployment.sources {
            let SourceKind::Schedule(schedule) = &source.kind else {
                continue;
            };
            let stored = turn.get(Table::Schedules, name.as_bytes()).await?;
            let mut state = match &stored {
                Some(bytes) => record::decode(bytes)?,
                None => ScheduleState::default(),
            };
            let next_check = self
                .fire(&mut turn, &deployment, source, schedule, &mut state)
                .await?;
            due.extend(next_check);
            if stored != Some(record::encode(&state)) {
                turn.put_record(Table::Schedules, name.as_bytes(), &state);
            }
        }
        turn.set_due(&Work::Timer, due.into_iter().min()).await?;
        turn.commit().await
    }
}

impl Behaviour for Schedules {
    fn on_due(self: Arc<Self>, cell: CellId, _: Work) -> BoxFuture<'static, Result<()>> {
        async move { self.tick(&cell).await }.boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        version: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        turn.put(Table::Schedules, b"", version);
        async move { turn.due_by(&Work::Timer, turn.now()).await }.boxed()
    }
}
