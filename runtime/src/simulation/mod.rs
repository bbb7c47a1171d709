//! Two real runtimes over a faulty store, a faulty network and a manual clock.
//!
//! A seed fixes the work and the faults, but not the threads' timing, so a seed that has failed may
//! need several runs to fail again.
//!
//! - The environment: `world` has the nodes, over a `disk` and a `network`. `faults` is the seeded
//!   source of faults, and `outside` is what triggers and tools reach.
//! - The workloads and their checks: `work`, `spending`, `neighbours` (a greedy second app) and
//!   `clock` (a wall clock that jumps).

mod clock;
mod disk;
mod faults;
mod neighbours;
mod network;
mod outside;
mod spending;
mod work;
mod world;

use std::time::Duration;

use futures_util::future::join_all;

use self::world::World;

/// A seed that takes this much real time counts as stuck.
const STUCK_AFTER: Duration = Duration::from_secs(45);

/// Runs a simulation under each seed, on a single-threaded tokio runtime of its own.
fn for_each_seed<F: Future<Output = ()>>(simulate: fn(u64) -> F) {
    crate::base::seeds::for_each(1, |seed| {
        let tokio = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap();
        tokio.block_on(simulate(seed));
    });
}

async fn simulate(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let world = World::start(rng.fork()).await;
    let clients =
        join_all((0..work::CLIENTS).map(|client| work::client(&world, client, rng.fork())));
    let spender = spending::client(&world, rng.fork());
    let faults = async {
        for _ in 0..rng.usize(10..60) {
            world.progress(rng.u64(1..8)).await;
            world.fault(&mut rng).await;
        }
        world.heal();
        loop {
            world.idle().await;
            work::check_nothing_is_orphaned(&world).await;
            world.jump(Duration::from_secs(1));
        }
    };
    let checked = async {
        let (acknowledged, root) = tokio::join!(clients, spender);
        work::check(&world, acknowledged).await;
        spending::check(&world, &root).await;
    };
    tokio::select! {
        () = checked => {}
        () = faults => {}
        () = tokio::time::sleep(STUCK_AFTER) => {
            let unfinished = work::unfinished(&world).await;
            let spending = spending::describe(&world).await;
            panic!("work is left after the faults have stopped: {unfinished}\n{spending}")
        }
    }
    world.stop().await;
}

#[test]
fn nothing_is_lost_repeated_or_left_over_whatever_fails() {
    for_each_seed(simulate);
}
