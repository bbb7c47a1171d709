//! The vocabulary that every other folder uses: errors, limits, time, money, text and JSON.

pub mod clock;
pub mod error;
pub mod feed;
pub mod limits;
pub mod master_key;
pub mod money;
pub mod numbers;
pub mod retry;
#[cfg(test)]
pub mod seeds;
pub mod shares;
pub mod text;
