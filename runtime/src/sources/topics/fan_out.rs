//! Delivers a topic's messages to its followers: at once if they are few, or else in pages.

use std::time::Duration;

use super::{Counters, Following, Topics};
use crate::actor::OutgoingMessage;
use crate::cell::{CellId, Kind, Turn, Work};
use crate::store::keys::{self, Table};
use crate::store::{Row, Scan, record};
use crate::telemetry::Provenance;
use crate::{ErrorKind, Limit, Result, Timestamp};

const PAGE_FOLLOWERS: usize = 256;
/// The most that one turn may copy into the outbox.
const PAGE_BYTES: usize = 4 << 20;
/// How long paging pauses while the outbox is full.
const FULL_PAUSE: Duration = Duration::from_secs(1);

/// A message in the backlog: its payload and its cause.
type Message = (String, Provenance);

impl Topics {
    /// Numbers a message, starts its subscriptions' runs, and sends it to the followers or adds it
    /// to the backlog.
    pub(super) async fn publish(
        &self,
        turn: &mut Turn,
        counters: &mut Counters,
        payload: String,
        cause: Provenance,
    ) -> Result<()> {
        let limits = &self.apps.host_config().limits;
        if counters.backlog >= limits.get(Limit::QueuedMessages) {
            let what = "the topic's backlog";
            return Err(limits.exceeded_as(ErrorKind::Overloaded, Limit::QueuedMessages, what));
        }
        counters.last_seq += 1;
        let seq = counters.last_seq;
        self.start_subscribers(turn, seq, &payload, &cause).await?;
        if self.can_push(turn, counters, payload.len()).await? {
            let followers = turn.scan(Table::Followers, Scan::all()).await?;
            return send_copies(turn, &followers, seq, &payload, &cause).await;
        }
        let message: Message = (payload, cause);
        turn.put_record(Table::TopicBacklog, &keys::numbered(b"", seq), &message);
        turn.due_at_once(&Work::FanOut).await?;
        counters.backlog += 1;
        Ok(())
    }

    /// Whether a message can go to all followers in this turn. It must not overtake a backlog.
    async fn can_push(&self, turn: &Turn, counters: &Counters, bytes: usize) -> Result<bool> {
        let topic = turn.id();
        let max_followers = self.apps.current(topic.app())?.push_up_to(topic.name());
        let fits =
            counters.followers as usize * bytes <= PAGE_BYTES && self.outbox_has_room(turn).await?;
        Ok(fits && counters.followers <= max_followers && counters.backlog == 0)
    }

    pub(super) async fn outbox_has_room(&self, turn: &Turn) -> Result<bool> {
        Ok(turn.unsent().await? < self.apps.host_config().limits.get(Limit::QueuedMessages))
    }

    /// Sends the oldest message of the backlog to the next page of followers.
    pub(super) async fn fan_out(&self, topic: &CellId) -> Result<()> {
        let mut turn = self.cells.turn(topic).await?;
        let mut next_page_at = None;
        if let Some((key, value)) = turn.first(Table::TopicBacklog, Scan::all()).await? {
            if self.outbox_has_room(&turn).await? {
                send_page(&mut turn, &key, record::decode(&value)?).await?;
                next_page_at = Some(Timestamp::AT_ONCE);
            } else {
                next_page_at = Some(turn.now() + FULL_PAUSE);
            }
        }
        turn.set_due(&Work::FanOut, next_page_at).await?;
        turn.commit().await
    }
}

/// Sends the message under `key` in the backlog to one page of followers, and moves the cursor in
/// the same commit. The last page removes the message.
async fn send_page(turn: &mut Turn, key: &[u8], message: Message) -> Result<()> {
    let (payload, cause) = message;
    let cursor = turn.get(Table::TopicCursor, b"").await?.unwrap_or_default();
    let size = (PAGE_BYTES / payload.len()).clamp(1, PAGE_FOLLOWERS);
    let scan = Scan::all().after(&cursor).limit(size);
    let page = turn.scan(Table::Followers, scan).await?;
    send_copies(turn, &page, keys::number_of(key)?, &payload, &cause).await?;
    if let Some((last_of_full_page, _)) = page.get(size - 1) {
        turn.put(Table::TopicCursor, b"", last_of_full_page.clone());
        return Ok(());
    }
    let mut counters = Counters::read(turn).await?;
    counters.backlog -= 1;
    counters.save(turn);
    turn.delete(Table::TopicCursor, b"");
    turn.delete(Table::TopicBacklog, key);
    Ok(())
}

/// Sends message `seq` to each of the followers that followed before it was emitted.
async fn send_copies(
    turn: &mut Turn,
    followers: &[Row],
    seq: u64,
    payload: &str,
    cause: &Provenance,
) -> Result<()> {
    for (_, value) in followers {
        let Following { follower, since } = record::decode(value)?;
        if since < seq {
            let topic = turn.id();
            let to = CellId::new(Kind::Actor, topic.app(), &follower.class, &follower.name);
            let copy =
                OutgoingMessage::from_topic(topic.name(), seq, follower.method, payload, cause);
            turn.send(&to, copy).await?;
        }
    }
    Ok(())
}
