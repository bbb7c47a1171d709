//! Classes that do whatever a test tells them to.

mod agents;
mod clients;
mod database;
mod hazards;
mod history;
mod jobs;
mod live;
mod mail;
mod memory;
mod overlap;
mod payer;
mod pitfalls;
mod shapes;
mod spenders;
mod store;
mod studio;
mod swarm;
mod users;
mod values;

use torpor_sdk::prelude::*;

/// The counter of the manual, as it is written there.
#[derive(Default, Serialize, Deserialize)]
struct Counter {
    count: u64,
}

#[actor]
impl Counter {
    pub fn increment(&mut self) -> u64 {
        self.count += 1;
        self.count
    }

    pub fn get(&self) -> u64 {
        self.count
    }
}
