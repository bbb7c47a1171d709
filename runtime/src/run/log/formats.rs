//! Pins the stored bytes of a run's log, and checks that the releases' fixtures cover them.

use serde_json::{Map, Value};

use super::{Asker, Event, Payload, WakeReason};
use crate::store::pins::{
    ERROR_JSON, from_json, has_unreleased_changes, pin_variants, released_backups,
};
use crate::{Status, Verdict};

const SPEC: &str = r#"{"id":"r","class":"c","name":"n","handler":"h","version":1,"priority":2,
    "seed":"s","parent":null,"root":"r","origin":null,"inbox":false,"max_duration_ms":3,
    "stop_grace_ms":4,"max_spawns":5,"budget":{"max_tool_calls":1,"max_recursion_depth":2,
    "max_tokens_in":3,"max_tokens_out":4,"max_cost_nanousd":5},"depth":0,"options":{"priority":2},
    "fingerprint":null,"provenance":{"principal":"ann","source":"caller","occasion":null,
    "emitter":null,"run":null,"trace":null},"replay_from":null}"#;
const PAYLOAD: &str = r#"{"value":1}"#;
const ARTIFACT: &str = r#"{"digest":"d","size":1}"#;
const TIME: &str = r#""2026-01-02T03:04:05.678Z""#;
const OUTCOME: &str =
    r#"{"status":"completed","output":null,"error":null,"limit_hit":null,"continued_as":null}"#;
const EFFECT: &str = r#"{"number":1,"id":"e","kind":"step","name":"s"}"#;
const MARKS: &str = r#"{"told_to_stop":true,"signals":[["s",1]],"child":"r",
    "messages":[{"seq":1,"queue":"q","failures":2}],"approval":3}"#;
const USAGE: &str = r#"{"model_calls":1,"tool_calls":2,"tokens_in":3,"tokens_cached":4,
    "tokens_out":5,"cost_nanousd":6,"estimated":false}"#;
const DECISION: &str = r#"{"approved":true,"by":"ann","comment":""}"#;

/// Checks each kind of entry, and returns the JSON of each.
fn pinned_events() -> Vec<Vec<u8>> {
    pin_variants!(json, Event {
        Started { run: from_json(SPEC), input: from_json(PAYLOAD), records_io: false }
            => r#"{"run.started":{"run":"# + SPEC + r#","input":{"value":1}}}"#,
        Forked { run: from_json(SPEC), retry: true, branch: None }
            => r#"{"run.forked":{"run":"# + SPEC + r#","retry":true}}"#,
        Leased { attempt: 1, worker: "w".into(), expires_at: from_json(TIME) }
            => r#"{"run.leased":{"attempt":1,"worker":"w","expires_at":"# + TIME + "}}",
        Released {} => r#"{"run.released":{}}"#,
        LeaseLost {} => r#"{"run.lease_lost":{}}"#,
        Suspended { on: vec!["s".into()], until: from_json(TIME) }
            => r#"{"run.suspended":{"on":["s"],"until":"# + TIME + "}}",
        Woken { by: WakeReason::Timer } => r#"{"run.woken":{"by":"timer"}}"#,
        Retrying { error: from_json(ERROR_JSON), retry_at: from_json(TIME) }
            => r#"{"run.retrying":{"error":"# + ERROR_JSON + r#","retry_at":"# + TIME + "}}",
        Paused {} => r#"{"run.paused":{}}"#,
        Resumed {} => r#"{"run.resumed":{}}"#,
        Moved { version: 1 } => r#"{"run.moved":{"version":1}}"#,
        Stopping { outcome: from_json(OUTCOME) }
            => r#"{"run.stopping":{"outcome":"# + OUTCOME + "}}",
        Ended(from_json(OUTCOME)) => r#"{"run.ended":"# + OUTCOME + "}",
        EffectStarted { effect: from_json(EFFECT) }
            => r#"{"effect.started":{"effect":"# + EFFECT + "}}",
        EffectRetrying {
            effect: from_json(EFFECT),
            error: from_json(ERROR_JSON),
            retry_at: from_json(TIME),
        } => r#"{"effect.retrying":{"effect":"# + EFFECT + r#","error":"# + ERROR_JSON
            + r#","retry_at":"# + TIME + "}}",
        EffectCompleted {
            effect: from_json(EFFECT),
            output: from_json(PAYLOAD),
            metadata: from_json(MARKS),
        } => r#"{"effect.completed":{"effect":"# + EFFECT + r#","output":{"value":1},"marks":"#
            + MARKS + "}}",
        EffectFailed {
            effect: from_json(EFFECT),
            error: from_json(ERROR_JSON),
            metadata: from_json("{}"),
        } => r#"{"effect.failed":{"effect":"# + EFFECT + r#","error":"# + ERROR_JSON
            + r#","marks":{}}}"#,
        EffectOutcome { effect: from_json(EFFECT), outcome: from_json(PAYLOAD) }
            => r#"{"effect.outcome":{"effect":"# + EFFECT + r#","outcome":{"value":1}}}"#,
        ModelCalled { effect: 1, model: "m".into(), call: from_json(PAYLOAD) }
            => r#"{"model.called":{"effect":1,"model":"m","call":{"value":1}}}"#,
        ToolResults { results: from_json(PAYLOAD) }
            => r#"{"tool.results":{"results":{"value":1}}}"#,
        Signal { name: "s".into(), payload: from_json(PAYLOAD) }
            => r#"{"signal.received":{"name":"s","payload":{"value":1}}}"#,
        ChildEnded { run: "r".into(), outcome: from_json(OUTCOME) }
            => r#"{"child.ended":{"run":"r","outcome":"# + OUTCOME + "}}",
        Charged { effect: 1, source: "s".into(), usage: from_json(USAGE) }
            => r#"{"usage":{"effect":1,"source":"s","usage":"# + USAGE + "}}",
        ApprovalRequested {
            kind: "k".into(),
            asker: Asker::Policy,
            reason: "r".into(),
            subject: from_json(PAYLOAD),
            deadline: from_json(TIME),
            timeout_ms: None,
            for_user: false,
            tool_call: None,
        } => r#"{"approval.requested":{"kind":"k","asker":"policy","reason":"r",
            "subject":{"value":1},"deadline":"# + TIME + "}}",
        Decided { approval: 1, decision: from_json(DECISION) }
            => r#"{"approval.decided":{"approval":1,"approved":true,"by":"ann","comment":""}}"#,
        PolicyDecided { verdict: Verdict::Deny, reason: Some("r".into()) }
            => r#"{"policy.ruled":{"verdict":"deny","reason":"r"}}"#,
        Granted { pool: "p".into() } => r#"{"slot.granted":{"pool":"p"}}"#,
        Note { kind: "k".into(), payload: from_json(PAYLOAD) }
            => r#"{"note":{"kind":"k","payload":{"value":1}}}"#,
        // Added after release 0.1.0.
        Limited { max_duration_ms: 1 } => r#"{"run.limited":{"max_duration_ms":1}}"#,
    })
    .to_vec()
}

#[test]
fn each_kind_of_entry_is_in_the_log_of_some_release() {
    let stored = String::from_utf8_lossy(&released_backups().concat()).into_owned();
    let mut kinds = Vec::new();
    for event in pinned_events() {
        let event: Map<String, Value> = serde_json::from_slice(&event).unwrap();
        kinds.extend(event.keys().cloned());
    }
    let missing: Vec<_> = kinds
        .iter()
        .filter(|kind| !stored.contains(&format!(r#"{{"{kind}":{{"#)))
        .collect();
    assert!(kinds.len() - missing.len() > 20);
    assert!(
        missing.is_empty() || has_unreleased_changes(),
        "add {missing:?} to the scene, and record a release"
    );
}

#[test]
fn payloads_and_wake_reasons_keep_their_tags() {
    pin_variants!(json, Payload {
        Value(from_json("1")) => r#"{"value":1}"#,
        Artifact(from_json(ARTIFACT)) => r#"{"artifact":"# + ARTIFACT + "}",
    });
    pin_variants!(json, WakeReason {
        Timer => r#""timer""#,
        Signal => r#""signal""#,
        Child => r#""child""#,
        Message => r#""message""#,
        Operator => r#""operator""#,
        Approval => r#""approval""#,
        Slot => r#""slot""#,
    });
}

// The next two enums are JSON in the log, and postcard in the run's head.

#[test]
fn statuses_keep_their_tags_and_bytes() {
    pin_variants!(json, Status {
        Pending => r#""pending""#,
        Running => r#""running""#,
        Suspended => r#""suspended""#,
        Retrying => r#""retrying""#,
        Completed => r#""completed""#,
        Failed => r#""failed""#,
        TimedOut => r#""timed_out""#,
        Cancelled => r#""cancelled""#,
    });
    pin_variants!(postcard, Status {
        Pending => b"\x00",
        Running => b"\x01",
        Suspended => b"\x02",
        Retrying => b"\x03",
        Completed => b"\x04",
        Failed => b"\x05",
        TimedOut => b"\x06",
        Cancelled => b"\x07",
    });
}

#[test]
fn askers_keep_their_tags_and_bytes() {
    pin_variants!(json, Asker {
        Policy => r#""policy""#,
        Effect => r#""effect""#,
        Node("n".into()) => r#"{"node":"n"}"#,
        // Added after release 0.1.0.
        Inherited(7) => r#"{"inherited":7}"#,
    });
    pin_variants!(postcard, Asker {
        Policy => b"\x00",
        Effect => b"\x01",
        Node("n".into()) => b"\x02\x01n",
        // Added after release 0.1.0.
        Inherited(7) => b"\x03\x07",
    });
}
