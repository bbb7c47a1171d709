//! The spans within a run. Each is emitted where its work is done, so a replay emits none.

use serde_json::Value;

use super::RunScope;
use crate::telemetry::{Provenance, Span, SpanKind, Trace};
use crate::{Error, Timestamp};

impl RunScope {
    fn parent_span(&self) -> Option<Trace> {
        self.within
            .clone()
            .or_else(|| self.spec.trace(&self.runs.apps.host_config().tracer))
    }

    /// The span of the work that `id` names, in this attempt.
    pub fn span(&self, id: &str) -> Option<Trace> {
        let name = || format!("{} {} {id}", self.spec.id, self.attempt);
        self.runs
            .apps
            .host_config()
            .tracer
            .begin(self.parent_span().as_ref(), name)
    }

    /// `describe` gives its name and its attributes.
    pub fn end_span(
        &self,
        id: &str,
        kind: SpanKind,
        started_at: Timestamp,
        error: Option<&Error>,
        describe: impl FnOnce() -> (String, Value),
    ) {
        let tracer = &self.runs.apps.host_config().tracer;
        if let Some(own) = tracer.is_on().then(|| self.span(id)).flatten() {
            let (name, attributes) = describe();
            let duration = self.runs.cells.clock.now().since(started_at);
            let attributes = self.spec.attributes(self.run.app(), attributes);
            let parent = self.parent_span().map(|parent| parent.span_id);
            tracer.emit(|| Span {
                name,
                kind,
                own,
                parent,
                started_at,
                duration,
                attributes,
                error: error.cloned(),
            });
        }
    }

    /// Of what the run calls, sends and starts.
    pub fn provenance(&self) -> Provenance {
        let principal = self.spec.provenance.principal.clone();
        let run = Some(self.spec.id.clone());
        let emitter = self.spec.provenance.emitter.clone();
        let budgets = self.spec.budgets_beyond_tree();
        Provenance {
            principal,
            source: "run".into(),
            occasion: None,
            emitter,
            run,
            trace: self.parent_span(),
            budgets,
        }
    }
}
