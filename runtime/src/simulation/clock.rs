//! The wall clock is set, forward or back, while no time passes.

use std::time::Duration;

use serde_json::json;

use super::world::World;
use super::{STUCK_AFTER, for_each_seed, work};
use crate::Timestamp;
use crate::base::clock::Clock;

/// The first of a month, and so the start of a billing period.
pub const START_MS: u64 = 1_893_456_000_000;
const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);

/// Sets the wall clock forward or back, as one of the world's faults. The clock stays within the
/// billing period, because spending is checked against that period.
pub fn step(clock: &Clock, rng: &mut fastrand::Rng) {
    let now = clock.now();
    match rng.u8(..4) {
        // Past any run's `max_duration`.
        0 => clock.step_to(now + Duration::from_secs(2 * 3600)),
        1 => clock.step_to(now + Duration::from_millis(rng.u64(..2000))),
        _ => {
            let earlier = now.minus(Duration::from_millis(rng.u64(..120_000)));
            clock.step_to(earlier.max(Timestamp::from_unix_ms(START_MS)));
        }
    }
}

/// The clock goes back a month after each request, which is more than the faults can make up for.
async fn simulate(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let world = World::start(rng.fork()).await;
    let client = async {
        let mut told = Vec::new();
        for round in 0..6 {
            let texts: Vec<_> = (0..4).map(|text| format!("{round}-{text}")).collect();
            let arguments = json!({"to": "ear", "texts": texts});
            work::call(&world, "peer/a", "tell", &texts[0], arguments).await;
            let month_ago = world.clock().now().minus(MONTH);
            world.clock().step_to(month_ago);
            told.extend(texts);
            while work::durable(&world, "peer", "ear").await["heard"] != json!(told) {
                tokio::time::sleep(Duration::from_millis(1)).await;
            }
        }
    };
    let faults = async {
        for _ in 0..rng.usize(10..40) {
            world.progress(rng.u64(1..8)).await;
            let before = world.clock().now();
            world.fault(&mut rng).await;
            // No fault may move the clock forward again.
            world.clock().step_to(world.clock().now().min(before));
        }
        world.heal();
        loop {
            world.progress(1).await;
        }
    };
    tokio::select! {
        () = client => {}
        () = faults => {}
        () = tokio::time::sleep(STUCK_AFTER) => panic!("messages wait for the clock to catch up"),
    }
    world.stop().await;
}

#[test]
fn messages_arrive_on_any_node_though_the_clock_keeps_going_back() {
    for_each_seed(simulate);
}
