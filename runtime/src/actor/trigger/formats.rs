//! Pins the stored bytes of an intent's outcome.

use super::intent::Outcome;
use crate::store::pins::pin_variants;

#[test]
fn outcomes_of_an_intent_keep_their_bytes() {
    pin_variants!(postcard, Outcome {
        Output("1".into()) => b"\x00\x011",
        Cancelled => b"\x01",
    });
}
