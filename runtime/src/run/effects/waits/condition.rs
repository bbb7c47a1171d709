//! The things that a run can wait for, and all that is particular to each.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use crate::base::text;
use crate::run::effects::RunContext;
use crate::run::lifecycle::children;
use crate::run::log::{Child, EffectMetadata, Event, Journal, wake_names};
use crate::run::{cell, log};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Limit, Limits, Result, Timestamp, actor};

/// The most messages that one wait receives.
const MAX_MESSAGES: usize = 100;

#[derive(Clone, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Condition {
    /// A signal with this name has arrived, and no wait has taken it.
    Signal(String),
    /// The run with this id has ended.
    Run(String),
    /// This long has passed since the wait began.
    SleepMs(u64),
    /// This Unix time has come.
    UntilMs(u64),
    /// The actor's inbox has messages. The wait receives up to this many.
    Messages(usize),
}

/// One check of all the conditions of a wait.
pub(super) struct WaitCheck<'a> {
    pub context: &'a RunContext,
    pub journal: &'a Journal,
    pub now: Timestamp,
    /// When the wait began.
    pub since: Timestamp,
    /// What happens after this time does not count.
    pub cutoff: Timestamp,
    /// Whether an operator has cut the wait's timers short.
    pub skips_timers: bool,
    /// For each name, the entry of the last signal that an earlier condition has matched.
    pub matched_signals: HashMap<String, u64>,
}

/// A condition that holds.
pub(super) struct Met {
    /// Since when it holds.
    pub at: Timestamp,
    value: MetValue,
}

enum MetValue {
    Null,
    /// The value is in the log entry with this number.
    Entry(u64),
    Messages(Vec<actor::Received>),
}

impl Condition {
    pub(super) fn check(&self, limits: &Limits) -> Result<()> {
        match self {
            Self::Signal(name) => text::check_name(name, "the signal's name", limits),
            Self::Run(_) | Self::SleepMs(_) | Self::UntilMs(_) | Self::Messages(_) => Ok(()),
        }
    }

    /// The name of the event that wakes the run; `None` for a timer. It is part of the effect's id,
    /// so it must never change.
    pub(super) fn wake_name(&self) -> Option<String> {
        match self {
            Self::Signal(name) => Some(wake_names::signal(name)),
            Self::Run(id) => Some(wake_names::run(id)),
            Self::Messages(_) => Some(wake_names::MESSAGES.into()),
            Self::SleepMs(_) | Self::UntilMs(_) => None,
        }
    }

    /// The time that wakes the run, in a wait that began at `since`.
    pub(super) fn due(&self, since: Timestamp) -> Option<Timestamp> {
        match self {
            Self::SleepMs(ms) => Some(since + Duration::from_millis(*ms)),
            Self::UntilMs(ms) => Some(Timestamp::from_unix_ms(*ms).max(since)),
            Self::Signal(_) | Self::Run(_) | Self::Messages(_) => None,
        }
    }

    /// Arranges for the event to reach the run. It may be called again for the same wait.
    pub(super) async fn subscribe(
        &self,
        context: &RunContext,
        journal: &mut Journal,
    ) -> Result<()> {
        match self {
            Self::Run(id) => watch_run(context, journal, id).await,
            Self::Signal(_) | Self::SleepMs(_) | Self::UntilMs(_) | Self::Messages(_) => Ok(()),
        }
    }

    /// Since when the condition holds. The caller ignores a time after the cutoff.
    pub(super) async fn evaluate(&self, check: &mut WaitCheck<'_>) -> Result<Option<Met>> {
        match self {
            Self::Signal(name) => next_signal(check, name).await,
            Self::Run(id) => {
                let child: Option<Child> = check
                    .journal
                    .view()
                    .record(Table::Children, id.as_bytes())
                    .await?;
                let ended = child.and_then(|child| child.ended);
                Ok(ended.map(|(seq, at)| Met {
                    at,
                    value: MetValue::Entry(seq),
                }))
            }
            Self::SleepMs(_) | Self::UntilMs(_) => Ok(self.due(check.since).map(|due| Met {
                at: if check.skips_timers {
                    due.min(check.cutoff)
                } else {
                    due
                },
                value: MetValue::Null,
            })),
            Self::Messages(max) => next_messages(check, *max).await,
        }
    }
}

/// Asks a run to report its end, unless it is a child or has been asked already.
async fn watch_run(context: &RunContext, journal: &mut Journal, id: &str) -> Result<()> {
    // Refuses a malformed id.
    cell(context.app(), id)?;
    let turn = journal.turn();
    if turn.get(Table::Children, id.as_bytes()).await?.is_some() {
        return Ok(());
    }
    turn.put_record(Table::Children, id.as_bytes(), &Child::default());
    children::watch(turn, id).await
}

/// The first buffered signal with that name that no earlier condition has matched.
async fn next_signal(check: &mut WaitCheck<'_>, name: &str) -> Result<Option<Met>> {
    let after = check.matched_signals.get(name).copied().unwrap_or(0);
    let prefix = keys::names(&[name]);
    let scan = Scan::prefix(&prefix).after(&keys::numbered(&prefix, after));
    let Some((key, at)) = check.journal.view().first(Table::Signals, scan).await? else {
        return Ok(None);
    };
    let seq = keys::number_of(&key)?;
    check.matched_signals.insert(name.into(), seq);
    Ok(Some(Met {
        at: record::decode(&at)?,
        value: MetValue::Entry(seq),
    }))
}

async fn next_messages(check: &WaitCheck<'_>, max: usize) -> Result<Option<Met>> {
    let context = check.context;
    let view = context.runs.cells.view(&context.actor()).await?;
    let max_bytes = context.limits().get(Limit::MessageSize) as usize;
    let messages = actor::peek(&view, check.now, max.clamp(1, MAX_MESSAGES), max_bytes).await?;
    if messages.is_empty() {
        return Ok(None);
    }
    Ok(Some(Met {
        at: check.cutoff,
        value: MetValue::Messages(messages),
    }))
}

impl Met {
    /// Sorts conditions by when they came to hold, and then by their order in the log.
    pub fn order(&self) -> (Timestamp, u64) {
        match self.value {
            MetValue::Entry(seq) => (self.at, seq),
            MetValue::Null | MetValue::Messages(_) => (self.at, u64::MAX),
        }
    }

    /// The value for the guest, as JSON. What the wait consumes by it is added to `metadata`.
    pub async fn into_json(
        self,
        context: &RunContext,
        journal: &Journal,
        metadata: &mut EffectMetadata,
    ) -> Result<String> {
        let seq = match self.value {
            MetValue::Null => return Ok("null".into()),
            MetValue::Messages(messages) => {
                let deliveries = messages.iter().map(|message| message.delivery.clone());
                metadata.messages = Some(deliveries.collect());
                metadata.budgets.clone_from(&messages[0].budgets);
                return serde_json::to_string(&messages).map_err(record::damaged);
            }
            MetValue::Entry(seq) => seq,
        };
        let cells = &context.runs.cells;
        let (_, event) = log::event(journal.view(), seq).await?;
        match event {
            Event::Signal { name, payload } => {
                metadata.signals.push((name, seq));
                payload.text(cells, context.app()).await
            }
            Event::ChildEnded { outcome, .. } => {
                let output = match &outcome.output {
                    Some(output) => output.text_via(cells, journal.view()).await?,
                    None => "null".into(),
                };
                Ok(format!(
                    r#"{{"status":{},"error":{},"output":{output}}}"#,
                    json!(outcome.status),
                    json!(outcome.error)
                ))
            }
            _ => Err(record::damaged("a run's index leads to the wrong entry")),
        }
    }
}
