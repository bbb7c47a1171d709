//! The index from an actor to the topics that it follows. Each topic stores its own followers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::{Follower, TopicMail, Topics};
use crate::Result;
use crate::cell::{CellId, Kind, Request, Turn};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, Shard};

/// Removes a follower, with the copies that have not reached it. The reply is the topic's last
/// outbox number.
#[derive(Clone, Serialize, Deserialize)]
pub struct RemoveFollower {
    class: String,
    name: String,
}

impl Request for RemoveFollower {
    const NAME: &'static str = "topic.remove-follower";
    type Service = Topics;
    type Reply = u64;

    async fn answer(self, topics: &Topics, topic: &CellId) -> Result<u64> {
        let Self { class, name } = self;
        let mut turn = topics.cells.turn(topic).await?;
        turn.drop_unsent(&CellId::new(Kind::Actor, topic.app(), &class, &name))
            .await?;
        let unfollow = TopicMail::Unfollow(Follower::new(class, name, ""));
        topics.apply(&mut turn, unfollow).await?;
        let last_sent = turn.last_sent().await?;
        turn.commit().await?;
        Ok(last_sent)
    }
}

/// Puts each of a topic's followers in the index.
#[derive(Clone, Serialize, Deserialize)]
pub struct IndexFollowers;

impl Request for IndexFollowers {
    const NAME: &'static str = "topic.index-followers";
    type Service = Topics;
    type Reply = ();

    async fn answer(self, topics: &Topics, topic: &CellId) -> Result<()> {
        topics.index_followers(topic).await
    }
}

/// Records, in the topic without a name, that all of the app's topics are indexed.
#[derive(Clone, Serialize, Deserialize)]
pub struct MarkIndexed;

impl Request for MarkIndexed {
    const NAME: &'static str = "topic.mark-indexed";
    type Service = Topics;
    type Reply = ();

    async fn answer(self, topics: &Topics, topic: &CellId) -> Result<()> {
        let mut turn = topics.cells.turn(topic).await?;
        turn.put(Table::FollowsIndexed, b"", Bytes::new());
        turn.commit().await
    }
}

fn index_key(topic: &CellId, follower_key: &[u8]) -> Vec<u8> {
    [
        &keys::names(&[topic.app()])[..],
        follower_key,
        topic.name().as_bytes(),
    ]
    .concat()
}

/// Adds the follower with that key, of the turn's topic, to the index.
pub fn list(turn: &mut Turn, follower_key: &[u8]) {
    turn.set_index(
        Index::Follows,
        &index_key(turn.id(), follower_key),
        Some(&()),
    );
}

pub fn unlist(turn: &mut Turn, follower_key: &[u8]) {
    turn.set_index::<()>(Index::Follows, &index_key(turn.id(), follower_key), None);
}

impl Topics {
    /// Up to `limit` of the topics that the actor follows. Call [`Topics::complete_index`] first.
    pub(crate) async fn followed_by(&self, actor: &CellId, limit: usize) -> Result<Vec<CellId>> {
        let prefix = keys::names(&[actor.app(), actor.class(), actor.name()]);
        let rows = self
            .cells
            .index(Index::Follows, Scan::prefix(&prefix).limit(limit))
            .await?;
        let topic =
            |key: &[u8]| CellId::new(Kind::Topic, actor.app(), "", &String::from_utf8_lossy(key));
        Ok(rows
            .iter()
            .map(|(key, _)| topic(&key[prefix.len()..]))
            .collect())
    }

    /// Release 0.1.0 kept no index. This adds the followers that it stored, once for each app.
    pub(crate) async fn complete_index(&self, app: &str) -> Result<()> {
        let marker = CellId::new(Kind::Topic, app, "", "");
        let view = self.cells.view(&marker).await?;
        if view.get(Table::FollowsIndexed, b"").await?.is_some() {
            return Ok(());
        }
        for shard in Shard::all() {
            let mut last = None;
            while let Some(topic) = self
                .cells
                .next_stored(shard, Kind::Topic, app, last.as_ref())
                .await?
            {
                self.cells.ask(self, &topic, IndexFollowers).await?;
                last = Some(topic);
            }
        }
        self.cells.ask(self, &marker, MarkIndexed).await
    }

    /// Removes the actor from the topic's followers. Returns the topic's last outbox number: no
    /// later mail of the topic is for the actor.
    pub(crate) async fn forget(&self, topic: &CellId, actor: &CellId) -> Result<u64> {
        let request = RemoveFollower {
            class: actor.class().into(),
            name: actor.name().into(),
        };
        self.cells.ask(self, topic, request).await
    }

    async fn index_followers(&self, topic: &CellId) -> Result<()> {
        let mut rest = Scan::bulk();
        loop {
            let mut turn = self.cells.turn(topic).await?;
            let page = turn.scan(Table::Followers, rest.clone()).await?;
            for (key, _) in &page {
                list(&mut turn, key);
            }
            turn.commit().await?;
            let Some((last, _)) = page.last() else {
                return Ok(());
            };
            rest = rest.after(last);
        }
    }
}
