//! Starts the runs of a topic's subscriptions, and keeps a dead letter where a message starts none.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::json;
use serde_json::value::RawValue;

use super::Topics;
use crate::app::Deployment;
use crate::base::text;
use crate::cell::{CellId, Cells, Turn, View};
use crate::manifest::{Source, SourceKind};
use crate::run::{Start, rejection};
use crate::store::keys::{self, Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::{AuditEvent, ErasedSenders, Provenance};
use crate::{Error, ErrorKind, Limit, Page, Paging, Result, Timestamp};

/// A topic's message that started no run of one subscription, usually because its payload did not
/// fit.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct TopicDeadLetter {
    /// Its number among the topic's dead letters, by which it is redriven or discarded.
    pub seq: u64,
    /// The subscription's name.
    pub subscription: String,
    /// The message's number in the topic.
    pub message_seq: u64,
    /// The message, as JSON.
    pub payload: Box<RawValue>,
    /// Why no run was started.
    pub error: Error,
    /// When the topic took the message.
    pub at: Timestamp,
}

/// A topic in a list.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct TopicSummary {
    /// Its name.
    pub name: String,
}

/// A message, with the number and the time that its topic gave it.
#[derive(Clone, Serialize, Deserialize)]
struct Emitted {
    seq: u64,
    payload: String,
    cause: Provenance,
    at: Timestamp,
}

/// A dead letter, stored as JSON.
#[derive(Serialize, Deserialize)]
struct StoredDeadLetter {
    subscription: String,
    message: Emitted,
    error: Error,
}

/// Stored as JSON.
#[derive(Default, Serialize, Deserialize)]
struct DeadCounters {
    last_number: u64,
    count: u64,
}

async fn dead_counters(view: &View) -> Result<DeadCounters> {
    Ok(view
        .json(Table::TopicDeadState, b"")
        .await?
        .unwrap_or_default())
}

pub async fn count_dead(view: &View) -> Result<u64> {
    Ok(dead_counters(view).await?.count)
}

fn save_dead_counters(turn: &mut Turn, counters: &DeadCounters) {
    turn.put_json(Table::TopicDeadState, b"", counters);
    let key = keys::names(&[turn.id().app(), turn.id().name()]);
    turn.set_index(Index::DeadTopics, &key, (counters.count > 0).then_some(&()));
}

fn subscriptions_of<'a>(deployment: &'a Deployment, topic: &CellId) -> Vec<&'a Arc<Source>> {
    let is_subscribed = |source: &&Arc<Source>| match &source.kind {
        SourceKind::Subscription(subscribed) => subscribed == topic.name(),
        _ => false,
    };
    deployment.sources.values().filter(is_subscribed).collect()
}

impl Emitted {
    /// Identifies the message to a subscription. The id of the run derives from this, so a message
    /// starts at most one run for each subscription.
    fn event_id(&self, topic: &CellId) -> String {
        format!("{}#{}", topic.name(), self.seq)
    }
}

impl Topics {
    /// Sends the start of each subscription's run, or keeps a dead letter for it. After
    /// `Overloaded` nothing has been written.
    pub(crate) async fn start_subscribers(
        &self,
        turn: &mut Turn,
        seq: u64,
        payload: &str,
        cause: &Provenance,
    ) -> Result<()> {
        let deployment = self.apps.current(turn.id().app())?;
        let subscriptions = subscriptions_of(&deployment, turn.id());
        if subscriptions.is_empty() {
            return Ok(());
        }
        let message = Emitted {
            seq,
            payload: payload.into(),
            cause: cause.clone(),
            at: turn.now(),
        };
        let mut starts = Vec::new();
        let mut rejected = Vec::new();
        for source in subscriptions {
            match self.start_mail(turn, &deployment, source, &message).await {
                Ok(start) => starts.push(start),
                Err(error) if error.is_host_fault() => return Err(error),
                Err(error) => rejected.push((source, error)),
            }
        }
        if !rejected.is_empty() {
            self.check_room_for_dead(turn).await?;
        }

        for (run, mail) in starts {
            turn.send(&run, mail).await?;
        }
        for (source, error) in rejected {
            rejection(source, &message.event_id(turn.id()), &error)
                .post(turn)
                .await?;
            let mut counters = dead_counters(turn).await?;
            counters.last_number += 1;
            counters.count += 1;
            let dead = StoredDeadLetter {
                subscription: source.name.clone(),
                message: message.clone(),
                error,
            };
            turn.put_json(
                Table::TopicDeadLetters,
                &keys::numbered(b"", counters.last_number),
                &dead,
            );
            save_dead_counters(turn, &counters);
        }
        Ok(())
    }

    async fn check_room_for_dead(&self, turn: &Turn) -> Result<()> {
        let limits = &self.apps.host_config().limits;
        if count_dead(turn).await? < limits.get(Limit::QueuedMessages) {
            return Ok(());
        }
        let what = "the topic's dead letters, which can be redriven or discarded,";
        Err(limits.exceeded_as(ErrorKind::Overloaded, Limit::QueuedMessages, what))
    }

    /// The cell of the subscription's run for a message, and the mail that starts it.
    async fn start_mail(
        &self,
        turn: &Turn,
        deployment: &Deployment,
        source: &Arc<Source>,
        message: &Emitted,
    ) -> Result<(CellId, Bytes)> {
        turn.check_outbox(&self.apps.host_config().limits).await?;
        let topic = turn.id();
        let event = json!({"id": message.event_id(topic), "type": topic.name(), "at": message.at});
        let original = &message.cause;
        let emitter = original.emitter.as_ref().unwrap_or(&original.principal);
        let cause = Provenance {
            principal: source.principal(),
            emitter: Some(emitter.clone()),
            ..message.cause.clone()
        };
        let start = Start::from_source(deployment, source, &message.payload, event, cause).await?;
        self.runs.check_room(topic.app(), &start.spec)?;
        start.into_mail(topic.app())
    }

    pub async fn with_dead_letters(
        &self,
        app: &str,
        paging: &Paging,
    ) -> Result<Page<TopicSummary>> {
        self.apps.check(app)?;
        let prefix = keys::names(&[app]);
        let rows = self
            .cells
            .index(Index::DeadTopics, paging.narrow(Scan::prefix(&prefix))?)
            .await?;
        paging.page(rows, |(key, _)| {
            let name = String::from_utf8_lossy(&key[prefix.len()..]);
            Ok(TopicSummary {
                name: name.trim_end_matches('\0').into(),
            })
        })
    }

    pub async fn dead_letters(
        &self,
        app: &str,
        topic: &str,
        paging: &Paging,
    ) -> Result<Page<TopicDeadLetter>> {
        let view = self.cells.view(&self.cell(app, topic)?).await?;
        let rows = view
            .scan(Table::TopicDeadLetters, paging.narrow(Scan::all())?)
            .await?;
        paging.page(rows, |(key, value)| {
            let StoredDeadLetter {
                subscription,
                message,
                error,
            } = record::decode_json(&value)?;
            Ok(TopicDeadLetter {
                seq: keys::number_of(&key)?,
                subscription,
                message_seq: message.seq,
                payload: text::raw_json(message.payload),
                error,
                at: message.at,
            })
        })
    }

    /// Starts a dead letter's run by its subscription as that is deployed now, and returns the
    /// run's id.
    ///
    /// After an error the dead letter is as it was.
    pub async fn redrive(&self, app: &str, topic: &str, seq: u64, by: &str) -> Result<String> {
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        let dead = take_dead(&mut turn, seq).await?;
        let deployment = self.apps.current(app)?;
        let subscriptions = subscriptions_of(&deployment, turn.id());
        let name = &dead.subscription;
        let Some(source) = subscriptions
            .into_iter()
            .find(|source| source.name == *name)
        else {
            return Err(ErrorKind::Conflict.error(format!(
                "the topic no longer has the subscription `{name}`; deploy that, or discard this"
            )));
        };
        let (run, mail) = self
            .start_mail(&turn, &deployment, source, &dead.message)
            .await?;
        turn.send(&run, mail).await?;
        let details = json!({"topic": topic, "seq": seq, "subscription": name, "run": run.name()});
        let topic = turn.id().clone();
        AuditEvent::new(by, "topic.redrive", "done", details)
            .commit(&self.cells, turn)
            .await?;
        self.cells.delivered(&topic, &run).await;
        Ok(run.name().into())
    }

    pub async fn discard(&self, app: &str, topic: &str, seq: u64, by: &str) -> Result<()> {
        let mut turn = self.cells.turn(&self.cell(app, topic)?).await?;
        let dead = take_dead(&mut turn, seq).await?;
        let details = json!({"topic": topic, "seq": seq, "subscription": dead.subscription});
        AuditEvent::new(by, "topic.discard", "done", details)
            .commit(&self.cells, turn)
            .await
    }
}

/// Removes a dead letter within the turn, and returns it.
async fn take_dead(turn: &mut Turn, seq: u64) -> Result<StoredDeadLetter> {
    let key = keys::numbered(b"", seq);
    let Some(dead) = turn.json(Table::TopicDeadLetters, &key).await? else {
        // The turn that removed it may not be durable yet.
        turn.life().barrier().wait().await?;
        let topic = turn.id().name();
        let message =
            format!("the topic {topic:?} has no dead letter {seq}; list them to see their numbers");
        return Err(ErrorKind::NotFound.error(message));
    };
    turn.delete(Table::TopicDeadLetters, &key);
    let mut counters = dead_counters(turn).await?;
    counters.count = counters.count.saturating_sub(1);
    save_dead_counters(turn, &counters);
    Ok(dead)
}

/// Removes a topic's dead letters that erased senders emitted, and anonymises the rest.
pub async fn forget_senders(
    cells: &Arc<Cells>,
    topic: &CellId,
    erased: &ErasedSenders,
) -> Result<()> {
    let mut rest = Scan::all().limit(256).max_bytes(4 << 20);
    loop {
        let mut turn = cells.turn(topic).await?;
        let page = turn.scan(Table::TopicDeadLetters, rest.clone()).await?;
        let Some((last, _)) = page.last() else {
            return Ok(());
        };
        rest = rest.after(last);
        for (key, value) in &page {
            let mut dead: StoredDeadLetter = record::decode_json(value)?;
            if erased.have_sent(&dead.message.cause) {
                take_dead(&mut turn, keys::number_of(key)?).await?;
            } else if erased.anonymise(&mut dead.message.cause) {
                turn.put_json(Table::TopicDeadLetters, key, &dead);
            }
        }
        turn.commit().await?;
    }
}
