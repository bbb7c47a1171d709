//! Finished spans, and the sinks that export them.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::provenance::Trace;
use crate::{Error, Timestamp};

#[derive(Clone, Copy, PartialEq)]
pub enum SpanKind {
    Turn,
    /// A request to an app's own routes.
    Request,
    Run,
    Inner,
    /// A call of a model.
    Client,
}

/// A span is made only once its work is over, so none is held in memory across a wait.
#[cfg_attr(
    not(feature = "otlp"),
    expect(dead_code, reason = "only an exporter reads it")
)]
pub struct Span {
    pub name: String,
    pub kind: SpanKind,
    pub own: Trace,
    pub parent: Option<[u8; 8]>,
    pub started_at: Timestamp,
    pub duration: Duration,
    /// An object of scalars. Members that are `null` are left out.
    pub attributes: Value,
    pub error: Option<Error>,
}

/// Receives each finished span. It must not block.
pub type SpanSink = Arc<dyn Fn(&Span) + Send + Sync>;

#[derive(Clone, Default)]
pub struct Tracer(pub Vec<SpanSink>);

impl Tracer {
    pub fn is_on(&self) -> bool {
        !self.0.is_empty()
    }

    /// The trace context that work passes on. With tracing off, that is its caller's, unchanged.
    pub fn begin(&self, parent: Option<&Trace>, name: impl FnOnce() -> String) -> Option<Trace> {
        if self.is_on() {
            Some(Trace::named(parent, &name()))
        } else {
            parent.cloned()
        }
    }

    pub fn emit(&self, span: impl FnOnce() -> Span) {
        if self.is_on() {
            let span = span();
            for sink in &self.0 {
                sink(&span);
            }
        }
    }
}
