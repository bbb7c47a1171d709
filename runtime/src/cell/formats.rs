//! Pins the stored bytes of cells' kinds, receipts, due work and history.

use super::history::Phase;
use super::{Kind, Mark, Moment, Receipt, Work};
use crate::Timestamp;
use crate::store::pins::{ACTOR_ID, from_postcard, pin_numbers, pin_variants};

#[test]
fn kinds_of_cell_keep_their_letters() {
    pin_numbers!(Kind {
        Actor => b'a',
        Blob => b'b',
        App => b'p',
        Run => b'r',
        Topic => b't',
        Pool => b'o',
        Quota => b'q',
        Governor => b'g',
        Schedules => b's',
        Notifier => b'c',
        // Added after release 0.1.0.
        OAuth => b'u',
    });
}

#[test]
fn receipts_keep_their_numbers() {
    pin_numbers!(Receipt {
        Call => 0,
        Message => 1,
        Effect => 2,
        Sender => 3,
        Send => 4,
        // Added after release 0.1.0.
        Settlement => 16,
        ChatMessage => 5,
    });
}

#[test]
fn due_work_keeps_its_bytes() {
    pin_variants!(postcard, Work {
        Deliver(from_postcard(ACTOR_ID)) => b"\x00" + ACTOR_ID,
        Release => b"\x01",
        Expire => b"\x02",
        Purge => b"\x03",
        Alarm => b"\x04",
        Inbox => b"\x05",
        Timer => b"\x06",
        FanOut => b"\x07",
        Intents => b"\x08",
        Rebuild("p".into()) => b"\x09\x01p",
        Retention => b"\x0a",
        Sweep => b"\x0b",
        ModelChecks => b"\x0c",
        Erase => b"\x0d",
        History => b"\x0e",
        Restore => b"\x0f",
    });
}

#[test]
fn history_keeps_its_bytes() {
    pin_variants!(postcard, Phase {
        Closed => b"\x00",
        Open => b"\x01",
        Restoring => b"\x02",
        Off => b"\x03",
    });
    let time = Timestamp::from_unix_ms(9);
    pin_variants!(postcard, Moment {
        Marked(Mark { history: 1, checkpoint: 2 }) => b"\x00\x01\x02",
        At(time) => b"\x01\x09",
        BeforeVersion { version: 3, at: time } => b"\x02\x03\x09",
        BeforeRestore { id: 4, at: time } => b"\x03\x04\x09",
    });
}
