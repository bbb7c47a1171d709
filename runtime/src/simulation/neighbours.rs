//! A second app asks for more of every pool than there is, and never gives any of it back.

use std::time::Duration;

use futures_util::future::join_all;
use serde_json::{Value, json};

use super::world::{World, bundle};
use super::{STUCK_AFTER, for_each_seed, work};
use crate::{Acquire, Bundle, Cancellation, Commit, Result, SendOptions, Trigger};

const MANIFEST: &str = r#"
[actors.swarm]
functions = ["stall"]

[triggers.stall]
native = true
"#;

/// How many messages, runs and triggers the second app, the hog, starts. That is more than both
/// nodes together have drivers, or slots of any kind.
const DEMAND: usize = 48;

struct Stall;

impl Trigger for Stall {
    type Input = ();
    type Output = ();
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    async fn acquire(&self, (): (), _: &Acquire) -> Result<()> {
        std::future::pending().await
    }

    async fn commit(&self, (): (), (): (), _: Commit<'_>) -> Result<()> {
        unreachable!("it never has an output")
    }

    async fn commit_cancelled(&self, (): (), _: Commit<'_>) -> Result<()> {
        unreachable!("it ignores cancellation")
    }
}

/// Gives the hog its messages and runs while it is halted: once it stalls, it accepts no more.
async fn start_hog(world: &World) {
    let any_node = || world.runtime(fastrand::usize(..2));
    let hog = Bundle {
        name: "hog".into(),
        manifest: MANIFEST.into(),
        ..bundle()
    };
    work::retry(world, async |_| any_node().deploy(hog.clone()).await).await;
    work::retry(world, async |_| any_node().app("hog").halt("swarm").await).await;
    let load = async |number: usize| {
        let actor = |class: &str| {
            any_node()
                .actor("hog", class, number.to_string())
                .idempotency_key("once")
        };
        let intent = json!({"trigger": "stall", "input": null});
        work::retry(world, async |_| {
            actor("book").call::<Value>("enqueue", &intent).await
        })
        .await;
        work::retry(world, async |_| {
            actor("swarm").start("stall-step", ()).await
        })
        .await;
        work::retry(world, async |_| {
            actor("swarm")
                .send("stall", (), SendOptions::default())
                .await
        })
        .await;
    };
    join_all((0..DEMAND).map(load)).await;
    work::retry(world, async |_| any_node().app("hog").unhalt("swarm").await).await;
}

/// Runs the usual clients, sends a message and sets an alarm. Returns once all that work is done.
async fn use_probe(world: &World, rng: &mut fastrand::Rng) {
    join_all((0..work::CLIENTS).map(|client| work::client(world, client, rng.fork()))).await;
    work::call(world, "bell/a", "arm", "alarm", json!({"ms": 500})).await;
    let message = json!({"to": "last", "texts": ["heard"]});
    work::call(world, "peer/a", "tell", "message", message).await;
    let nothing = work::nothing_unfinished();
    while work::durable(world, "bell", "a").await["rings"] != 1
        || work::durable(world, "peer", "last").await["heard"] != json!(["heard"])
        || work::unfinished(world).await != nothing
    {
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

async fn simulate(seed: u64) {
    let mut rng = fastrand::Rng::with_seed(seed);
    let stall = |_, (): ()| std::future::pending::<Result<()>>();
    let world = World::start_with(rng.fork(), |builder| {
        builder
            .run_slots(8)
            .function("stall", stall)
            .trigger("stall", Stall)
    })
    .await;
    let keep_leases = async {
        loop {
            world.progress(1).await;
        }
    };
    tokio::select! {
        () = start_hog(&world) => {}
        () = keep_leases => {}
        () = tokio::time::sleep(STUCK_AFTER) => panic!("the hog's work could not be set up"),
    }

    let mut clients_rng = rng.fork();
    let faults = async {
        for _ in 0..rng.usize(10..40) {
            world.progress(rng.u64(1..8)).await;
            world.fault(&mut rng).await;
        }
        world.heal();
        loop {
            world.progress(8).await;
            world.jump(Duration::from_secs(1));
        }
    };
    tokio::select! {
        () = use_probe(&world, &mut clients_rng) => {}
        () = faults => {}
        () = tokio::time::sleep(STUCK_AFTER) => panic!("the hog starves the other app"),
    }
    world.outside.assert_no_violations();
    world.stop().await;
}

#[test]
fn no_apps_work_is_starved_by_anothers() {
    for_each_seed(simulate);
}
