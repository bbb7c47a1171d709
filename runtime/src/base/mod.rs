//! The vocabulary that every other folder uses: errors, limits, time, money, text and JSON.
//!
//! - Failure: `error` has the one error type, `limits` every limit, `rate` a limit on requests,
//!   and `retry` the back-off.
//! - Values: `text` (encodings, JSON, names), `numbers` (JSON without rounding), `money` and
//!   `clock`.
//! - Tools: `feed` buffers live frames, `shares` divides a resource between apps, `master_key`
//!   derives keys, and `seeds` chooses the simulations' seeds.
//! - TLS: `pem` reads the operator's certificates and keys, and `certificate` checks a server.

#[cfg(any(feature = "otlp", feature = "postgres"))]
#[cfg_attr(
    not(feature = "postgres"),
    allow(dead_code, reason = "OTLP uses one kind of trust")
)]
pub mod certificate;
pub mod clock;
pub mod error;
pub mod feed;
pub mod limits;
pub mod master_key;
pub mod money;
pub mod numbers;
#[cfg(any(feature = "otlp", feature = "postgres"))]
pub mod pem;
pub mod rate;
pub mod retry;
#[cfg(test)]
pub mod seeds;
pub mod shares;
pub mod text;
