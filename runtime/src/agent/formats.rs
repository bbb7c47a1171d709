//! Pins the stored bytes of a model's messages.

use super::message::{Role, Stop};
use crate::store::pins::pin_variants;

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
