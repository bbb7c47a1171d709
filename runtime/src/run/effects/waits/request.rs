//! A wait for any or all of several conditions, with a time-out.

use std::collections::HashMap;
use std::time::Duration;

use serde::Deserialize;

use super::condition::{Condition, Met, WaitCheck};
use crate::base::text;
use crate::run::effects::{Answer, RunContext};
use crate::run::lifecycle::deadlock::MAX_NEEDS;
use crate::run::log::{EffectMetadata, Journal, wake_names};
use crate::{Error, ErrorKind, Limit, Limits, Result, Timestamp};

const MAX_CONDITIONS: usize = 100_000;
/// A run that waits for any of more events than this is woken by every event.
const MAX_WAKE_NAMES: usize = 16;
/// How many conditions the effect's name lists.
const CONDITIONS_IN_NAME: usize = 4;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Wait {
    conditions: Vec<Condition>,
    all: bool,
    timeout_ms: Option<u64>,
}

pub enum WaitStatus {
    /// The answer is `[{"index", "value"}]`, and is empty after a time-out.
    Over(Answer, Box<EffectMetadata>),
    Blocked {
        /// The events that must wake the run.
        on: Vec<String>,
        /// In a wait for all of several events, some of the runs among them, to detect deadlocks.
        needs: Vec<String>,
        until: Option<Timestamp>,
    },
}

fn refused(fault: &str) -> Error {
    ErrorKind::InvalidRequest.error(format!("this wait is refused: {fault}"))
}

impl Wait {
    /// A wait for the first of `conditions`, without a time-out.
    pub fn any(conditions: Vec<Condition>) -> Self {
        Self {
            conditions,
            ..Self::default()
        }
    }

    pub fn parse(request: &str, limits: &Limits) -> Result<Self> {
        limits.check(Limit::MessageSize, request.len(), "the wait")?;
        let wait: Self = text::options(request)?;
        if wait.conditions.is_empty() && !wait.all && wait.timeout_ms.is_none() {
            return Err(refused("give at least one condition, or a time-out"));
        }
        if wait.conditions.len() > MAX_CONDITIONS {
            return Err(refused(&format!("it can have {MAX_CONDITIONS} conditions")));
        }
        if wait.message_conditions() > 1 {
            return Err(refused("it can ask for messages once"));
        }
        for condition in &wait.conditions {
            condition.check(limits)?;
        }
        Ok(wait)
    }

    pub fn conditions(&self) -> &[Condition] {
        &self.conditions
    }

    /// The name of the wait's effect.
    pub fn name(&self) -> String {
        let mut names = Vec::new();
        for condition in self.conditions.iter().take(CONDITIONS_IN_NAME) {
            names.push(condition.wake_name().unwrap_or_else(|| "timer".into()));
        }
        if self.conditions.len() > CONDITIONS_IN_NAME {
            names.push(format!(
                "{} more",
                self.conditions.len() - CONDITIONS_IN_NAME
            ));
        }
        names.join(if self.all { " and " } else { " or " })
    }

    pub fn takes_messages(&self) -> bool {
        self.message_conditions() > 0
    }

    fn message_conditions(&self) -> usize {
        let is_for_messages = |condition: &&Condition| matches!(condition, Condition::Messages(_));
        self.conditions.iter().filter(is_for_messages).count()
    }

    /// Arranges for each condition's event to reach the run.
    pub async fn subscribe(&self, context: &RunContext, journal: &mut Journal) -> Result<()> {
        if self.takes_messages() && !context.spec.inbox {
            return Err(ErrorKind::Forbidden.error(
                "only the run that drains the actor's inbox can receive; mark its handler \
                 #[run(inbox)]",
            ));
        }
        let host_limits = &context.runs.apps.host_config().limits;
        journal.turn().check_outbox(host_limits).await?;
        for condition in &self.conditions {
            condition.subscribe(context, journal).await?;
        }
        Ok(())
    }

    /// What happened after the time-out does not count, however late the run evaluates the wait.
    pub async fn evaluate(&self, context: &RunContext, journal: &Journal) -> Result<WaitStatus> {
        let now = journal.now();
        let open = journal.state().progress.open.as_ref();
        let since = open.map_or(now, |open| open.since);
        let deadline = self.timeout_ms.map(|ms| since + Duration::from_millis(ms));
        let cutoff = deadline.map_or(now, |deadline| deadline.min(now));
        let mut check = WaitCheck {
            context,
            journal,
            now,
            since,
            cutoff,
            skips_timers: open.is_some_and(|open| open.skips_timers),
            matched_signals: HashMap::new(),
        };
        let mut met = Vec::new();
        let mut unmet = Vec::new();
        for (index, condition) in self.conditions.iter().enumerate() {
            match condition.evaluate(&mut check).await? {
                Some(found) if found.at <= cutoff => met.push((index, found)),
                _ => unmet.push(condition),
            }
            tokio::task::consume_budget().await;
        }

        if self.all {
            if unmet.is_empty() {
                return self.answer(context, journal, met).await;
            }
        } else if let Some(first) = earliest(met) {
            return self.answer(context, journal, vec![first]).await;
        }
        if deadline.is_some_and(|deadline| deadline <= now) {
            return self.answer(context, journal, Vec::new()).await;
        }
        Ok(self.blocked(&unmet, since, deadline))
    }

    fn blocked(
        &self,
        unmet: &[&Condition],
        since: Timestamp,
        deadline: Option<Timestamp>,
    ) -> WaitStatus {
        let mut on: Vec<_> = unmet
            .iter()
            .filter_map(|condition| condition.wake_name())
            .collect();
        let timers = unmet.iter().filter_map(|condition| condition.due(since));
        let timer = if !self.all {
            timers.min()
        } else if on.is_empty() {
            timers.max()
        } else {
            None
        };
        let mut needs = Vec::new();
        if self.all && on.len() > 1 {
            let runs = on.iter().filter(|name| wake_names::run_of(name).is_some());
            needs.extend(runs.take(MAX_NEEDS).cloned());
            // Any one of the events will do. Choosing at random makes the number of wake-ups
            // logarithmic, in whatever order the events arrive.
            on = vec![on.swap_remove(fastrand::usize(..on.len()))];
        } else if on.len() > MAX_WAKE_NAMES {
            on = vec![wake_names::ANY.into()];
        }
        WaitStatus::Blocked {
            on,
            needs,
            until: timer.into_iter().chain(deadline).min(),
        }
    }

    /// `met` has each condition to answer with, and its index.
    async fn answer(
        &self,
        context: &RunContext,
        journal: &Journal,
        met: Vec<(usize, Met)>,
    ) -> Result<WaitStatus> {
        let mut metadata = EffectMetadata {
            messages: self.takes_messages().then(Vec::new),
            ..EffectMetadata::default()
        };
        let mut items = Vec::new();
        let mut bytes = 0;
        for (index, met) in met {
            let value = met.into_json(context, journal, &mut metadata).await?;
            // The check leaves this value out, so that one value of the greatest size always fits.
            let what = "the values of one wait";
            if let Err(error) = context.limits().check(Limit::MessageSize, bytes, what) {
                return Ok(WaitStatus::Over(Err(error), Box::default()));
            }
            bytes += value.len();
            items.push(format!(r#"{{"index":{index},"value":{value}}}"#));
        }
        Ok(WaitStatus::Over(
            Ok(format!("[{}]", items.join(","))),
            Box::new(metadata),
        ))
    }
}

fn earliest(met: Vec<(usize, Met)>) -> Option<(usize, Met)> {
    met.into_iter().min_by_key(|(_, met)| met.order())
}
