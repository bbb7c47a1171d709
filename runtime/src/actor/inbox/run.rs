//! An inbox that a run drains, instead of the actor's own turns.
//!
//! The run reads what is durable of the inbox, and a message stays there until the run settles it.
//! An inbox has one such run at a time, so nothing else reads those messages meanwhile.

use std::sync::{Arc, Weak};
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::{Delivery, Inboxes, Mail, queue};
use crate::actor::ModelCaller;
use crate::actor::index;
use crate::actor::lookup::class_of;
use crate::app::Class;
use crate::base::retry::Retry;
use crate::cell::{CellId, Request, Turn, View, Work};
use crate::sandbox::egress::Gateway;
use crate::store::keys::Table;
use crate::store::record;
use crate::{Error, ErrorKind, Result, Timestamp};

// The keys of the two rows in `Table::InboxRun`.
/// The id of the run that drains the inbox now.
const RUN: &[u8] = b"";
/// How many starts in a row policy has denied, and when to try the next.
const DENIALS: &[u8] = b"denials";

const DENIAL_BACKOFF: Retry = Retry {
    attempts: u32::MAX,
    delay: Duration::from_secs(1),
    max_delay: Duration::from_secs(300),
};

/// What actors need from runs, which are a higher layer.
pub trait Runner: Send + Sync {
    /// The id of a new run that drains the inbox of `actor`, and the mail that starts that run.
    fn start_mail(&self, actor: &CellId, class: &Class, handler: &str) -> Result<(CellId, Bytes)>;

    /// The mail that tells such a run that messages are ready.
    fn wake_mail(&self) -> Bytes;

    /// Fails as overloaded if the app's queue has no room for a run that a turn wants to start.
    /// `class` is the stored name of the run's class.
    fn check_queue(&self, app: &str, class: &str, priority: u8) -> Result<()>;

    /// Stores the answer of a chat's `run`, which has ended, and lets the next answer begin.
    fn end_answer<'a>(
        self: Arc<Self>,
        actor: &'a mut Turn,
        conversation: &'a str,
        run: &'a CellId,
    ) -> BoxFuture<'a, Result<()>>;

    /// What answers a turn's request, if that is a call of a model.
    fn model_gateway(
        self: Arc<Self>,
        caller: ModelCaller,
        method: &http::Method,
        uri: &http::Uri,
    ) -> Option<Gateway>;
}

/// What the run that drained an inbox tells its actor when it ends.
#[derive(Serialize, Deserialize)]
pub struct InboxReport {
    /// The messages that the run still held. `None` if it never asked for messages.
    pub unsettled: Option<Vec<Delivery>>,
    pub error: Option<Error>,
    /// Whether policy kept the run from starting, which is no message's fault.
    pub denied: bool,
    /// The run that continues this one, and the mail that starts it. The actor forwards that mail,
    /// so it knows of the successor before the successor exists.
    pub successor: Option<(CellId, Bytes)>,
}

impl InboxReport {
    pub async fn post(self, turn: &mut Turn, actor: &CellId) -> Result<()> {
        let mail = record::encode(&Mail::InboxReport(self));
        turn.send(actor, mail).await
    }
}

/// The error with which a message is rejected if its run did not settle it.
pub fn unsettled() -> Error {
    Error::custom(
        "unsettled",
        "the run neither acknowledged nor rejected this message; do one of the two with each",
    )
}

async fn read_denials(view: &View) -> Result<Option<(u32, Timestamp)>> {
    view.record(Table::InboxRun, DENIALS).await
}

impl Inboxes {
    /// Called once, at start-up.
    pub fn set_runner(&self, runner: Weak<dyn Runner>) {
        self.runner.get_or_init(|| runner);
    }

    /// Fails once the runtime is stopping.
    pub fn runner(&self) -> Result<Arc<dyn Runner>> {
        let runner = self.runner.get().and_then(Weak::upgrade);
        runner.ok_or_else(Error::stopping)
    }

    /// A run that has the inbox keeps it until the run ends, whatever is deployed meanwhile.
    pub(super) async fn is_drained_by_run(&self, turn: &Turn) -> Result<bool> {
        if class_of(&self.apps, turn.id()).is_ok_and(|class| class.info.inbox.is_some()) {
            return Ok(true);
        }
        Ok(turn.get(Table::InboxRun, RUN).await?.is_some())
    }

    /// Wakes or starts the inbox's run if messages are ready, and schedules the next check.
    pub(super) async fn notify_run(&self, turn: &mut Turn) -> Result<()> {
        if let Some((_, retry_at)) = read_denials(turn).await?
            && retry_at > turn.now()
        {
            return turn.set_due(&Work::Inbox, Some(retry_at)).await;
        }
        let counters = queue::counters(turn).await?;
        if counters.queued > counters.quiet {
            let first_ready = turn.first(Table::InboxReady, turn.elapsed()).await?;
            if first_ready.is_some() {
                self.wake_or_start(turn).await?;
            }
        }
        let next = turn.next_time(Table::InboxReady).await?;
        turn.set_due(&Work::Inbox, next).await
    }

    /// Wakes the inbox's run, or starts one. Returns the run's id.
    async fn wake_or_start(&self, turn: &mut Turn) -> Result<CellId> {
        let runner = self.runner()?;
        if let Some(run) = turn.record::<CellId>(Table::InboxRun, RUN).await? {
            turn.send(&run, runner.wake_mail()).await?;
            return Ok(run);
        }
        let class = class_of(&self.apps, turn.id())?;
        let Some(handler) = &class.info.inbox else {
            return Err(ErrorKind::Conflict.error(format!(
                "class `{}` has no #[run(inbox)] handler to wake; wake a run by its id",
                class.name
            )));
        };
        let (run, mail) = runner.start_mail(turn.id(), &class, handler)?;
        index::register(turn).await?;
        turn.put_record(Table::InboxRun, RUN, &run);
        turn.send(&run, mail).await?;
        Ok(run)
    }

    /// Wakes or starts the run that drains the actor's inbox, whether or not there are messages.
    pub async fn wake_run(&self, actor: &CellId) -> Result<CellId> {
        let mut turn = self.cells.turn(actor).await?;
        if turn.get(Table::InboxRun, DENIALS).await?.is_some() {
            turn.delete(Table::InboxRun, DENIALS);
            turn.due_at_once(&Work::Inbox).await?;
        }
        let run = self.wake_or_start(&mut turn).await?;
        turn.commit().await?;
        Ok(run)
    }

    /// Acknowledges messages, or rejects them with `error`.
    pub async fn settle(
        &self,
        actor: &CellId,
        deliveries: &[Delivery],
        error: Option<Error>,
    ) -> Result<()> {
        let request = SettleMessages {
            deliveries: deliveries.into(),
            error,
        };
        self.cells.ask(self, actor, request).await
    }

    async fn settle_in_turn(
        &self,
        turn: &mut Turn,
        deliveries: &[Delivery],
        error: Option<Error>,
    ) -> Result<()> {
        for delivery in deliveries {
            let Some(entry) = delivery.entry(turn).await? else {
                continue;
            };
            match error.clone() {
                Some(error) => self.reject(turn, entry, error).await?,
                None => entry.acknowledge(turn).await?,
            }
        }
        // The run asks for ready messages by itself, but it must be notified when a back-off ends.
        if let Some(at) = turn.next_time(Table::InboxReady).await? {
            turn.due_by(&Work::Inbox, at).await?;
        }
        Ok(())
    }

    /// Takes the inbox back from a run that has ended, and hands it to the run's successor if there
    /// is one.
    pub async fn apply_report(&self, turn: &mut Turn, report: InboxReport) -> Result<()> {
        let error = report.error.unwrap_or_else(unsettled).with_permanent(false);
        let denials = read_denials(turn).await?.map_or(0, |(count, _)| count);
        if denials > 0 {
            turn.delete(Table::InboxRun, DENIALS);
        }
        if report.denied {
            let denials = denials.saturating_add(1);
            let retry_at = turn.now() + DENIAL_BACKOFF.pause(denials);
            turn.put_record(Table::InboxRun, DENIALS, &(denials, retry_at));
        } else if let Some(deliveries) = &report.unsettled {
            self.settle_in_turn(turn, deliveries, Some(error)).await?;
        } else if report.successor.is_none()
            && let Some(first) = queue::next_ready(turn).await?
        {
            // The run never asked for messages. Unless that costs the first message an attempt, new
            // runs would start and end like this one for ever.
            self.reject(turn, first, error).await?;
        }
        turn.delete(Table::InboxRun, RUN);
        if let Some((successor, mail)) = report.successor {
            turn.put_record(Table::InboxRun, RUN, &successor);
            turn.send(&successor, mail).await?;
        }
        turn.due_at_once(&Work::Inbox).await
    }
}

/// Acknowledges messages of the inbox, or rejects them with an error.
#[derive(Clone, Serialize, Deserialize)]
pub struct SettleMessages {
    deliveries: Vec<Delivery>,
    error: Option<Error>,
}

impl Request for SettleMessages {
    const NAME: &'static str = "actor.settle-messages";
    type Service = Inboxes;
    type Reply = ();

    async fn answer(self, inboxes: &Inboxes, actor: &CellId) -> Result<()> {
        let mut turn = inboxes.cells.turn(actor).await?;
        inboxes
            .settle_in_turn(&mut turn, &self.deliveries, self.error)
            .await?;
        turn.commit().await
    }
}
