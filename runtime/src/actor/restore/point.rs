//! The points in time that a caller can name, and the text of a bookmark.

use serde_json::{Value, json};

use crate::actor::Actors;
use crate::app::{Class, versions};
use crate::cell::{CellId, EPOCH_LENGTH, Mark, Moment};
use crate::{ErrorKind, Result, Timestamp};

/// The point in time to which an actor goes back.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RestorePoint {
    /// The id of a bookmark, or the bookmark with which a restore answered.
    Bookmark(String),
    /// A time. The state has no write from after it, and may lack those of the minute before.
    At(Timestamp),
    /// Just before this version of the app was first deployed.
    BeforeVersion(u64),
}

impl From<super::Bookmark> for RestorePoint {
    fn from(bookmark: super::Bookmark) -> Self {
        Self::Bookmark(bookmark.id)
    }
}

impl RestorePoint {
    /// Checks the point against the class's span of history.
    pub(super) async fn moment(&self, actors: &Actors, app: &str, class: &Class) -> Result<Moment> {
        let now = actors.cells.clock.now();
        let moment = match self {
            Self::Bookmark(id) => parse_bookmark(id)?,
            // The caller's clock may be a little ahead of this one.
            Self::At(at) if *at > now + EPOCH_LENGTH => {
                let message = format!("{at} is in the future; the time is {now}");
                return Err(ErrorKind::InvalidRequest.error(message));
            }
            Self::At(at) => Moment::At(*at),
            Self::BeforeVersion(version) => {
                let view = actors.cells.view(&CellId::of_app(app)).await?;
                Moment::BeforeVersion {
                    version: *version,
                    at: versions::deployed_at(&view, *version).await?,
                }
            }
        };
        let earliest = now.minus(class.history);
        match time_of(moment) {
            Some(at) if at + EPOCH_LENGTH < earliest => Err(ErrorKind::Gone.error(format!(
                "{at} is before the history of class `{}`, which goes back to {earliest}; \
                 choose a later point, or use a backup",
                class.name
            ))),
            _ => Ok(moment),
        }
    }
}

fn time_of(moment: Moment) -> Option<Timestamp> {
    match moment {
        Moment::Marked(_) => None,
        Moment::At(at) | Moment::BeforeVersion { at, .. } | Moment::BeforeRestore { at, .. } => {
            Some(at)
        }
    }
}

/// The last time, up to `moment`, at which the actor had a state that changed at `changed_at`.
pub fn as_of(moment: Moment, changed_at: Option<Timestamp>, now: Timestamp) -> Timestamp {
    let held_until = changed_at.unwrap_or(now);
    match moment {
        Moment::At(at) | Moment::BeforeVersion { at, .. } => at.min(held_until),
        Moment::Marked(_) | Moment::BeforeRestore { .. } => held_until,
    }
}

/// The moment as a caller would name it, for facts and audit entries.
pub fn describe(moment: Moment) -> Value {
    match moment {
        Moment::Marked(mark) => json!({"bookmark": actor_bookmark(mark)}),
        Moment::At(at) => json!({"at": at}),
        Moment::BeforeVersion { version, .. } => json!({"before_version": version}),
        Moment::BeforeRestore { id, at } => json!({"bookmark": class_bookmark(id, at)}),
    }
}

pub fn actor_bookmark(mark: Mark) -> String {
    format!("a-{:016x}-{:x}", mark.history, mark.checkpoint)
}

/// The bookmark that undoes the restore `id` of a class, which began `at` that time.
pub fn class_bookmark(id: u64, at: Timestamp) -> String {
    format!("c-{id:016x}-{:x}", at.unix_ms())
}

fn parse_bookmark(text: &str) -> Result<Moment> {
    let mut parts = text.splitn(3, '-');
    let kind = parts.next();
    let mut numbers = parts.map(|part| u64::from_str_radix(part, 16).ok());
    match (kind, numbers.next().flatten(), numbers.next().flatten()) {
        (Some("a"), Some(history @ 1..), Some(checkpoint)) => Ok(Moment::Marked(Mark {
            history,
            checkpoint,
        })),
        (Some("c"), Some(id), Some(at_ms)) => Ok(Moment::BeforeRestore {
            id,
            at: Timestamp::from_unix_ms(at_ms),
        }),
        _ => Err(ErrorKind::InvalidRequest.error(format!(
            "`{text:.64}` is not a bookmark; `torpor actors bookmark` makes one"
        ))),
    }
}
