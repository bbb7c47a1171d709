//! Pins the stored bytes of the options that a guest declares for its triggers and streams.

use crate::store::pins::pin_variants;
use crate::{Cancellation, OnDetach};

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
