//! Pins the stored bytes of a pool's mail and of a run's claims.

use super::pool::{PoolClaim, PoolMail};
use crate::Timestamp;
use crate::store::pins::pin_variants;

#[test]
fn mail_to_a_pool_keeps_its_bytes() {
    pin_variants!(postcard, PoolMail {
        Acquire("c".into()) => b"\x00\x01c",
        Release("c".into()) => b"\x01\x01c",
    });
}

#[test]
fn claims_keep_their_bytes() {
    pin_variants!(postcard, PoolClaim {
        Waiting(7) => b"\x00\x07",
        Held(Some(Timestamp::from_unix_ms(7))) => b"\x01\x01\x07",
    });
}
