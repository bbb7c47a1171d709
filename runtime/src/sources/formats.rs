//! Pins the stored bytes of a topic's mail.

use super::topics::TopicMail;
use crate::store::pins::{PROVENANCE, from_postcard, pin_variants};

/// A class, a name and a method.
const FOLLOWER: &[u8] = b"\x01c\x01n\x01m";

#[test]
fn mail_to_a_topic_keeps_its_bytes() {
    pin_variants!(postcard, TopicMail {
        Follow(from_postcard(FOLLOWER)) => b"\x00" + FOLLOWER,
        Unfollow(from_postcard(FOLLOWER)) => b"\x01" + FOLLOWER,
        Emit("{}".into(), from_postcard(PROVENANCE)) => b"\x02\x02{}" + PROVENANCE,
    });
}
