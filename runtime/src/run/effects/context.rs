//! What effects can read about their run, and the spans and provenance that follow from that.

use std::fmt::Display;
use std::sync::{Arc, OnceLock};

use serde_json::Value;

use crate::app::{Class, Deployment};
use crate::base::clock::Clock;
use crate::cell::{CellId, Cells, View};
use crate::metering::Budgets;
use crate::run::feed::Speaker;
use crate::run::log::{Head, Spec};
use crate::run::{Runs, ToolServices};
use crate::sandbox::egress::Egress;
use crate::telemetry::{Provenance, Span, SpanKind, Trace, Tracer};
use crate::{Error, ErrorKind, Limit, Limits, Result, Timestamp};

/// The run that an instance executes. [`Effects`](super::Effects) lends it out only for reading.
#[derive(Clone)]
pub struct RunContext {
    pub(in crate::run) runs: Arc<Runs>,
    pub run: CellId,
    pub spec: Spec,
    pub class: Arc<Class>,
    /// The version of the app that executes the run, which need not be the current one.
    pub deployment: Arc<Deployment>,
    /// Which attempt at the run this is, from 1.
    pub attempt: u32,
    /// Caches [`Spec::budgets`].
    budgets: OnceLock<Budgets>,
}

/// A span that ends now. Spans are emitted where work is performed, so a replay emits none.
pub struct EndedSpan<'a> {
    /// `None` for the run's own span.
    pub parent: Option<&'a Trace>,
    /// As given to [`RunContext::span`].
    pub id: &'a str,
    pub kind: SpanKind,
    pub started_at: Timestamp,
    pub error: Option<&'a Error>,
}

impl RunContext {
    pub(super) fn new(
        runs: &Arc<Runs>,
        run: &CellId,
        deployment: Arc<Deployment>,
        spec: Spec,
        attempt: u32,
    ) -> Result<Self> {
        Ok(Self {
            runs: runs.clone(),
            run: run.clone(),
            class: deployment.class(&spec.class)?.clone(),
            spec,
            deployment,
            attempt,
            budgets: OnceLock::new(),
        })
    }

    pub fn app(&self) -> &str {
        self.run.app()
    }

    /// The actor that the run belongs to.
    pub fn actor(&self) -> CellId {
        self.spec.actor(self.app())
    }

    pub fn cells(&self) -> &Arc<Cells> {
        &self.runs.cells
    }

    pub fn clock(&self) -> &Clock {
        &self.runs.cells.clock
    }

    pub fn limits(&self) -> &Limits {
        self.class.limits()
    }

    /// The budgets that bind the run and all that it causes.
    pub fn budgets(&self) -> &Budgets {
        self.budgets.get_or_init(|| self.spec.budgets())
    }

    /// Replaces the inherited budgets, which change when an inbox run receives messages.
    pub(super) fn inherit_budgets(&mut self, budgets: &Budgets) {
        self.spec.provenance.budgets.clone_from(budgets);
        self.budgets.take();
    }

    /// The error for `work` that would go over a limit whose value is `allowed`.
    pub fn over_limit(&self, limit: Limit, allowed: u64, work: impl Display) -> Error {
        self.limits()
            .with(limit, allowed)
            .exceeded_as(ErrorKind::LimitExceeded, limit, work)
    }

    /// Fails if the run's actor is isolated, since nothing may then act on its behalf.
    pub fn check_isolation(&self) -> Result<()> {
        self.runs.actors.isolation().check(&self.actor())
    }

    /// What the run's tool calls can use. A call is a task of its own, and so keeps a clone.
    pub fn tool_services(&self) -> &Arc<ToolServices> {
        &self.runs.tools
    }

    /// The way out for the requests that the host makes on the run's behalf.
    pub fn egress(&self) -> &Arc<Egress> {
        &self.runs.sandbox.egress
    }

    /// Begins to show one attempt at a model call, within the effect numbered `effect`.
    pub fn start_live_call(&self, effect: u64, model: &str) -> Speaker {
        self.runs.live_calls.start(&self.run, effect, model)
    }

    /// Completes once the run is to stop and its guest has not been told.
    pub fn stopping(&self) -> impl Future<Output = ()> + Send + use<> {
        let cells = self.runs.cells.clone();
        let run = self.run.clone();
        let untold_stop = async |view: View| {
            Ok(Head::read(&view)
                .await?
                .and_then(|head| head.state.stop)
                .filter(|stop| !stop.told))
        };
        async move { cells.watch(&run, untold_stop).await }
    }

    /// Writes a line about the run to its actor's log output.
    pub fn note(&self, line: impl Display) {
        self.class.grants.logs.note(
            &self.actor(),
            format_args!("{} {}: {line}", self.spec.handler, self.spec.id),
        );
    }

    /// The provenance of what the run calls, sends or starts within the span `parent`, or else
    /// within its own span.
    pub fn provenance(&self, parent: Option<&Trace>) -> Provenance {
        Provenance {
            principal: self.spec.provenance.principal.clone(),
            source: "run".into(),
            event_id: None,
            emitter: self.spec.provenance.emitter.clone(),
            run: Some(self.spec.id.clone()),
            trace: self.or_run_span(parent),
            budgets: self.spec.budgets_beyond_tree(),
        }
    }

    /// The span of the work that `id` names in this attempt. Its parent is `parent`, or else the
    /// run's own span.
    pub fn span(&self, parent: Option<&Trace>, id: &str) -> Option<Trace> {
        let name = || format!("{} {} {id}", self.spec.id, self.attempt);
        self.tracer().begin(self.or_run_span(parent).as_ref(), name)
    }

    /// Emits a span if tracing is on. `describe` returns its name and its attributes.
    pub fn end_span(&self, span: EndedSpan, describe: impl FnOnce() -> (String, Value)) {
        if !self.tracer().is_on() {
            return;
        }
        let Some(own) = self.span(span.parent, span.id) else {
            return;
        };
        let (name, attributes) = describe();
        self.tracer().emit(|| Span {
            name,
            kind: span.kind,
            own,
            parent: self.or_run_span(span.parent).map(|parent| parent.span_id),
            started_at: span.started_at,
            duration: self.clock().now().since(span.started_at),
            attributes: self.spec.attributes(self.app(), attributes),
            error: span.error.cloned(),
        });
    }

    fn or_run_span(&self, span: Option<&Trace>) -> Option<Trace> {
        span.cloned().or_else(|| self.spec.trace(self.tracer()))
    }

    fn tracer(&self) -> &Tracer {
        &self.runs.apps.host_config().tracer
    }
}
