//! The conformance suite's guest. Those in the other languages have the same classes and methods.

mod agent;
mod catalog;
mod history;
mod live;
mod mail;
mod reader;
mod shelf;
mod versions;
mod worker;

use torpor_sdk::prelude::*;

/// Values from the language's usual sources of randomness and time.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Draw {
    /// From 0 to 1, in decimal. As text it passes through JSON unchanged.
    random: String,
    uuid: String,
    now_ms: u64,
}

fn draw() -> Draw {
    Draw {
        random: fastrand::f64().to_string(),
        uuid: uuid::Uuid::new_v4().to_string(),
        now_ms: unix_ms(SystemTime::now()),
    }
}

fn unix_ms(at: SystemTime) -> u64 {
    at.duration_since(SystemTime::UNIX_EPOCH)
        .unwrap_or_default()
        .as_millis() as u64
}

fn millis(ms: u64) -> Duration {
    Duration::from_millis(ms)
}

/// Fails as a bug would: with a panic here, and an uncaught exception in the other languages.
fn explode() {
    panic!("the fuse was lit");
}
