//! Bookmarking and restoring one actor.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::job::Job;
use super::point::{actor_bookmark, as_of, describe};
use super::{RestorePoint, class_with_history};
use crate::actor::admin::check_exists;
use crate::actor::audit::commit_audited;
use crate::actor::{Actors, alarm, fingerprint, ledger};
use crate::cell::{CellId, Moment, Request};
use crate::{Result, Timestamp};

/// An actor's exact state at one moment, for as long as its history is kept.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Bookmark {
    /// What a restore or a copy takes as its `bookmark`.
    pub id: String,
}

/// What came of restoring an actor.
#[derive(Clone, Debug, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Restored {
    /// Restoring to this bookmark undoes the restore.
    pub bookmark: String,
    /// A time at which the actor had the state that it has now.
    pub as_of: Timestamp,
}

pub async fn bookmark(actors: &Actors, actor: &CellId) -> Result<Bookmark> {
    actors.cells.ask(actors, actor, TakeBookmark).await
}

/// Returns once the actor has the state that it had at `point`. A repeat with the same idempotency
/// `key` does nothing, and gets the same bookmark.
pub async fn restore(
    actors: &Actors,
    actor: &CellId,
    point: &RestorePoint,
    key: Option<&str>,
    by: &str,
) -> Result<Restored> {
    let class = class_with_history(&actors.apps, actor)?;
    let moment = point.moment(actors, actor.app(), &class).await?;
    let id = match key {
        Some(key) => {
            let digest = fingerprint(by, &json!([key, describe(moment)]).to_string());
            u64::from_be_bytes(digest.first_chunk().copied().unwrap_or_default())
        }
        None => rand::random(),
    };
    let request = Restore {
        id,
        moment,
        by: by.into(),
        is_of_class: false,
    };
    let restored = actors.cells.ask(actors, actor, request).await?;
    restored.ok_or_else(|| crate::ErrorKind::Internal.error("a restore was skipped"))
}

#[derive(Clone, Serialize, Deserialize)]
pub struct TakeBookmark;

impl Request for TakeBookmark {
    const NAME: &'static str = "actor.bookmark";
    type Service = Actors;
    type Reply = Bookmark;

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<Bookmark> {
        let mut turn = actors.cells.turn(actor).await?;
        class_with_history(&actors.apps, actor)?;
        check_exists(&turn).await?;
        let id = actor_bookmark(turn.bookmark(None).await?);
        turn.commit().await?;
        Ok(Bookmark { id })
    }
}

/// Restores an actor. A repeat with the same `id` only waits for the first to end.
#[derive(Clone, Serialize, Deserialize)]
pub struct Restore {
    pub id: u64,
    pub moment: Moment,
    pub by: String,
    /// Whether it is part of the restore of a class. That has its own audit entry, and skips an
    /// actor that has not changed, for which the reply is `None`.
    pub is_of_class: bool,
}

impl Request for Restore {
    const NAME: &'static str = "actor.restore";
    type Service = Actors;
    type Reply = Option<Restored>;

    async fn answer(self, actors: &Actors, actor: &CellId) -> Result<Option<Restored>> {
        let mut turn = actors.cells.turn(actor).await?;
        let class = class_with_history(&actors.apps, actor)?;
        check_exists(&turn).await?;
        let checkpoint = turn.checkpoint_at(self.moment).await;
        if let Some(epoch) = turn.epoch_of_restore(self.id).await? {
            let mut changed_at = None;
            if let Ok(checkpoint) = checkpoint {
                changed_at = turn.plan_rewind(checkpoint).await?.changed_at;
            }
            let restored = Restored {
                bookmark: actor_bookmark(turn.bookmark(Some(epoch)).await?),
                as_of: as_of(self.moment, changed_at, turn.now()),
            };
            turn.commit().await?;
            return Ok(Some(restored));
        }
        let rewind = turn.plan_rewind(checkpoint?).await?;
        if self.is_of_class && rewind.changed_at.is_none() {
            turn.commit().await?;
            return Ok(None);
        }

        // This turn decides the restore. The job then only has to finish it.
        let undo = turn.begin_restore(self.id, class.version).await?;
        let restored = Restored {
            bookmark: actor_bookmark(undo),
            as_of: as_of(self.moment, rewind.changed_at, turn.now()),
        };
        if rewind.changed_at.is_some() {
            alarm::set(&mut turn, rewind.alarm).await?;
        }
        Job::begin_in_place(&mut turn, rewind).await?;
        drop(actors.residents.evict(actor));
        let details = json!({
            "to": describe(self.moment),
            "as_of": restored.as_of,
            "undo": restored.bookmark,
        });
        ledger::append_runtime_fact(&mut turn, "restored", details.clone()).await?;
        if self.is_of_class {
            turn.commit().await?;
        } else {
            commit_audited(&actors.cells, turn, &self.by, "actor.restore", details).await?;
        }
        actors.cells.turn(actor).await?.commit().await?;
        Ok(Some(restored))
    }
}
