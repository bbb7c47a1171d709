//! Pins the stored bytes of a model's messages, and of the entries of a batch of tool calls.

use super::batch_call::BatchEntry;
use super::message::{Role, Stop};
use crate::store::pins::{from_json, pin_variants};

const DECISION: &str = r#"{"approved":true,"by":"ann","comment":""}"#;

#[test]
fn roles_and_stop_reasons_keep_their_tags() {
    pin_variants!(json, Role {
        User => r#""user""#,
        Assistant => r#""assistant""#,
        Tool => r#""tool""#,
    });
    pin_variants!(json, Stop {
        End => r#""end""#,
        Length => r#""length""#,
        Refusal => r#""refusal""#,
    });
}

#[test]
fn steps_of_a_batch_keep_their_tags() {
    pin_variants!(json, BatchEntry {
        Started { call: 1, tool: "t".into(), key: "k".into() }
            => r#"{"started":{"call":1,"tool":"t","key":"k"}}"#,
        Accepted { call: 1 } => r#"{"accepted":{"call":1}}"#,
        Ended {
            call: 1,
            tool: "t".into(),
            key: "k".into(),
            output: from_json("2"),
            has_parts: false,
            error: None,
            duration_ms: 3,
            files: Vec::new(),
        } => r#"{"ended":{"call":1,"tool":"t","key":"k","output":2,"error":null,
            "duration_ms":3}}"#,
        Decided { node: "n".into(), decision: from_json(DECISION) }
            => r#"{"decided":{"node":"n","decision":"# + DECISION + "}}",
    });
}
