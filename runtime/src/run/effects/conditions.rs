//! What a run can wait for, and whether that has happened.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;
use serde_json::json;

use super::Answer;
use crate::base::text;
use crate::run::log::{Child, Journal};
use crate::run::log::{EffectMetadata, Event};
use crate::run::messages::{Mail, Watcher};
use crate::run::{cell, log};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{ErrorKind, Limit, Limits, Result, Timestamp, actor};

const MAX_BATCH: usize = 100;
const MAX_CONDITIONS: usize = 100_000;
/// A run that waits for any of more things than this is woken by anything.
const MAX_NAMED: usize = 16;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wait {
    conditions: Vec<Condition>,
    all: bool,
    timeout_ms: Option<u64>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Condition {
    Signal(String),
    Run(String),
    SleepMs(u64),
    UntilMs(u64),
    Messages(usize),
}

pub enum Finding {
    Over(Answer, EffectMetadata),
    Blocked {
        on: Vec<String>,
        needs: Vec<String>,
        until: Option<Timestamp>,
    },
}

/// A condition that holds. They are ordered by when they came to.
struct Met {
    index: usize,
    at: Timestamp,
    /// The entry that holds its value.
    seq: Option<u64>,
    messages: Vec<actor::Received>,
}

impl Condition {
    /// As `run.suspended` names it; `None` for a timer.
    fn awaited(&self) -> Option<String> {
        match self {
            Self::Signal(name) => Some(format!("signal:{name}")),
            Self::Run(id) => Some(format!("run:{id}")),
            Self::Messages(_) => Some("messages".into()),
            Self::SleepMs(_) | Self::UntilMs(_) => None,
        }
    }

    fn due(&self, since: Timestamp) -> Option<Timestamp> {
        match self {
            Self::SleepMs(ms) => Some(since + Duration::from_millis(*ms)),
            Self::UntilMs(ms) => Some(Timestamp::from_unix_ms(*ms).max(since)),
            _ => None,
        }
    }
}

impl Wait {
    pub fn parse(request: &str, limits: &Limits) -> Result<Self> {
        limits.check(Limit::MessageSize, request.len(), "the wait")?;
        let wait: Self = text::options(request)?;
        let batches = wait
            .conditions
            .iter()
            .filter(|condition| matches!(condition, Condition::Messages(_)));
        let fault = match wait.conditions.len() {
            0 if !wait.all && wait.timeout_ms.is_none() => "any of nothing would never end".into(),
            count if count > MAX_CONDITIONS => format!("it can have {MAX_CONDITIONS} conditions"),
            _ if batches.count() > 1 => "it can ask for messages once".into(),
            _ => {
                for condition in &wait.conditions {
                    if let Condition::Signal(name) = condition {
                        text::check_name(name, "the signal's name", limits)?;
                    }
                }
                return Ok(wait);
            }
        };
        Err(ErrorKind::InvalidRequest.error(format!("this wait is refused: {fault}")))
    }

    pub fn name(&self) -> String {
        let names = self
            .conditions
            .iter()
            .take(4)
            .map(|condition| condition.awaited().unwrap_or("timer".into()));
        let more =
            (self.conditions.len() > 4).then(|| format!("{} more", self.conditions.len() - 4));
        names
            .chain(more)
            .collect::<Vec<_>>()
            .join(if self.all { " and " } else { " or " })
    }

    pub fn takes_messages(&self) -> bool {
        self.conditions
            .iter()
            .any(|condition| matches!(condition, Condition::Messages(_)))
    }

    /// Asks each run that is awaited, and is no child, to tell of its end.
    pub async fn prepare(&self, journal: &mut Journal) -> Result<()> {
        if self.takes_messages() && !journal.state().spec.inbox {
            let message = "only the run that drains the actor's inbox can receive; mark its handler #[run(inbox)]";
            return Err(ErrorKind::Forbidden.error(message));
        }
        journal
            .view()
            .check_outbox(&journal.runs().apps.host_config().limits)
            .await?;
        let own_id = journal.state().spec.id.clone();
        let turn = journal.turn();
        for condition in &self.conditions {
            let Condition::Run(id) = condition else {
                continue;
            };
            cell(turn.id().app(), id)?;
            if turn.get(Table::Children, id.as_bytes()).await?.is_none() {
                turn.put_record(Table::Children, id.as_bytes(), &Child::default());
                Mail::Watch(Watcher {
                    run: own_id.clone(),
                    known_as: id.clone(),
                })
                .post(turn, id)
                .await?;
            }
        }
        Ok(())
    }

    /// What came after the time-out does not count, however late the run gets to look.
    pub async fn evaluate(&self, journal: &Journal, limits: &Limits) -> Result<Finding> {
        let now = journal.now();
        let open = journal.state().progress.open.as_ref();
        let (since, hurried) = open.map_or((now, false), |open| (open.since, open.hurried));
        let deadline = self.timeout_ms.map(|ms| since + Duration::from_millis(ms));
        let cutoff = deadline.map_or(now, |deadline| deadline.min(now));
        let mut met = Vec::new();
        let mut unmet = Vec::new();
        let mut taken = HashMap::new();
        for (index, condition) in self.conditions.iter().enumerate() {
            let mut messages = Vec::new();
            let found = match condition {
                Condition::Signal(name) => next_signal(journal, name, taken.get(name).copied())
                    .await?
                    .inspect(|(seq, _)| {
                        taken.insert(name, *seq);
                    }),
                Condition::Run(id) => journal
                    .view()
                    .record::<Child>(Table::Children, id.as_bytes())
                    .await?
                    .and_then(|child| child.ended),
                Condition::Messages(max) => {
                    let actor = journal
                        .runs()
                        .cells
                        .view(&journal.state().spec.actor(journal.view().id().app()))
                        .await?;
                    let max_bytes = limits.get(Limit::MessageSize) as usize;
                    messages =
                        actor::peek(&actor, now, (*max).clamp(1, MAX_BATCH), max_bytes).await?;
                    (!messages.is_empty()).then_some((0, cutoff))
                }
                timer => timer
                    .due(since)
                    .map(|due| (0, if hurried { due.min(cutoff) } else { due })),
            };
            match found.filter(|(_, at)| *at <= cutoff) {
                Some((seq, at)) => met.push(Met {
                    index,
                    at,
                    seq: Some(seq).filter(|seq| *seq > 0),
                    messages,
                }),
                None => unmet.push(condition),
            }
            tokio::task::consume_budget().await;
        }
        if !self.all {
            met = met
                .into_iter()
                .min_by_key(|met| (met.at, met.seq.unwrap_or(u64::MAX)))
                .into_iter()
                .collect();
        }
        if if self.all {
            unmet.is_empty()
        } else {
            !met.is_empty()
        } {
            return self.answer(journal, met, limits).await;
        }
        if deadline.is_some_and(|deadline| deadline <= now) {
            return self.answer(journal, Vec::new(), limits).await;
        }
        Ok(self.blocked(&unmet, since, deadline))
    }

    fn blocked(
        &self,
        unmet: &[&Condition],
        since: Timestamp,
        deadline: Option<Timestamp>,
    ) -> Finding {
        let timers = unmet.iter().filter_map(|condition| condition.due(since));
        let mut on: Vec<_> = unmet
            .iter()
            .filter_map(|condition| condition.awaited())
            .collect();
        let timer = if self.all {
            timers.max().filter(|_| on.is_empty())
        } else {
            timers.min()
        };
        let mut needs = Vec::new();
        if self.all && on.len() > 1 {
            needs.extend(
                on.iter()
                    .filter(|what| what.starts_with("run:"))
                    .take(crate::run::lifecycle::deadlock::MAX_NEEDS)
                    .cloned(),
            );
            // Any one will do, and one at random makes the wake-ups logarithmic whatever the order of arrival.
            on = vec![on.swap_remove(fastrand::usize(..on.len()))];
        } else if on.len() > MAX_NAMED {
            on = vec!["*".into()];
        }
        Finding::Blocked {
            on,
            needs,
            until: timer.into_iter().chain(deadline).min(),
        }
    }

    /// `[{"index", "value"}]`, which is empty after a time-out.
    async fn answer(&self, journal: &Journal, met: Vec<Met>, limits: &Limits) -> Result<Finding> {
        let cells = &journal.runs().cells;
        let app = journal.view().id().app();
        let mut metadata = EffectMetadata {
            messages: self.takes_messages().then(Vec::new),
            ..EffectMetadata::default()
        };
        let mut items = Vec::new();
        let mut bytes = 0;
        for Met {
            index,
            seq,
            messages,
            ..
        } in met
        {
            let entry = if let Some(seq) = seq {
                Some(log::event(journal.view(), seq).await?.1)
            } else {
                None
            };
            let value = match entry {
                Some(Event::Signal { name, payload }) => {
                    metadata.signals.extend(seq.map(|seq| (name, seq)));
                    payload.text(cells, app).await?
                }
                Some(Event::ChildEnded { outcome, .. }) => {
                    let output = if let Some(output) = outcome.output {
                        output.text_via(cells, journal.view()).await?
                    } else {
                        "null".into()
                    };
                    format!(
                        r#"{{"status":{},"error":{},"output":{output}}}"#,
                        json!(outcome.status),
                        json!(outcome.error)
                    )
                }
                Some(_) => return Err(record::damaged("a run's index leads to the wrong entry")),
                None if messages.is_empty() => "null".into(),
                None => {
                    metadata.messages = Some(
                        messages
                            .iter()
                            .map(|message| message.delivery.clone())
                            .collect(),
                    );
                    metadata.budgets.clone_from(&messages[0].budgets);
                    serde_json::to_string(&messages).map_err(record::damaged)?
                }
            };
            // One value of the greatest size always fits.
            if let Err(error) = limits.check(Limit::MessageSize, bytes, "the values of one wait") {
                return Ok(Finding::Over(Err(error), EffectMetadata::default()));
            }
            bytes += value.len();
            items.push(format!(r#"{{"index":{index},"value":{value}}}"#));
        }
        Ok(Finding::Over(
            Ok(format!("[{}]", items.join(","))),
            metadata,
        ))
    }
}

/// The entry and the time of the first buffered signal of that name after entry `after`.
async fn next_signal(
    journal: &Journal,
    name: &str,
    after: Option<u64>,
) -> Result<Option<(u64, Timestamp)>> {
    let prefix = keys::names(&[name]);
    let scan = Scan::prefix(&prefix).after(&keys::numbered(&prefix, after.unwrap_or(0)));
    let first = journal.view().first(Table::Signals, scan).await?;
    first
        .map(|(key, at)| Ok((keys::number_of(&key)?, record::decode(&at)?)))
        .transpose()
}
