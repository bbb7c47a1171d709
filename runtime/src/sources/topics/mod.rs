//! Topics: a cell for each, which holds its followers and numbers its messages.
//!
//! A publisher only ever sends one message, to the topic. The topic pushes it to its followers in that
//! turn if they are few. Otherwise it stores the message once, and serves them a page at a time.

mod follows;
mod import;
pub mod subscriptions;
mod ties;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};

use crate::actor::{OutgoingMessage, fingerprint, key_reused};
use crate::app::{Apps, Deployment};
use crate::base::text;
use crate::cell::{Behaviour, CellId, Cells, Kind, Receipt, Route, Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limit, Limits, Page, Paging, Result, Timestamp};

const PAGE_FOLLOWERS: usize = 256;
/// What one turn may copy into the outbox.
const PAGE_BYTES: usize = 4 << 20;
const MAX_FOLLOWERS_AT_ONCE: usize = 10_000;
/// How long the pages rest while the outbox is full.
const FULL_PAUSE: Duration = Duration::from_secs(1);

/// An actor that gets a topic's messages.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Follower {
    // Stored by position: a change of fields is a new record version.
    /// Its class.
    pub class: String,
    /// Its name.
    pub name: String,
    /// The method that each message calls, with the payload as its arguments.
    pub method: String,
}

/// The state of a topic.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct TopicInfo {
    /// How many followers it has.
    pub followers: u64,
    /// The number of its last message; 0 before the first.
    pub last_seq: u64,
    /// How many messages are stored for followers that are still to be served.
    pub backlog: u64,
    /// How many of its messages have started no run of a subscription, and wait to be redriven or discarded.
    pub dead_letters: u64,
}

/// What is stored of [`TopicInfo`]. Dead letters are counted in a row of their own.
#[derive(Default, Serialize, Deserialize)]
struct Counters {
    followers: u64,
    last_seq: u64,
    backlog: u64,
}

impl Record for Counters {}

/// Stored by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum TopicMail {
    Follow(Follower),
    Unfollow(Follower),
    Emit(String, Provenance),
}

impl Record for TopicMail {}

#[derive(Serialize, Deserialize)]
struct Following {
    follower: Follower,
    /// It gets the messages after this one.
    since: u64,
}

impl Record for Following {}

/// How one message reaches the followers.
enum Strategy {
    Push,
    Paged,
}

pub struct Topics {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub runs: Arc<crate::run::Runs>,
}

pub fn cell(app: &str, topic: &str, limits: &Limits) -> Result<CellId> {
    text::check_name(topic, "the topic's name", limits)
        .map(|()| CellId::new(Kind::Topic, app, "", topic))
}

async fn counters(view: &View) -> Result<Counters> {
    Ok(view
        .record(Table::TopicState, b"")
        .await?
        .unwrap_or_default())
}

impl Follower {
    /// The actor `class/name`, which is to get each message as a call of `method`.
    pub fn new(
        class: impl Into<String>,
        name: impl Into<String>,
        method: impl Into<String>,
    ) -> Self {
        Self {
            class: class.into(),
            name: name.into(),
            method: method.into(),
        }
    }

    pub(crate) fn check(&self, deployment: &Deployment) -> Result<()> {
        deployment
            .actor(&self.class, &self.name)?
            .1
            .check_message(&self.method)
    }

    fn as_stored(&self, apps: &Apps, app: &str) -> Self {
        Self {
            class: apps.stored_class(app, &self.class),
            ..self.clone()
        }
    }

    fn key(&self) -> Vec<u8> {
        keys::names(&[&self.class, &self.name])
    }
}

impl Topics {
    pub(crate) fn cell(&self, app: &str, topic: &str) -> Result<CellId> {
        self.apps
            .check(app)
            .and_then(|()| cell(app, topic, &self.apps.host_config().limits))
    }

    /// Returns the topic's last number. After an error nothing has been written.
    pub(crate) async fn take(&self, turn: &mut Turn, mail: TopicMail) -> Result<u64> {
        let mut state = counters(turn).await?;
        match mail {
            TopicMail::Follow(follower) => {
                let follower = follower.as_stored(&self.apps, turn.id().app());
                let earlier: Option<Following> =
                    turn.record(Table::Followers, &follower.key()).await?;
                state.followers += u64::from(earlier.is_none());
                let since = earlier.map_or(state.last_seq, |earlier| earlier.since);
                follows::list(turn, &follower.key());
                turn.put_record(
                    Table::Followers,
                    &follower.key(),
                    &Following { follower, since },
                );
            }
            TopicMail::Unfollow(follower) => {
                let follower = follower.as_stored(&self.apps, turn.id().app());
                state.followers -=
                    u64::from(turn.get(Table::Followers, &follower.key()).await?.is_some());
                turn.delete(Table::Followers, &follower.key());
                follows::unlist(turn, &follower.key());
                // It may be the one whose full inbox holds up all the others.
                if !self.has_room(turn).await? {
                    turn.drop_unsent(&CellId::new(
                        Kind::Actor,
                        turn.id().app(),
                        &follower.class,
                        &follower.name,
                    ))
                    .await?;
                }
            }
            TopicMail::Emit(payload, cause) => {
                let limits = &self.apps.host_config().limits;
                if state.backlog >= limits.get(Limit::QueuedMessages) {
                    return Err(limits.passed(
                        ErrorKind::Overloaded,
                        Limit::QueuedMessages,
                        "the topic's backlog",
                    ));
                }
                state.last_seq += 1;
                self.start_subscribers(turn, state.last_seq, &payload, &cause)
                    .await?;
                match self.strategy(turn, &state, payload.len()).await? {
                    Strategy::Push => {
                        let followers = turn.scan(Table::Followers, Scan::all()).await?;
                        serve(turn, &followers, state.last_seq, &(payload, cause)).await?;
                    }
                    Strategy::Paged => {
                        turn.put_record(
                            Table::TopicBacklog,
                            &keys::numbered(b"", state.last_seq),
                            &(payload, cause),
                        );
                        turn.due_at_once(&Work::FanOut).await?;
                        state.backlog += 1;
                    }
                }
            }
        }
        turn.put_record(Table::TopicState, b"", &state);
        Ok(state.last_seq)
    }

    /// A push would overtake a backlog, so there is none until that is served.
    async fn strategy(&self, turn: &Turn, state: &Counters, bytes: usize) -> Result<Strategy> {
        let few = state.followers
            <= self
                .apps
                .current(turn.id().app())?
                .push_up_to(turn.id().name());
        let fits = state.followers as usize * bytes <= PAGE_BYTES && self.has_room(turn).await?;
        Ok(if few && fits && state.backlog == 0 {
            Strategy::Push
        } else {
            Strategy::Paged
        })
    }

    async fn has_room(&self, turn: &Turn) -> Result<bool> {
        Ok(turn.unsent().await? < self.apps.host_config().limits.get(Limit::QueuedMessages))
    }

    /// Serves the oldest stored message to the next page of followers. The cursor moves in the same commit.
    async fn fan_out(&self, topic: &CellId) -> Result<()> {
        let mut turn = self.cells.turn(topic).await?;
        let mut next = None;
        if let Some((key, value)) = turn.first(Table::TopicBacklog, Scan::all()).await? {
            next = Some(turn.now() + FULL_PAUSE);
            if self.has_room(&turn).await? {
                let message: (String, Provenance) = record::decode(&value)?;
                let served = turn.get(Table::TopicCursor, b"").await?;
                let size = (PAGE_BYTES / message.0.len()).clamp(1, PAGE_FOLLOWERS);
                let page = turn
                    .scan(
                        Table::Followers,
                        Scan::all().after(&served.unwrap_or_default()).limit(size),
                    )
                    .await?;
                serve(&mut turn, &page, keys::number_of(&key)?, &message).await?;
                if let Some((last, _)) = page.get(size - 1) {
                    turn.put(Table::TopicCursor, b"", last.clone());
                } else {
                    let state = counters(&turn).await?;
                    turn.put_record(
                        Table::TopicState,
                        b"",
                        &Counters {
                            backlog: state.backlog - 1,
                            ..state
                        },
                    );
                    turn.delete(Table::TopicCursor, b"");
                    turn.delete(Table::TopicBacklog, &key);
                }
                next = Some(Timestamp::AT_ONCE);
            }
        }
        turn.set_due(&Work::FanOut, next).await?;
        turn.commit().await
    }

    pub async fn info(&self, app: &str, topic: &str) -> Result<TopicInfo> {
        let view = self.cells.view(&self.cell(app, topic)?).await?;
        let Counters {
            followers,
            last_seq,
            backlog,
        } = counters(&view).await?;
        Ok(TopicInfo {
            followers,
            last_seq,
            backlog,
            dead_letters: subscriptions::count_dead(&view).await?,
        })
    }

    pub async fn followers(
        &self,
        app: &str,
        topic: &str,
        paging: &Paging,
    ) -> Result<Page<Follower>> {
        let rows = self
            .cells
            .view(&self.cell(app, topic)?)
            .await?
            .scan(Table::Followers, paging.narrow(Scan::all())?)
            .await?;
        paging.page(rows, |(_, value)| {
            Ok(record::decode::<Following>(&value)?.follower)
        })
    }

    pub async fn follow(&self, app: &str, topic: &str, followers: Vec<Follower>) -> Result<()> {
        if followers.len() > MAX_FOLLOWERS_AT_ONCE {
            return Err(ErrorKind::LimitExceeded.error(format!(
                "add at most {MAX_FOLLOWERS_AT_ONCE} followers at once"
            )));
        }
        let deployment = self.apps.current(app)?;
        followers
            .iter()
            .try_for_each(|follower| follower.check(&deployment))?;
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        for follower in followers {
            self.take(&mut turn, TopicMail::Follow(follower)).await?;
        }
        turn.commit().await
    }

    pub async fn unfollow(&self, app: &str, topic: &str, class: &str, name: &str) -> Result<()> {
        text::check_identifier(class, "the class").and(text::check_name(
            name,
            "the actor's name",
            &self.apps.host_config().limits,
        ))?;
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        self.take(
            &mut turn,
            TopicMail::Unfollow(Follower::new(class, name, "")),
        )
        .await?;
        turn.commit().await
    }

    /// Returns the message's number.
    pub async fn emit(
        &self,
        app: &str,
        topic: &str,
        payload: &str,
        key: Option<&str>,
        cause: Provenance,
    ) -> Result<u64> {
        let limits = &self.apps.host_config().limits;
        let payload = text::payload(payload, "the message", limits)?;
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        let Some(key) = key else {
            let seq = self
                .take(&mut turn, TopicMail::Emit(payload, cause))
                .await?;
            return turn.commit().await.map(|()| seq);
        };
        text::check_name(key, "the idempotency key", limits)?;
        let key = &Receipt::owned_key(&cause.principal, key);
        let fingerprint = fingerprint(topic, &payload);
        let seq = match turn.receipt::<([u8; 32], u64)>(Receipt::Call, key).await? {
            Some((earlier, seq)) => Some(seq).filter(|_| earlier == fingerprint),
            None => {
                let seq = self
                    .take(&mut turn, TopicMail::Emit(payload, cause))
                    .await?;
                turn.keep_receipt(Receipt::Call, key, &(fingerprint, seq))
                    .await
                    .map(|()| Some(seq))?
            }
        };
        turn.commit().await.and(seq.ok_or_else(key_reused))
    }
}

async fn serve(
    turn: &mut Turn,
    followers: &[Row],
    seq: u64,
    (payload, cause): &(String, Provenance),
) -> Result<()> {
    for (_, value) in followers {
        let Following {
            follower:
                Follower {
                    class,
                    name,
                    method,
                },
            since,
        } = record::decode(value)?;
        if since < seq {
            let to = CellId::new(Kind::Actor, turn.id().app(), &class, &name);
            turn.send(
                &to,
                OutgoingMessage::from_topic(turn.id().name(), seq, method, payload, cause),
            )
            .await?;
        }
    }
    Ok(())
}

impl Behaviour for Topics {
    fn on_due(self: Arc<Self>, topic: CellId, _: Work) -> BoxFuture<'static, Result<()>> {
        async move { self.fan_out(&topic).await }.boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        async move { self.take(turn, record::decode(&body)?).await.map(drop) }.boxed()
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![
            Route::new::<follows::RemoveFollower, _>(&self),
            Route::new::<follows::IndexFollowers, _>(&self),
            Route::new::<follows::MarkIndexed, _>(&self),
        ]
    }
}
