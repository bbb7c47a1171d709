//! The two nodes, and the faults that strike a whole node, its shards or the clock.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::{Disk, Mount};
use super::faults::FaultInjector;
use super::network::Network;
use super::outside::{Charge, Outside};
use super::spending::Provider;
use crate::base::clock::Clock;
use crate::cell::Cells;
use crate::runtime::Backing;
use crate::store::{Shard, Store};
use crate::{App, Builder, Bundle, Runtime, Timestamp, ToolInfo};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");

#[derive(Clone)]
struct Node {
    runtime: Runtime,
    mount: Arc<Mount>,
}

pub struct World {
    nodes: Mutex<Vec<Node>>,
    builder: Builder,
    disk: Arc<Mutex<Disk>>,
    network: Arc<Network>,
    pub outside: Arc<Outside>,
    pub provider: Provider,
}

pub fn bundle() -> Bundle {
    static BUILT: LazyLock<Bundle> =
        LazyLock::new(|| crate::build::app(format!("{ROOT}/tests/guests/probe")).unwrap());
    Bundle {
        manifest: super::work::MANIFEST.into(),
        ..BUILT.clone()
    }
}

impl World {
    pub async fn start(rng: fastrand::Rng) -> Self {
        Self::start_with(rng, |builder| builder).await
    }

    pub async fn start_with(
        rng: fastrand::Rng,
        configure: impl FnOnce(Builder) -> Builder,
    ) -> Self {
        let disk = Arc::default();
        let faults = Arc::new(FaultInjector::new(rng));
        let clock = Clock::manual(Timestamp::from_unix_ms(super::clock::START_MS));
        let mount = Mount::new(&disk, &Arc::new(FaultInjector::new(fastrand::Rng::new())));
        let durable = Cells::new(mount, clock.clone()).unwrap();
        let outside = Arc::new(Outside::new(faults.clone(), durable));
        let called = outside.clone();
        let info = ToolInfo::new("", serde_json::Value::Null).repeatable();
        let mut builder = Runtime::builder()
            .slots(4)
            .run_slots(4)
            .trigger_slots(4)
            .master_key("ab".repeat(32))
            .code_cache(format!("{ROOT}/target/tmp/code-cache"))
            .trigger("charge", Charge(outside.clone()))
            .tool("remote", info, move |_, _: serde_json::Value| {
                called.clone().tool()
            });
        builder.clock = clock;
        let provider = Provider::start(faults.clone()).await;
        let builder = configure(builder);
        let network = Arc::new(Network {
            nodes: Mutex::default(),
            faults,
        });
        let world = Self {
            nodes: Mutex::default(),
            builder,
            disk,
            network,
            outside,
            provider,
        };
        world.boot().await;
        world.lease_free_shards();

        let first = world.nodes.lock()[0].runtime.clone();
        first.deploy(bundle()).await.unwrap();
        first.deploy(world.provider.app(bundle())).await.unwrap();
        world.boot().await;
        for shard in Shard::all().filter(|shard| shard.index() % 2 == 1) {
            world.revoke(shard);
        }
        world.lease_free_shards();
        world.outside.faults.enable();
        world
    }

    /// Adds a node. Opening a runtime can meet a fault, and is then tried again.
    async fn boot(&self) {
        loop {
            let mount = Mount::new(&self.disk, &self.outside.faults);
            let mut builder = self.builder.clone();
            builder.backing = Backing::Given(mount.clone());
            let Ok(runtime) = builder.open("unused").await else {
                continue;
            };
            assert!(runtime.0.cells.peers.set(self.network.clone()).is_ok());
            self.network
                .nodes
                .lock()
                .push(Arc::downgrade(&runtime.0.cells));
            self.nodes.lock().push(Node { runtime, mount });
            return;
        }
    }

    /// One of the nodes.
    pub fn runtime(&self, choice: usize) -> Runtime {
        let nodes = self.nodes.lock();
        nodes[choice % nodes.len()].runtime.clone()
    }

    /// The app, through one of the nodes.
    pub fn app(&self, choice: usize) -> App {
        self.runtime(choice).app("probe")
    }

    pub fn clock(&self) -> &Clock {
        &self.builder.clock
    }

    fn revoke(&self, shard: Shard) {
        for Node { mount, .. } in self.nodes.lock().iter() {
            if let Some(epoch) = mount.leases().epoch(shard) {
                mount.leases().give_up(shard, epoch);
            }
        }
    }

    fn lease_free_shards(&self) {
        let nodes = self.nodes.lock();
        let mut disk = self.disk.lock();
        let is_free = |shard: &Shard| {
            nodes
                .iter()
                .all(|node| node.mount.leases().epoch(*shard).is_none())
        };
        for shard in Shard::all().filter(is_free) {
            let new_owner = &nodes[self.outside.faults.below(nodes.len() as u32) as usize];
            new_owner
                .mount
                .leases()
                .hold_forever([(shard, disk.fence(shard))]);
        }
    }

    pub fn jump(&self, by: Duration) {
        self.builder.clock.advance_to(self.builder.clock.now() + by);
    }

    /// A value that changes whenever a node does work. It is `None` while any node has work due.
    pub fn idle_mark(&self) -> Option<Vec<(u64, u64)>> {
        self.nodes
            .lock()
            .iter()
            .map(|node| node.runtime.idle_mark())
            .collect()
    }

    async fn tick(&self) {
        tokio::time::sleep(Duration::from_millis(1)).await;
        self.lease_free_shards();
    }

    pub async fn idle(&self) {
        loop {
            let mark = self.idle_mark();
            self.tick().await;
            if mark.is_some() && mark == self.idle_mark() {
                return;
            }
        }
    }

    /// Waits for `commits` more commits, or until the nodes are idle, for at most 20 ticks.
    pub async fn progress(&self, commits: u64) {
        let goal = self.disk.lock().commits + commits;
        for _ in 0..20 {
            self.tick().await;
            if self.disk.lock().commits >= goal || self.idle_mark().is_some() {
                return;
            }
        }
    }

    /// Crashes a node, moves shards, evicts instances or moves the clock.
    pub async fn fault(&self, rng: &mut fastrand::Rng) {
        let at = rng.usize(..2);
        let node = self.nodes.lock()[at].clone();
        match rng.u8(..40) {
            0 => {
                self.nodes.lock().remove(at);
                node.mount.crash();
                node.runtime.shutdown(Duration::ZERO).await.unwrap();
                self.boot().await;
            }
            1..10 => {
                for shard in Shard::all() {
                    if rng.u8(..3) == 0 {
                        self.revoke(shard);
                    }
                }
            }
            10..16 => node.runtime.evict(),
            // Past any claim and any lease of a run.
            16..22 => self.jump(Duration::from_secs(100)),
            22..26 => super::clock::step(self.clock(), rng),
            _ => self.jump(Duration::from_millis(rng.u64(..1500))),
        }
    }

    pub fn heal(&self) {
        self.outside.faults.disable();
    }

    pub async fn stop(&self) {
        let nodes = std::mem::take(&mut *self.nodes.lock());
        for node in nodes {
            node.runtime.shutdown(Duration::ZERO).await.unwrap();
        }
        self.outside.durable.close().unwrap();
    }
}
