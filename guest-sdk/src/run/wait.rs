//! Waiting. However long a run waits, it costs only its stored rows.

use std::time::{Duration, SystemTime};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Message, Run, RunHandle};
use crate::bindings::run as host;
use crate::error::ErrorJson;
use crate::time::{unix_ms, whole_ms};
use crate::{Error, Result, json};

/// Something that a run can wait for.
#[derive(Clone, Debug, Serialize)]
pub struct Condition(Kind);

#[derive(Clone, Debug, Serialize)]
#[serde(rename_all = "snake_case")]
enum Kind {
    Signal(String),
    Run(String),
    SleepMs(u64),
    UntilMs(u64),
    Messages(usize),
}

impl Condition {
    /// A signal of that name.
    pub fn signal(name: &str) -> Self {
        Self(Kind::Signal(name.into()))
    }

    /// The end of a run.
    pub fn ended<T>(run: &RunHandle<T>) -> Self {
        Self(Kind::Run(run.id().into()))
    }

    /// That this long has passed.
    pub fn sleep(duration: Duration) -> Self {
        Self(Kind::SleepMs(whole_ms(duration)))
    }

    /// That this time has come.
    pub fn until(at: SystemTime) -> Self {
        Self(Kind::UntilMs(unix_ms(at)))
    }

    /// A batch of up to `max` messages, and at most 100. Only a `#[run(inbox)]` handler gets any.
    pub fn messages(max: usize) -> Self {
        Self(Kind::Messages(max))
    }
}

/// A condition that has come to hold.
#[derive(Debug, Deserialize)]
pub struct Met {
    index: usize,
    value: Box<RawValue>,
}

/// How a run ended.
#[derive(Deserialize)]
pub(super) struct RunOutcome {
    pub status: String,
    output: Box<RawValue>,
    error: Option<ErrorJson>,
}

impl RunOutcome {
    /// The run's output or error. An error is permanent, since a retry of the waiting run would
    /// find the same one.
    pub fn result<T: DeserializeOwned>(self) -> Result<T> {
        let result = match self.error {
            Some(error) => Err(error.into_error()),
            None => json::decode(self.output.get().as_bytes(), "the run's result"),
        };
        result.map_err(Error::permanent)
    }
}

impl Met {
    /// Its index among the conditions that were waited for.
    pub fn index(&self) -> usize {
        self.index
    }

    /// The payload of a signal.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.value.get().as_bytes(), "the payload").map_err(Error::permanent)
    }

    /// The result of a run, or its error.
    pub fn output<T: DeserializeOwned>(&self) -> Result<T> {
        self.payload::<RunOutcome>()?.result()
    }

    /// A batch of messages.
    pub fn messages(&self) -> Result<Vec<Message>> {
        self.payload()
    }
}

/// Waits for the first of `conditions`, or for `all` of them. The result is empty after `timeout`.
pub(super) fn wait(
    conditions: &[Condition],
    all: bool,
    timeout: Option<Duration>,
) -> Result<Vec<Met>> {
    let timeout_ms = timeout.map(whole_ms);
    let request =
        serde_json::json!({"conditions": conditions, "all": all, "timeout_ms": timeout_ms});
    let met = super::after_effect(host::wait(&request.to_string())?);
    json::decode(met.as_bytes(), "the end of a wait")
}

/// Waits for one condition, however long that takes.
pub(super) fn wait_for(condition: Condition) -> Result<Met> {
    wait(&[condition], false, None)?
        .pop()
        .ok_or_else(|| Error::msg("a wait without a time-out ended with nothing"))
}

impl Run {
    /// Sleeps, across restarts.
    pub fn sleep(&self, duration: Duration) -> Result<()> {
        wait_for(Condition::sleep(duration)).map(drop)
    }

    /// Sleeps until `at`.
    pub fn sleep_until(&self, at: SystemTime) -> Result<()> {
        wait_for(Condition::until(at)).map(drop)
    }

    /// Waits for a signal, and returns its payload. A signal that arrived earlier counts too.
    pub fn signal<T: DeserializeOwned>(&self, name: &str) -> Result<T> {
        wait_for(Condition::signal(name))?.payload()
    }

    /// Like [`Run::signal`], with `None` after `timeout`.
    pub fn signal_within<T: DeserializeOwned>(
        &self,
        name: &str,
        timeout: Duration,
    ) -> Result<Option<T>> {
        self.any(&[Condition::signal(name)], Some(timeout))?
            .map(|met| met.payload())
            .transpose()
    }

    /// Waits for the first of `conditions`; `None` after `timeout`. A replay picks the same one.
    pub fn any(&self, conditions: &[Condition], timeout: Option<Duration>) -> Result<Option<Met>> {
        Ok(wait(conditions, false, timeout)?.pop())
    }

    /// Waits for all of `conditions`, and returns them in order. After `timeout` it returns `None`,
    /// and consumes no signal or message.
    pub fn all(
        &self,
        conditions: &[Condition],
        timeout: Option<Duration>,
    ) -> Result<Option<Vec<Met>>> {
        let met = wait(conditions, true, timeout)?;
        let all_met = met.len() == conditions.len();
        Ok(all_met.then_some(met))
    }

    /// Waits for all of `runs`, and gives their results in order, or the first error among them.
    pub fn join_all<T: DeserializeOwned>(&self, runs: &[RunHandle<T>]) -> Result<Vec<T>> {
        let conditions: Vec<_> = runs.iter().map(Condition::ended).collect();
        let ended = wait(&conditions, true, None)?;
        ended.iter().map(Met::output).collect()
    }
}
