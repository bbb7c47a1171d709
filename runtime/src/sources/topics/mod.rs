//! Topics: a cell for each, which holds its followers and numbers its messages.
//!
//! A publisher sends one message, to the topic. If the followers are few, the topic sends each a
//! copy in that turn. Otherwise it stores the message once, and sends copies a page at a time.

mod actor_deletion;
mod fan_out;
mod follows;
mod import;
pub mod subscriptions;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};
use serde::{Deserialize, Serialize};

use crate::actor::{fingerprint, key_reused};
use crate::app::{Apps, Deployment};
use crate::base::text;
use crate::cell::{Behaviour, CellId, Cells, Kind, Receipt, Request, Route, Turn, View, Work};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limits, Page, Paging, Result};

const MAX_FOLLOWERS_AT_ONCE: usize = 10_000;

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
    /// How many of its messages have started no run of a subscription, and wait to be redriven or
    /// discarded.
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

impl Counters {
    async fn read(topic: &View) -> Result<Self> {
        Ok(topic
            .record(Table::TopicState, b"")
            .await?
            .unwrap_or_default())
    }

    fn save(&self, turn: &mut Turn) {
        turn.put_record(Table::TopicState, b"", self);
    }
}

/// The mail that a topic accepts. Stored by position: add variants at the end.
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
    /// The follower gets the messages after the one with this number.
    since: u64,
}

impl Record for Following {}

/// The behaviour of topic cells, and the operations on them.
pub struct Topics {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
    pub runs: Arc<crate::run::Runs>,
}

pub fn cell(app: &str, topic: &str, limits: &Limits) -> Result<CellId> {
    text::check_name(topic, "the topic's name", limits)?;
    Ok(CellId::new(Kind::Topic, app, "", topic))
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
        let (_, class) = deployment.actor(&self.class, &self.name)?;
        class.check_message(&self.method)
    }

    fn with_stored_class(mut self, apps: &Apps, app: &str) -> Self {
        self.class = apps.stored_class(app, &self.class);
        self
    }

    fn key(&self) -> Vec<u8> {
        keys::names(&[&self.class, &self.name])
    }
}

impl Topics {
    pub(crate) fn cell(&self, app: &str, topic: &str) -> Result<CellId> {
        self.apps.check(app)?;
        cell(app, topic, &self.apps.host_config().limits)
    }

    /// Applies one piece of mail, and returns the number of the topic's last message. After an
    /// error nothing has been written.
    async fn apply(&self, turn: &mut Turn, mail: TopicMail) -> Result<u64> {
        let mut counters = Counters::read(turn).await?;
        match mail {
            TopicMail::Follow(follower) => self.add_follower(turn, &mut counters, follower).await?,
            TopicMail::Unfollow(follower) => {
                self.remove_follower(turn, &mut counters, follower).await?
            }
            TopicMail::Emit(payload, cause) => {
                self.publish(turn, &mut counters, payload, cause).await?
            }
        }
        counters.save(turn);
        Ok(counters.last_seq)
    }

    async fn add_follower(
        &self,
        turn: &mut Turn,
        counters: &mut Counters,
        follower: Follower,
    ) -> Result<()> {
        let follower = follower.with_stored_class(&self.apps, turn.id().app());
        let key = follower.key();
        let since = match turn.record::<Following>(Table::Followers, &key).await? {
            Some(earlier) => earlier.since,
            None => {
                counters.followers += 1;
                counters.last_seq
            }
        };
        follows::list(turn, &key);
        turn.put_record(Table::Followers, &key, &Following { follower, since });
        Ok(())
    }

    async fn remove_follower(
        &self,
        turn: &mut Turn,
        counters: &mut Counters,
        follower: Follower,
    ) -> Result<()> {
        let follower = follower.with_stored_class(&self.apps, turn.id().app());
        let key = follower.key();
        if turn.get(Table::Followers, &key).await?.is_some() {
            counters.followers -= 1;
        }
        turn.delete(Table::Followers, &key);
        follows::unlist(turn, &key);
        // This follower's full inbox may be what holds up all the others.
        if !self.outbox_has_room(turn).await? {
            let actor = CellId::new(
                Kind::Actor,
                turn.id().app(),
                &follower.class,
                &follower.name,
            );
            turn.drop_unsent(&actor).await?;
        }
        Ok(())
    }

    pub async fn info(&self, app: &str, topic: &str) -> Result<TopicInfo> {
        let view = self.cells.view(&self.cell(app, topic)?).await?;
        let Counters {
            followers,
            last_seq,
            backlog,
        } = Counters::read(&view).await?;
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
        let view = self.cells.view(&self.cell(app, topic)?).await?;
        let rows = view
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
        for follower in &followers {
            follower.check(&deployment)?;
        }
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        for follower in followers {
            self.apply(&mut turn, TopicMail::Follow(follower)).await?;
        }
        turn.commit().await
    }

    pub async fn unfollow(&self, app: &str, topic: &str, class: &str, name: &str) -> Result<()> {
        text::check_identifier(class, "the class")?;
        text::check_name(name, "the actor's name", &self.apps.host_config().limits)?;
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        let unfollow = TopicMail::Unfollow(Follower::new(class, name, ""));
        self.apply(&mut turn, unfollow).await?;
        turn.commit().await
    }

    /// Emits a message, and returns its number. A repeat with the same key returns the first
    /// number.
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
        if let Some(key) = key {
            text::check_name(key, "the idempotency key", limits)?;
        }
        let request = Emit {
            payload,
            key: key.map(String::from),
            cause,
        };
        self.cells.ask(self, &self.cell(app, topic)?, request).await
    }
}

/// Asks a topic to take a message from outside. The reply is the message's number.
#[derive(Clone, Serialize, Deserialize)]
struct Emit {
    payload: String,
    key: Option<String>,
    cause: Provenance,
}

impl Request for Emit {
    const NAME: &'static str = "topic.emit";
    type Service = Topics;
    type Reply = u64;

    async fn answer(self, topics: &Topics, topic: &CellId) -> Result<u64> {
        let Self {
            payload,
            key,
            cause,
        } = self;
        let mut turn = topics.cells.turn(topic).await?;
        let Some(key) = key else {
            let seq = topics
                .apply(&mut turn, TopicMail::Emit(payload, cause))
                .await?;
            turn.commit().await?;
            return Ok(seq);
        };
        let key = &Receipt::owned_key(&cause.principal, &key);
        let fingerprint = fingerprint(topic.name(), &payload);
        let result = match turn.receipt::<([u8; 32], u64)>(Receipt::Call, key).await? {
            Some((earlier, seq)) if earlier == fingerprint => Ok(seq),
            Some(_) => Err(key_reused()),
            None => {
                let seq = topics
                    .apply(&mut turn, TopicMail::Emit(payload, cause))
                    .await?;
                turn.keep_receipt(Receipt::Call, key, &(fingerprint, seq))
                    .await?;
                Ok(seq)
            }
        };
        // Even a refusal waits for the commit, since the receipt that it read may not be durable
        // yet.
        turn.commit().await?;
        result
    }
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
        async move { self.apply(turn, record::decode(&body)?).await.map(drop) }.boxed()
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![
            Route::new::<Emit, _>(&self),
            Route::new::<follows::RemoveFollower, _>(&self),
            Route::new::<follows::IndexFollowers, _>(&self),
            Route::new::<follows::MarkIndexed, _>(&self),
        ]
    }
}
