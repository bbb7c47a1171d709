//! Pins the stored bytes of a rule's verdict.

use crate::Verdict;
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
