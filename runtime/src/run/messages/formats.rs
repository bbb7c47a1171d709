//! Pins the stored bytes of a run's mail, and of its messages to the governor.

use super::{GovernorMessage, Mail};
use crate::run::log::AdmissionState;
use crate::store::pins::{from_json, from_postcard, pin_variants};
use crate::{EvaluationPoint, RunOutcome};

/// A spec, field by field, then the input, no watchers and no children.
const START: &[u8] = b"\x01r\x01c\x01n\x01h\x01\x02\x01s\0\x01r\0\0\x03\x04\x05\
    \x01\x02\x03\x04\x05\0\x02{}\0\x03ann\x06caller\0\0\0\0\0\
    \x04null\0\0";
/// The watching run, and the id under which it knows this one.
const WATCHER: &[u8] = b"\x01w\x01k";
/// Completed, with no output, error, limit or continuation.
const OUTCOME: &[u8] = b"\x04\0\0\0\0";
/// The usage that is spent, the usage that is reserved, and a sequence number.
const SHARE: &[u8] = b"\x01\x02\x03\x04\x05\x06\0\x06\x05\x04\x03\x02\x01\x01\x07";
/// An evaluator, the score 0.5, no comment, the scoring run and a time.
const SCORE: &[u8] = b"\x01e\0\0\0\0\0\0\xe0\x3f\0\x01r\x07";
/// No claim, and the amounts used, which are JSON text.
const SETTLEMENT: &[u8] = b"\0\xa3\x01{\"usage\":{\"model_calls\":0,\"tool_calls\":0,\
    \"tokens_in\":0,\"tokens_cached\":0,\"tokens_out\":0,\"cost_nanousd\":0,\
    \"estimated\":false},\"admitted_tool_calls\":0,\"working_ms\":0}";

const REPORT: &str = r#"{"run":"r","actor":"c/n","handler":"h","version":1,"principal":"ann",
    "on_behalf_of":null,"outcome":"completed","summary":"s","error":null,"node":null,"steps":1,
    "tool_calls":2,"model_calls":3,"cost_usd":0.5,"artifact":null,"continued_as":null,
    "started_at":"2026-01-02T03:04:05.678Z","ended_at":"2026-01-02T03:04:06.678Z"}"#;
const RUN_EVENT: &str = r#"{"seq":1,"event_id":"e","run":"r","app":"p","class":"c","handler":"h",
    "job_id":null,"tool_calls":[],"tokens_in":2,"tokens_out":3,"outcome":"completed",
    "limit_hit":null,"retries":4,"checkpoints":5,"duration_ms":6,"at":"2026-01-02T03:04:05.678Z"}"#;
const CHARGE: &str = r#"{"class":"c","handler":"h","principal":"ann","source":"model:m",
    "usage":{"model_calls":1,"tool_calls":2,"tokens_in":3,"tokens_cached":4,"tokens_out":5,
    "cost_nanousd":6,"estimated":false}}"#;
const EVALUATION: &str = r#"{"seq":1,"actor":"c/n","handler":"h","run":"r","principal":"ann",
    "tool_call":null,"point":"start","policy":"p","verdict":"allow","reason":null,"context":{},
    "at":"2026-01-02T03:04:05.678Z"}"#;
const AUDIT_EVENT: &str = r#"{"principal":"ann","action":"a","outcome":"ok","details":{}}"#;
const SETTLEMENT_JSON: &str = r#"{"claim":"c","used":{"working_ms":1}}"#;

#[test]
fn mail_to_a_run_keeps_its_bytes() {
    pin_variants!(postcard, Mail {
        Start(from_postcard(START)) => b"\x00" + START,
        Signal { name: "s".into(), payload: "1".into() } => b"\x01\x01s\x011",
        Cancel => b"\x02",
        Watch(from_postcard(WATCHER)) => b"\x03" + WATCHER,
        Ended { run: "r".into(), outcome: from_postcard(OUTCOME) } => b"\x04\x01r" + OUTCOME,
        Messages => b"\x05",
        PassedSignal { name: "s".into(), payload: "1".into() } => b"\x06\x01s\x011",
        Share { run: "r".into(), share: from_postcard(SHARE) } => b"\x07\x01r" + SHARE,
        Granted { pool: "p".into(), claim: "c".into() } => b"\x08\x01p\x01c",
        Release => b"\x09",
        Scored(from_postcard(SCORE)) => b"\x0a" + SCORE,
        Raise("a".into(), "b".into()) => b"\x0b\x01a\x01b",
        // Added after release 0.1.0.
        Settle(from_postcard(SETTLEMENT)) => b"\x0c" + SETTLEMENT,
        Superseded { by: "r".into() } => b"\x0d\x01r",
        StartAnswer { start: from_postcard(START), conversation: "c".into(), is_queued: true }
            => b"\x0e" + START + b"\x01c\x01",
    });
}

#[test]
fn messages_to_the_governor_keep_their_tags() {
    pin_variants!(json, GovernorMessage {
        Ended(from_json(REPORT), from_json(RUN_EVENT))
            => r#"{"Ended":["# + REPORT + "," + RUN_EVENT + "]}",
        Charged(from_json(CHARGE)) => r#"{"Charged":"# + CHARGE + "}",
        Evaluated(from_json(EVALUATION), 7) => r#"{"Evaluated":["# + EVALUATION + ",7]}",
        Audit(from_json(AUDIT_EVENT)) => r#"{"Deed":"# + AUDIT_EVENT + "}",
        // Added after release 0.1.0.
        Settle(from_json(SETTLEMENT_JSON)) => r#"{"Settle":"# + SETTLEMENT_JSON + "}",
    });
    pin_variants!(json, EvaluationPoint {
        Start => r#""start""#,
        Child => r#""child""#,
        Release => r#""release""#,
        ToolCall => r#""tool_call""#,
    });
    pin_variants!(json, RunOutcome {
        Completed => r#""completed""#,
        Failed => r#""failed""#,
        LimitHit => r#""limit_hit""#,
        Cancelled => r#""cancelled""#,
        Denied => r#""denied""#,
        Rejected => r#""rejected""#,
    });
}

#[test]
fn admission_states_keep_their_bytes() {
    pin_variants!(postcard, AdmissionState {
        Active => b"\x00",
        Held => b"\x01",
        Awaiting => b"\x02",
        // Added after release 0.1.0.
        AwaitingRoom => b"\x03",
    });
}
