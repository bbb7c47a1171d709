//! What a guest's imports reach while the guest executes a run.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde_json::{Value, json};

use super::payer::{Payer, RunPayer};
use super::steps::Steps;
use super::{Answer, EffectResult, Effects};
use crate::cell::{CellId, Cells, Durable};
use crate::run::log::Journal;
use crate::sandbox::egress::Gateway;
use crate::sandbox::recorded::Recorder;
use crate::sandbox::{Guest, Scope};
use crate::telemetry::Trace;
use crate::{Error, ErrorKind, Result};

/// The host's side of the `agent` import. It keeps its state for as long as the instance lasts.
///
/// Requests and answers are JSON, as the import defines them.
pub trait AgentHost: Send + Sync {
    fn submit<'a>(
        &'a mut self,
        effects: &'a mut Effects,
        request: &'a str,
    ) -> BoxFuture<'a, EffectResult<Answer>>;

    fn complete<'a>(
        &'a mut self,
        effects: &'a mut Effects,
        request: &'a str,
    ) -> BoxFuture<'a, EffectResult<Answer>>;

    /// Tells the model of the last `submit` what is wrong with its typed result, and goes on.
    fn correct<'a>(
        &'a mut self,
        effects: &'a mut Effects,
        fault: &'a str,
    ) -> BoxFuture<'a, EffectResult<Answer>>;

    fn call_tools<'a>(
        &'a mut self,
        effects: &'a mut Effects,
        calls: &'a str,
    ) -> BoxFuture<'a, EffectResult<Answer>>;

    fn list_tools<'a>(
        &'a mut self,
        effects: &'a mut Effects,
        options: &'a str,
    ) -> BoxFuture<'a, EffectResult<Answer>>;
}

/// Makes the agent of an instance, when its guest first needs one.
pub type NewAgent = fn() -> Box<dyn AgentHost>;

/// A run's effects, with the state that their users keep from one of the guest's calls to the next.
pub struct RunScope {
    effects: Effects,
    steps: Steps,
    agent: Option<Box<dyn AgentHost>>,
}

impl RunScope {
    pub fn new(effects: Effects) -> Self {
        Self {
            effects,
            steps: Steps::default(),
            agent: None,
        }
    }

    /// Fails unless the guest is executing a run.
    pub fn of(guest: &mut Guest) -> Result<&mut Self> {
        guest.scope().ok_or_else(|| {
            ErrorKind::Forbidden.error("this is only possible in a run; do it in a #[run] handler")
        })
    }

    pub fn effects(&self) -> &Effects {
        &self.effects
    }

    pub fn effects_mut(&mut self) -> &mut Effects {
        &mut self.effects
    }

    pub fn agent(&mut self) -> (&mut dyn AgentHost, &mut Effects) {
        let new_agent = self.effects.context().runs.new_agent;
        let agent = self.agent.get_or_insert_with(new_agent);
        (agent.as_mut(), &mut self.effects)
    }

    pub(super) fn steps(&mut self) -> (&mut Steps, &mut Effects) {
        (&mut self.steps, &mut self.effects)
    }

    /// Fails the attempt at the open step, after the instance that executed its body was lost.
    pub async fn fail_step(&mut self, journal: &mut Journal, error: Error) -> Result<()> {
        self.steps.fail(&mut self.effects, journal, error).await
    }
}

impl Scope for RunScope {
    fn info(&self) -> Value {
        let context = self.effects.context();
        json!({
            "app": context.app(),
            "version": context.spec.version,
            "class": context.class.name,
            "name": context.spec.name,
            "handler": context.spec.handler,
            "user": context.spec.provenance.user(),
            "run": self.effects.visible_run_id(),
        })
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.effects.context().class.vars.get(name).cloned()
    }

    fn home(&self) -> (&Arc<Cells>, &CellId) {
        let context = self.effects.context();
        (&context.runs.cells, &context.run)
    }

    fn trace(&self) -> Option<Trace> {
        let step = self.steps.open_id().or(self.effects.io.entered_step_id())?;
        self.effects.context().span(None, step)
    }

    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        self.effects.is_outside_steps().then_some(&mut self.effects)
    }

    fn gateway(&mut self, method: &http::Method, uri: &http::Uri) -> Result<Option<Gateway>> {
        let context = self.effects.context();
        let Some(route) = (context.runs.find_model_route)(&context.class, method, uri) else {
            return Ok(None);
        };
        let (number, id) = match (self.steps.open_id(), self.effects.io.entered_step()) {
            (Some(id), _) => (self.effects.next_number(), id.to_owned()),
            (None, Some(step)) => (step.number, step.id.clone()),
            (None, None) => return Ok(None),
        };
        let payer = RunPayer::of_step(&mut self.effects, number, &id)?;
        Ok(Some(Payer::Run(payer.into()).into_gateway(route)))
    }

    fn before_output(&mut self) -> Result<Durable> {
        if self.effects.io.entered_step_id().is_none() {
            self.steps.note_output()?;
        }
        self.effects.barrier()
    }

    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>> {
        let context = self.effects.context();
        context.class.call_host(&context.actor(), name, argument)
    }
}
