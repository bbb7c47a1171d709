//! What work records for the governor and for observers: its provenance, audit events, incidents,
//! spans and metrics.
//!
//! The layers above write these records. The work itself reads none of them back.
//!
//! - Stored: `provenance`, `audit_event` and `incident`. `formats` pins the stored bytes.
//! - In memory: `span` and `metrics`. `erased` finds erased senders in a provenance.

mod audit_event;
mod erased;
#[cfg(test)]
mod formats;
pub mod incident;
mod metrics;
mod provenance;
mod span;

pub use self::audit_event::{AuditEvent, CellEvent, governor};
pub use self::erased::{ERASED_ACTOR, ErasedSenders};
pub use self::incident::{Incident, IncidentKind, Severity};
pub use self::metrics::{Metrics, TurnMeters, WebMeters};
pub use self::provenance::{
    ANONYMOUS, BY_HAND, Provenance, RUNTIME, Trace, is_end_user, principal_of_user, user_of,
};
pub use self::span::{Span, SpanKind, SpanSink, Tracer};
