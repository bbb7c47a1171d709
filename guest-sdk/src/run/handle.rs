//! Starting other runs, and waiting for them.

use std::marker::PhantomData;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::wait::{RunOutcome, wait, wait_for};
use super::{Condition, Run, after_effect};
use crate::bindings::{Address, runs};
use crate::time::whole_ms;
use crate::{Actor, Error, Result, json};

/// A run whose result is a `T`.
#[derive(Debug)]
pub struct RunHandle<T = serde_json::Value> {
    id: String,
    output: PhantomData<fn() -> T>,
}

impl<T> RunHandle<T> {
    pub(crate) fn new(id: String) -> Self {
        Self {
            id,
            output: PhantomData,
        }
    }

    /// The run's id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// Sends the run a signal.
    pub fn signal(&self, name: &str, payload: impl Serialize) -> Result<()> {
        Ok(runs::signal(&self.id, name, &json::encode(&payload)?).map(after_effect)?)
    }

    /// Cancels the run and its descendants.
    pub fn cancel(&self) -> Result<()> {
        Ok(runs::cancel(&self.id).map(after_effect)?)
    }
}

impl<T: DeserializeOwned> RunHandle<T> {
    /// Waits for its result, or its error. Only a run can wait.
    pub fn join(&self) -> Result<T> {
        wait_for(Condition::ended(self))?.output()
    }

    /// Waits up to `timeout`, and says whether the run replied, failed, was cancelled or is still
    /// going.
    pub fn join_within(self, timeout: Duration) -> Result<Asked<T>> {
        let Some(met) = wait(&[Condition::ended(&self)], false, Some(timeout))?.pop() else {
            return Ok(Asked::TimedOut(self));
        };
        let outcome: RunOutcome = met.payload()?;
        Ok(match &*outcome.status {
            "completed" => Asked::Replied(outcome.result()?),
            "cancelled" => Asked::Cancelled,
            _ => outcome.result().map_or_else(Asked::Failed, Asked::Replied),
        })
    }
}

/// The outcome of asking another agent.
#[derive(Debug)]
#[non_exhaustive]
pub enum Asked<T> {
    /// It answered.
    Replied(T),
    /// It has not answered yet, and is still running. Wait longer, or cancel it.
    TimedOut(RunHandle<T>),
    /// It has ended with this error, so asking again does not race with it.
    Failed(Error),
    /// Someone cancelled it. Do not ask again.
    Cancelled,
}

/// How a run is started.
#[derive(Clone, Debug, Default, Serialize)]
pub struct StartOptions {
    priority: Option<u8>,
    max_duration_ms: Option<u64>,
    max_tool_calls: Option<u64>,
    max_recursion_depth: Option<u64>,
    max_tokens_in: Option<u64>,
    max_tokens_out: Option<u64>,
    max_cost_usd: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    idempotency_key: Option<String>,
}

impl StartOptions {
    /// From 0, critical, to 4, backlog. The default is 2, and for a child its parent's priority.
    pub fn priority(self, priority: u8) -> Self {
        Self {
            priority: Some(priority),
            ..self
        }
    }

    /// Only in an HTTP handler: a repeat by the same user with this key gets the first run.
    pub fn idempotency_key(self, key: impl Into<String>) -> Self {
        Self {
            idempotency_key: Some(key.into()),
            ..self
        }
    }

    /// Lowers the class's limit on working time.
    pub fn max_duration(self, max_duration: Duration) -> Self {
        Self {
            max_duration_ms: Some(whole_ms(max_duration)),
            ..self
        }
    }

    /// Lowers the class's limit on tool calls.
    pub fn max_tool_calls(self, max: u64) -> Self {
        Self {
            max_tool_calls: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on agents nested as tools.
    pub fn max_recursion_depth(self, max: u64) -> Self {
        Self {
            max_recursion_depth: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on tokens sent.
    pub fn max_tokens_in(self, max: u64) -> Self {
        Self {
            max_tokens_in: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on tokens received.
    pub fn max_tokens_out(self, max: u64) -> Self {
        Self {
            max_tokens_out: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on cost, given in dollars, as in `"0.25"`.
    pub fn max_cost_usd(self, max: &str) -> Self {
        Self {
            max_cost_usd: Some(max.into()),
            ..self
        }
    }
}

/// A way to start the runs of one actor by the names of their handlers. Only the SDK implements it.
pub trait Launch: crate::remote::Sealed {
    /// What starting a run whose result is a `T` gives.
    type Output<T>;

    /// Starts a run. The input is an object by parameter name, or `()` for none.
    fn launch<T: DeserializeOwned>(
        &self,
        handler: &str,
        input: impl Serialize,
    ) -> Result<Self::Output<T>>;
}

/// Starts a run, and gives its handle.
pub struct Start {
    actor: Address,
    options: StartOptions,
}

impl Start {
    pub(crate) fn new(actor: Address, options: StartOptions) -> Self {
        Self { actor, options }
    }
}

impl crate::remote::Sealed for Start {}

impl Launch for Start {
    type Output<T> = RunHandle<T>;

    fn launch<T: DeserializeOwned>(
        &self,
        handler: &str,
        input: impl Serialize,
    ) -> Result<RunHandle<T>> {
        let input = json::encode(&input)?;
        let options = json::encode(&self.options)?;
        let id = after_effect(runs::start(&self.actor, handler, &input, &options)?);
        Ok(RunHandle::new(id))
    }
}

/// Starts a run, and waits a while for its answer.
pub struct Ask {
    start: Start,
    timeout: Duration,
}

impl crate::remote::Sealed for Ask {}

impl Launch for Ask {
    type Output<T> = Asked<T>;

    fn launch<T: DeserializeOwned>(
        &self,
        handler: &str,
        input: impl Serialize,
    ) -> Result<Asked<T>> {
        self.start.launch(handler, input)?.join_within(self.timeout)
    }
}

impl Run {
    /// A client whose methods start a child on another agent and wait up to `timeout` for it:
    /// `run.ask::<Analyst>("a", timeout).review(draft)?`.
    pub fn ask<A: Actor>(&self, name: &str, timeout: Duration) -> A::Runs<Ask> {
        let start = self.remote(A::CLASS, name).starter(StartOptions::default());
        Ask { start, timeout }.into()
    }
}
