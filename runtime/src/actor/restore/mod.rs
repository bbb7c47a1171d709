//! Going back in time: bookmarks, restores and copies, on the history that `cell` keeps.
//!
//! - `point` is what a caller names: a bookmark, a time or a deployment.
//! - `one` restores an actor, and `copy` makes a new one from another's past. Both write their rows
//!   through a `job`.
//! - `class` restores each actor of a class in turn.

mod class;
mod copy;
mod job;
mod one;
mod point;

use std::sync::Arc;
use std::time::Duration;

pub use self::class::{ClassRestore, last_class_restore, restore_class};
pub use self::copy::copy;
pub use self::job::advance;
pub use self::one::{Bookmark, Restored, bookmark, restore};
pub use self::point::RestorePoint;
use super::Actors;
use super::lookup::class_of;
use crate::app::{Apps, Class};
use crate::cell::{CellId, HistoryPolicy, Route, View, Work};
use crate::manifest::DEFAULT_HISTORY;
use crate::{ErrorKind, Limit, Limits, Result, Timestamp};

/// How long history waits to expire while its app cannot be loaded, and so its span is unknown.
const UNKNOWN_SPAN_PAUSE: Duration = Duration::from_secs(3600);

pub fn routes(actors: &Arc<Actors>) -> [Route; 5] {
    [
        Route::new::<one::TakeBookmark, _>(actors),
        Route::new::<one::Restore, _>(actors),
        Route::new::<copy::PlanCopy, _>(actors),
        Route::new::<copy::MakeCopy, _>(actors),
        Route::new::<class::BeginClassRestore, _>(actors),
    ]
}

fn policy_with(span: Duration, version: u64, limits: &Limits) -> HistoryPolicy {
    HistoryPolicy {
        span,
        version,
        actor_bytes: limits.get(Limit::ActorDisk),
        app_bytes: limits.get(Limit::AppDisk),
    }
}

pub fn policy_of_class(class: &Class) -> HistoryPolicy {
    policy_with(class.history, class.version, class.limits())
}

/// An actor whose class is no longer deployed has the default policy.
pub fn policy_of(apps: &Apps, actor: &CellId) -> HistoryPolicy {
    match class_of(apps, actor) {
        Ok(class) => policy_of_class(&class),
        Err(_) => {
            let version = apps.current(actor.app()).map_or(0, |app| app.version);
            policy_with(DEFAULT_HISTORY, version, &apps.host_config().limits)
        }
    }
}

/// The actor's class, if that keeps history.
fn class_with_history(apps: &Apps, actor: &CellId) -> Result<Arc<Class>> {
    let class = class_of(apps, actor)?;
    if class.history.is_zero() {
        let name = &class.name;
        return Err(ErrorKind::Conflict.error(format!(
            "class `{name}` keeps no history\n  to keep it from now on, put in torpor.toml:\n    \
             [actors.{name}]\n    history = \"7d\""
        )));
    }
    Ok(class)
}

/// The earliest time to which the actor can be restored. `None` if its class keeps no history.
pub async fn restorable_from(actors: &Actors, view: &View) -> Result<Option<Timestamp>> {
    let Ok(class) = class_with_history(&actors.apps, view.id()) else {
        return Ok(None);
    };
    let now = actors.cells.clock.now();
    let kept_since = view.history_since().await?;
    Ok(Some(kept_since.clamp(now.minus(class.history), now)))
}

/// Reads the actor's durable rows outside a turn, and not in the middle of a restore.
pub async fn read_whole<T, F>(
    actors: &Actors,
    actor: &CellId,
    read: impl Fn(View) -> F,
) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    let cells = &actors.cells;
    let unless_restoring = |view: View| async move {
        let is_restoring = view.is_being_restored().await?;
        Ok((!is_restoring).then_some(view))
    };
    loop {
        let view = cells.until(actor, unless_restoring).await?;
        let found = read(view).await?;
        if !cells.view(actor).await?.is_being_restored().await? {
            return Ok(found);
        }
    }
}

/// Does [`Work::Restore`].
pub async fn resume(actors: &Actors, cell: &CellId) -> Result<()> {
    if class::is_class_cell(cell) {
        return class::restore_next_actors(actors, cell).await;
    }
    // An actor gives no turn until its restore has ended, and whoever waits for one does the work.
    actors.cells.turn(cell).await?.commit().await
}

/// Does [`Work::History`].
pub async fn expire(actors: &Actors, actor: &CellId) -> Result<()> {
    let mut turn = actors.cells.turn(actor).await?;
    let app = actors.apps.current(actor.app());
    if app.is_err_and(|error| error.kind() == ErrorKind::Unavailable) {
        let later = turn.now() + UNKNOWN_SPAN_PAUSE;
        turn.set_due(&Work::History, Some(later)).await?;
    } else {
        turn.expire_history(policy_of(&actors.apps, actor)).await?;
    }
    turn.commit().await
}
