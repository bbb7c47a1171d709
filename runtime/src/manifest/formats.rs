//! Pins the stored bytes of verdicts, and of the options of triggers and streams.

use super::{Cancellation, OnDetach, Verdict};
use crate::store::pins::pin_variants;

#[test]
fn verdicts_keep_their_tags() {
    pin_variants!(json, Verdict {
        Allow => r#""allow""#,
        Deny => r#""deny""#,
        Pause => r#""pause""#,
        RequireApproval => r#""require_approval""#,
    });
}

#[test]
fn options_of_triggers_and_streams_keep_their_tags() {
    pin_variants!(json, Cancellation {
        Cooperative => r#""cooperative""#,
        Ignored => r#""ignored""#,
    });
    pin_variants!(json, OnDetach {
        Abort => r#""abort""#,
        Continue => r#""continue""#,
    });
}
