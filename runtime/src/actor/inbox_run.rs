//! An inbox that a run drains, in place of turns.
//!
//! The run reads what is durable of the inbox and takes nothing out until it settles a message. There
//! is one such run at a time, so nobody else reads those messages meanwhile.

use std::any::Any;
use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::inbox::{self, Entry, Queued};
use super::{Actors, Mail, admin};
use crate::app::Class;
use crate::base::retry::Retry;
use crate::base::text;
use crate::cell::{CellId, Turn, View, Work};
use crate::metering::Budgets;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Error, ErrorKind, Result, Timestamp};

/// Beside the run's own row: how many starts in a row policy has denied, and when to try the next.
const DENIALS: &[u8] = b"denials";
const AFTER_DENIAL: Retry = Retry {
    attempts: u32::MAX,
    delay: Duration::from_secs(1),
    max_delay: Duration::from_secs(300),
};

/// What actors need of runs.
pub trait Runner: Any + Send + Sync {
    /// A new run that drains the inbox of `actor`, and the mail that starts it.
    fn start_mail(&self, actor: &CellId, class: &Class, handler: &str) -> Result<(CellId, Bytes)>;

    /// The mail that tells such a run of messages.
    fn wake_mail(&self) -> Bytes;
}

/// One handing-out of a message. Settling it twice does no more than settling it once.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delivery {
    pub seq: u64,
    queue: String,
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

/// What a run that drained the inbox leaves behind when it ends.
#[derive(Serialize, Deserialize)]
pub struct InboxReport {
    /// `None` if it never asked for messages.
    pub unsettled: Option<Vec<Delivery>>,
    pub error: Option<Error>,
    /// Whether policy kept it from starting, which is no message's fault.
    pub denied: bool,
    /// The run as which it continues, and the mail that starts that. The actor sends it on, and so knows of it first.
    pub successor: Option<(CellId, Bytes)>,
}

impl InboxReport {
    pub async fn post(self, turn: &mut Turn, actor: &CellId) -> Result<()> {
        turn.send(actor, record::encode(&Mail::InboxReport(self)))
            .await
    }
}

pub fn unsettled() -> Error {
    Error::custom(
        "unsettled",
        "the run neither acknowledged nor rejected this message; do one of the two with each",
    )
}

/// The messages that are ready, in order of arrival. One is returned whatever its size.
///
/// They were all sent under the same budgets, so that what the run spends on them can be charged to those.
pub async fn peek(
    view: &View,
    now: Timestamp,
    max: usize,
    max_bytes: usize,
) -> Result<Vec<Received>> {
    // The actor's node may be ahead of this one. It has told of all that is ready before it next looks.
    let next_look = view
        .due(&Work::Inbox)
        .await?
        .map_or(u64::MAX, |at| at.unix_ms().saturating_sub(1));
    let now = now.max(Timestamp::from_unix_ms(next_look));
    let mut batch = Vec::<Received>::new();
    let mut bytes = 0;
    let elapsed = Scan::all().before(&(now.unix_ms() + 1).to_be_bytes());
    // Retries go first, so that a steady stream of new messages does not hold them up.
    let retries = view
        .scan(
            Table::InboxReady,
            elapsed.starting_at(&keys::AFTER_AT_ONCE).limit(max),
        )
        .await?;
    let new = view
        .scan(
            Table::InboxReady,
            Scan::all().before(&keys::AFTER_AT_ONCE).limit(max),
        )
        .await?;
    'senders: for (_, first) in retries.into_iter().chain(new).take(max) {
        let queue = &first[..first.len().saturating_sub(8)];
        for (key, value) in view
            .scan(
                Table::Inbox,
                Scan::prefix(queue)
                    .limit(max - batch.len())
                    .max_bytes(max_bytes),
            )
            .await?
        {
            let queued: Queued = record::decode(&value)?;
            bytes += value.len();
            if bytes > max_bytes && !batch.is_empty() {
                break 'senders;
            }
            if queued.ready_at > now {
                break;
            }
            let seq = keys::number_of(&key)?;
            let cause = queued.cause();
            let Queued {
                message, failures, ..
            } = queued;
            let budgets = cause
                .provenance
                .map(|provenance| provenance.budgets)
                .unwrap_or_default();
            if batch.first().is_some_and(|first| first.budgets != budgets) {
                break;
            }
            batch.push(Received {
                budgets,
                delivery: Delivery {
                    seq,
                    queue: String::from_utf8_lossy(queue).into(),
                    failures,
                },
                seq,
                name: message.method,
                payload: text::raw_json(message.arguments),
                id: message.id,
                sender: cause.sender,
                attempt: failures + 1,
                topic: cause
                    .topic
                    .map(|(name, seq)| json!({"name": name, "seq": seq})),
            });
        }
    }
    batch.sort_by_key(|message| message.seq);
    Ok(batch)
}

impl Actors {
    pub fn hand_runs_to(&self, runner: Weak<dyn Runner>) {
        self.runner.get_or_init(|| runner);
    }

    fn any_runner(&self) -> Result<Arc<dyn Runner>> {
        self.runner
            .get()
            .and_then(Weak::upgrade)
            .ok_or_else(Error::stopping)
    }

    /// The runner, for the module that set it.
    pub fn runner<R: Runner>(&self) -> Result<Arc<R>> {
        (self.any_runner()? as Arc<dyn Any + Send + Sync>)
            .downcast()
            .map_err(|_| Error::stopping())
    }

    /// Tells the inbox's run of messages that are ready. False if the inbox is drained by turns.
    pub(super) async fn notify_run(&self, turn: &mut Turn) -> Result<bool> {
        // A run that has the inbox keeps it to its end, whatever is deployed meanwhile.
        let by_run = self
            .class_of(turn.id())
            .is_ok_and(|class| class.info.inbox.is_some());
        if !by_run && turn.get(Table::InboxRun, b"").await?.is_none() {
            return Ok(false);
        }
        if let Some((_, at)) = turn
            .record::<(u32, Timestamp)>(Table::InboxRun, DENIALS)
            .await?
            && at > turn.now()
        {
            return turn.set_due(&Work::Inbox, Some(at)).await.map(|()| true);
        }
        let counters = inbox::counters(turn).await?;
        if counters.queued > counters.quiet
            && turn
                .first(Table::InboxReady, turn.elapsed())
                .await?
                .is_some()
        {
            self.rouse(turn).await?;
        }
        let next = turn.next_time(Table::InboxReady).await?;
        turn.set_due(&Work::Inbox, next).await.map(|()| true)
    }

    /// Wakes the inbox's run, or starts one.
    async fn rouse(&self, turn: &mut Turn) -> Result<CellId> {
        let runner = self.any_runner()?;
        if let Some(run) = turn.record::<CellId>(Table::InboxRun, b"").await? {
            return turn.send(&run, runner.wake_mail()).await.map(|()| run);
        }
        let class = self.class_of(turn.id())?;
        let handler = class.info.inbox.as_ref().ok_or_else(|| {
            let name = &class.name;
            ErrorKind::Conflict.error(format!(
                "class `{name}` has no #[run(inbox)] handler to wake; wake a run by its id"
            ))
        })?;
        let (run, mail) = runner.start_mail(turn.id(), &class, handler)?;
        admin::register(turn).await?;
        turn.put_record(Table::InboxRun, b"", &run);
        turn.send(&run, mail).await.map(|()| run)
    }

    /// Wakes or starts the run that drains the actor's inbox, whether or not there are messages.
    pub async fn wake_inbox_run(&self, actor: &CellId) -> Result<CellId> {
        let mut turn = self.cells.turn(actor).await?;
        if turn.get(Table::InboxRun, DENIALS).await?.is_some() {
            turn.delete(Table::InboxRun, DENIALS);
            turn.due_at_once(&Work::Inbox).await?;
        }
        let run = self.rouse(&mut turn).await?;
        turn.commit().await.map(|()| run)
    }

    pub(super) async fn settle_in(
        &self,
        turn: &mut Turn,
        deliveries: &[Delivery],
        error: Option<Error>,
    ) -> Result<()> {
        let actor = turn.id().clone();
        for Delivery {
            seq,
            queue,
            failures,
        } in deliveries
        {
            let key = Bytes::from(keys::numbered(queue.as_bytes(), *seq));
            let queued = turn
                .record::<Queued>(Table::Inbox, &key)
                .await?
                .filter(|queued| queued.failures == *failures);
            match (queued.map(|queued| Entry { key, queued }), error.clone()) {
                (Some(entry), Some(error)) => self.note(
                    &actor,
                    entry.reject(turn, error, &self.retry_of(&actor)).await?,
                ),
                (Some(entry), None) => entry.acknowledge(turn).await?,
                (None, _) => {}
            }
        }
        // The run asks for what is ready by itself; a back-off's end it must be told of.
        if let Some(at) = turn.next_time(Table::InboxReady).await? {
            turn.due_by(&Work::Inbox, at).await?;
        }
        Ok(())
    }

    pub(super) async fn take_report(&self, turn: &mut Turn, report: InboxReport) -> Result<()> {
        let error = report.error.unwrap_or_else(unsettled).with_permanent(false);
        let denials = turn
            .record::<(u32, Timestamp)>(Table::InboxRun, DENIALS)
            .await?
            .map_or(0, |(count, _)| count);
        if denials > 0 {
            turn.delete(Table::InboxRun, DENIALS);
        }
        match (
            &report.unsettled,
            &report.successor,
            inbox::next_ready(turn).await?,
        ) {
            _ if report.denied => {
                let denials = denials.saturating_add(1);
                turn.put_record(
                    Table::InboxRun,
                    DENIALS,
                    &(denials, turn.now() + AFTER_DENIAL.pause(denials)),
                );
            }
            (Some(deliveries), ..) => self.settle_in(turn, deliveries, Some(error)).await?,
            // Or else each new run would end as this one did, for ever.
            (None, None, Some(first)) => {
                let actor = turn.id().clone();
                self.note(
                    &actor,
                    first.reject(turn, error, &self.retry_of(&actor)).await?,
                );
            }
            _ => {}
        }
        turn.delete(Table::InboxRun, b"");
        if let Some((successor, mail)) = report.successor {
            turn.put_record(Table::InboxRun, b"", &successor);
            turn.send(&successor, mail).await?;
        }
        turn.due_at_once(&Work::Inbox).await
    }
}
