//! Making a new actor from another's past. The source goes on working meanwhile, on any node.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::job::Job;
use super::point::{as_of, describe};
use super::{RestorePoint, class_with_history};
use crate::actor::admin::check_exists;
use crate::actor::{Actors, alarm, index, ledger};
use crate::cell::{CellId, HISTORY_TABLES, Mark, Moment, Request, Turn};
use crate::store::keys::{Index, Table};
use crate::telemetry::{AuditEvent, governor};
use crate::{ErrorKind, Result, Timestamp};

/// Where a copy comes from.
#[derive(Clone, Serialize, Deserialize)]
pub struct Source {
    pub actor: CellId,
    pub mark: Mark,
    moment: Moment,
    as_of: Timestamp,
    /// The size of the source's data now, as an estimate of the copy's.
    bytes: u64,
    by: String,
}

/// Makes `to`, which must not exist, with the state that `from` had at `point`, or has now.
pub async fn copy(
    actors: &Actors,
    from: &CellId,
    to: &CellId,
    point: Option<&RestorePoint>,
    by: &str,
) -> Result<()> {
    let class = class_with_history(&actors.apps, from)?;
    let moment = match point {
        Some(point) => Some(point.moment(actors, from.app(), &class).await?),
        None => None,
    };
    let plan = PlanCopy {
        moment,
        by: by.into(),
    };
    let job = actors.cells.ask(actors, from, plan).await?;
    let request = MakeCopy {
        id: rand::random(),
        job,
    };
    actors.cells.ask(actors, to, request).await
}

/// Asks the source for the job that copies it.
#[derive(Clone, Serialize, Deserialize)]
pub struct PlanCopy {
    moment: Option<Moment>,
    by: String,
}

impl Request for PlanCopy {
    const NAME: &'static str = "actor.plan-copy";
    type Service = Actors;
    type Reply = Job;

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<Job> {
        let mut turn = actors.cells.turn(actor).await?;
        check_exists(&turn).await?;
        let checkpoint = match self.moment {
            Some(moment) => Some(turn.checkpoint_at(moment).await?),
            None => None,
        };
        let mark = turn.bookmark(checkpoint).await?;
        let moment = self.moment.unwrap_or(Moment::Marked(mark));
        let rewind = turn.plan_rewind(mark.checkpoint).await?;
        let source = Source {
            actor: actor.clone(),
            mark,
            moment,
            as_of: as_of(moment, rewind.changed_at, turn.now()),
            bytes: turn.disk_use().await?.data_bytes,
            by: self.by,
        };
        let job = Job::copying(&turn, source, rewind);
        turn.commit().await?;
        Ok(job)
    }
}

/// Creates the copy. A repeat with the same `id` only waits for the first to end.
#[derive(Clone, Serialize, Deserialize)]
pub struct MakeCopy {
    id: u64,
    job: Job,
}

impl Request for MakeCopy {
    const NAME: &'static str = "actor.make-copy";
    type Service = Actors;
    type Reply = ();

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<()> {
        let cells = &actors.cells;
        let mut turn = cells.turn(actor).await?;
        if turn.epoch_of_restore(self.id).await?.is_some() {
            return turn.commit().await;
        }
        if !index::register(&mut turn).await? {
            return Err(ErrorKind::Conflict.error(format!(
                "{actor} exists already; delete it, or copy under another name"
            )));
        }
        let class = class_with_history(&actors.apps, actor)?;
        let bytes = self.job.source.as_ref().map_or(0, |source| source.bytes);
        cells
            .check_app_quota(actor.app(), bytes, class.limits())
            .await?;
        turn.begin_restore(self.id, class.version).await?;
        alarm::set(&mut turn, self.job.rewind.alarm).await?;
        self.job.save(&mut turn);
        turn.commit().await?;

        let turn = cells.turn(actor).await?;
        let is_copied = ledger::last_seq_of_kind(&turn, "torpor.copied").await? > 0;
        turn.commit().await?;
        if !is_copied {
            return Err(ErrorKind::Gone.error(
                "the source was deleted, or that part of its history was dropped, while it was \
                 being copied; no copy was made",
            ));
        }
        cells.delivered(actor, &governor(actor.app())).await;
        Ok(())
    }
}

/// Records that the turn's actor is now a whole copy.
pub async fn finish(turn: &mut Turn, source: &Source) -> Result<()> {
    // The fact leaves the source's name out, so that erasing the source need not find its copies.
    let mut details = json!({"of": describe(source.moment), "as_of": source.as_of});
    ledger::append_runtime_fact(turn, "copied", details.clone()).await?;
    details["actor"] = turn.id().to_string().into();
    let name = source.actor.to_string();
    details["source"] = AuditEvent::sealed(&name, name.as_str());
    AuditEvent::new(&source.by, "actor.copy", "done", details)
        .post(turn)
        .await
}

/// Removes a copy that cannot be finished.
pub async fn abandon(turn: &mut Turn) -> Result<()> {
    let key = index::key(turn.id());
    turn.set_index::<()>(Index::Actors, &key, None);
    turn.delete(Table::Restore, b"");
    for table in HISTORY_TABLES {
        turn.clear(table).await?;
    }
    alarm::set(turn, None).await?;
    turn.drop_history().await
}
