//! Pins the stored bytes of an actor's mail.

use super::message::{Mail, Sender};
use crate::store::pins::{ACTOR_ID, from_postcard, pin_variants};

/// No id, the outside sender `s`, the method `m`, its arguments, no notification, no provenance.
const MESSAGE: &[u8] = b"\0\x00\x01s\x01m\x02{}\0\0";
/// No unsettled messages, no error, denied, and no successor.
const INBOX_REPORT: &[u8] = b"\0\0\x01\0";

#[test]
fn mail_to_an_actor_keeps_its_bytes() {
    pin_variants!(postcard, Mail {
        Message(from_postcard(MESSAGE)) => b"\x00" + MESSAGE,
        InboxReport(from_postcard(INBOX_REPORT)) => b"\x01" + INBOX_REPORT,
        // Added after release 0.1.0.
        AnswerEnded { conversation: "c".into() } => b"\x02\x01c",
    });
}

#[test]
fn senders_keep_their_bytes() {
    pin_variants!(postcard, Sender {
        Outside("s".into()) => b"\x00\x01s",
        Actor(from_postcard(ACTOR_ID)) => b"\x01" + ACTOR_ID,
        Topic("t".into(), 7) => b"\x02\x01t\x07",
    });
}
