//! Pins the stored bytes of incidents and of announcements to the governor.

use super::{CellEvent, IncidentKind, Severity};
use crate::store::pins::{from_json, pin_variants};

const AUDIT_EVENT: &str = r#"{"principal":"ann","action":"a","outcome":"ok","details":{}}"#;
const INCIDENT: &str = r#"{"type":"failure","severity":"error","message":"m","context":{},
    "actor":"c/n","run":null,"at":"2026-01-02T03:04:05.678Z"}"#;

#[test]
fn announcements_keep_their_tags() {
    pin_variants!(json, CellEvent {
        Audit(from_json(AUDIT_EVENT)) => r#"{"Deed":"# + AUDIT_EVENT + "}",
        Incident(from_json(INCIDENT)) => r#"{"Incident":"# + INCIDENT + "}",
    });
}

#[test]
fn incidents_keep_their_kinds_and_severities() {
    pin_variants!(json, IncidentKind {
        Failure => r#""failure""#,
        BudgetOverrun => r#""budget_overrun""#,
        PolicyViolation => r#""policy_violation""#,
        Deadlock => r#""deadlock""#,
        Anomaly => r#""anomaly""#,
    });
    pin_variants!(json, Severity {
        Warning => r#""warning""#,
        Error => r#""error""#,
        Critical => r#""critical""#,
    });
}
