//! Two real runtimes over a faulty store, a faulty network and a manual clock.
//!
//! A seed fixes the work and the faults. The threads' timing is left free, so a seed may need some runs to fail again.

mod clock;
mod disk;
mod neighbours;
mod network;
mod outside;
mod spending;
mod work;
mod world;

use std::time::Duration;

use futures_util::future::join_all;

use self::world::World;

/// Of real time, which only a seed that is stuck uses up.
const PATIENCE: Duration = Duration::from_secs(45);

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
        let (done, root) = tokio::join!(clients, spender);
        work::check(&world, done).await;
        spending::check(&world, &root).await;
    };
    tokio::select! {
        () = checked => {}
        () = faults => {}
        () = tokio::time::sleep(PATIENCE) => {
            let left = work::left(&world).await;
            let spending = spending::describe(&world).await;
            panic!("work is left after the faults have stopped: {left}\n{spending}")
        }
    }
    world.stop().await;
}

#[test]
fn nothing_is_lost_repeated_or_left_over_whatever_fails() {
    crate::base::seeds::for_each(1, |seed| {
        tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .unwrap()
            .block_on(simulate(seed));
    });
}
