//! Pins the stored bytes of what a flow records in its run's log.

use super::plan::Transition;
use crate::NodeState;
use crate::store::pins::{ERROR_JSON, from_json, pin_variants};

#[test]
fn moves_keep_their_tags() {
    pin_variants!(json, Transition {
        Reset("n".into()) => r#"{"reset":"n"}"#,
        Skip("n".into()) => r#"{"skip":"n"}"#,
        Begin { node: "n".into(), input: from_json("1"), actor: Some("a".into()) }
            => r#"{"begin":{"node":"n","input":1,"actor":"a"}}"#,
        Complete { node: "n".into(), value: from_json("1") }
            => r#"{"complete":{"node":"n","value":1}}"#,
        Fail { node: "n".into(), error: from_json(ERROR_JSON) }
            => r#"{"fail":{"node":"n","error":"# + ERROR_JSON + "}}",
        End { failed: Some("n".into()) } => r#"{"end":{"failed":"n"}}"#,
    });
}

#[test]
fn states_of_a_node_keep_their_tags() {
    pin_variants!(json, NodeState {
        Pending => r#""pending""#,
        Running => r#""running""#,
        Waiting => r#""waiting""#,
        Completed => r#""completed""#,
        Rejected => r#""rejected""#,
        Skipped => r#""skipped""#,
        Failed => r#""failed""#,
        Abandoned => r#""abandoned""#,
    });
}
