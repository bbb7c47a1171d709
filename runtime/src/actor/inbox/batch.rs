//! Reading a batch of messages for the run that drains an inbox.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::message::Queued;
use super::queue::Entry;
use crate::base::text;
use crate::cell::{View, Work};
use crate::metering::Budgets;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

/// One attempt at a message, as it was handed to a run. Settling it a second time has no effect.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub seq: u64,
    queue: String,
    /// The message's failures before this attempt, which tell this attempt from later ones.
    failures: u32,
}

/// A message as a run's guest gets it.
#[derive(Serialize)]
pub struct Received {
    #[serde(skip)]
    pub delivery: Delivery,
    #[serde(skip)]
    pub budgets: Budgets,
    seq: u64,
    name: String,
    payload: Box<RawValue>,
    id: Option<String>,
    sender: Option<String>,
    attempt: u32,
    topic: Option<Value>,
}

impl Delivery {
    /// The message, unless this attempt has been settled already.
    pub(super) async fn entry(&self, view: &View) -> Result<Option<Entry>> {
        let key = keys::numbered(self.queue.as_bytes(), self.seq);
        let queued = view.record::<Queued>(Table::Inbox, &key).await?;
        let unsettled = queued.filter(|queued| queued.failures == self.failures);
        Ok(unsettled.map(|queued| Entry {
            key: key.into(),
            queued,
        }))
    }
}

impl Received {
    fn new(queue: &[u8], seq: u64, queued: Queued) -> Self {
        let cause = queued.cause();
        let budgets = cause.provenance.map(|provenance| provenance.budgets);
        let topic = cause.topic;
        let message = queued.message;
        Self {
            delivery: Delivery {
                seq,
                queue: String::from_utf8_lossy(queue).into(),
                failures: queued.failures,
            },
            budgets: budgets.unwrap_or_default(),
            seq,
            name: message.method,
            payload: text::raw_json(message.arguments),
            id: message.id,
            sender: cause.sender,
            attempt: queued.failures + 1,
            topic: topic.map(|(name, seq)| json!({"name": name, "seq": seq})),
        }
    }
}

/// Up to `max` ready messages of up to `max_bytes` in all, in order of arrival. The first is
/// returned whatever its size.
///
/// All messages of a batch were sent under the same budgets, so that what the run spends on the
/// batch can be charged to those budgets.
pub async fn peek(
    view: &View,
    now: Timestamp,
    max: usize,
    max_bytes: usize,
) -> Result<Vec<Received>> {
    // The clock of the actor's node may be ahead of this node's. That node has already notified the
    // run of every message that is ready before the inbox is next due, so those count as ready.
    let next_due = view.due(&Work::Inbox).await?;
    let notified_until_ms = next_due.map_or(u64::MAX, |at| at.unix_ms().saturating_sub(1));
    let now = now.max(Timestamp::from_unix_ms(notified_until_ms));

    // Retries go first, so that a steady stream of new messages does not hold them up.
    let elapsed = Scan::all().before(&(now.unix_ms() + 1).to_be_bytes());
    let retries = elapsed.starting_at(&keys::AFTER_AT_ONCE).limit(max);
    let retries = view.scan(Table::InboxReady, retries).await?;
    let new = Scan::all().before(&keys::AFTER_AT_ONCE).limit(max);
    let new = view.scan(Table::InboxReady, new).await?;

    let mut batch = Vec::<Received>::new();
    let mut bytes = 0;
    'senders: for (_, first_key) in retries.into_iter().chain(new).take(max) {
        let queue = &first_key[..first_key.len().saturating_sub(size_of::<u64>())];
        let scan = Scan::prefix(queue)
            .limit(max - batch.len())
            .max_bytes(max_bytes);
        for (key, value) in view.scan(Table::Inbox, scan).await? {
            let queued: Queued = record::decode(&value)?;
            bytes += value.len();
            if bytes > max_bytes && !batch.is_empty() {
                break 'senders;
            }
            if queued.ready_at > now {
                break;
            }
            let received = Received::new(queue, keys::number_of(&key)?, queued);
            if let Some(first) = batch.first()
                && first.budgets != received.budgets
            {
                break;
            }
            batch.push(received);
        }
    }
    batch.sort_by_key(|message| message.seq);
    Ok(batch)
}
