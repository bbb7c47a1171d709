//! What work leaves behind for the governor and for observers: who caused it, deeds, incidents, spans and metrics.
//!
//! Every module after this one writes here. None of it is read back by the work itself.

mod audit_event;
#[cfg(test)]
mod formats;
pub mod incident;
mod metrics;
mod provenance;
mod span;

pub use self::audit_event::{AuditEvent, CellEvent, governor};
pub use self::incident::{Incident, IncidentKind, Severity};
pub use self::metrics::{Metrics, TurnMeters};
pub use self::provenance::{BY_HAND, Provenance, RUNTIME, Trace};
pub use self::span::{Span, SpanKind, SpanSink, Tracer};
