//! What a run's log holds of each decision on what comes next in a flow.

use serde::{Deserialize, Serialize};

use super::plan::Transition;

/// The result of a `checkpoint` effect.
#[derive(Serialize, Deserialize)]
pub struct Checkpoint {
    /// The run that made the checkpoint, and its attempt. Any other run or attempt goes on past an
    /// end, and resets the failed nodes.
    pub by: (String, u32),
    /// The effect's number.
    pub number: u64,
    /// The idempotency keys of the nodes that the checkpoint begins derive from this.
    pub id: String,
    #[serde(rename = "moves")]
    pub transitions: Vec<Transition>,
    /// The version of the app whose graph it follows. Release 0.1.0 wrote none.
    #[serde(default)]
    pub version: Option<u64>,
}
