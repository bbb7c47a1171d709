//! One node among those that share a store: which shards it takes, and how it reaches the others.
//!
//! The database decides who owns what. A node's picture of that only says where to send a request first.

mod link;
mod steering;
mod tls;

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, try_join_all};
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::{Notify, watch};

pub use self::link::{ERRANDS, Link, POKE};
use crate::base::master_key::MasterKey;
use crate::cell::{Cells, Peers};
use crate::store::{Member, Registry, Roster, Shard, Store, record};
use crate::{Error, ErrorKind, Result, Timestamp};

/// How long a request that finds no owner rests between two tries.
const RETRY_PAUSE: Duration = Duration::from_millis(10);

/// The nodes that share a store, and who has each shard.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ClusterInfo {
    /// The id of the node that answers.
    pub node: String,
    /// All nodes. A runtime on the embedded store is the one node `local`.
    pub nodes: Vec<ClusterNode>,
    /// The id of each shard's owner, if it has one now.
    pub shards: Vec<Option<String>>,
}

/// One node of a cluster.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct ClusterNode {
    /// Its id.
    pub id: String,
    /// Where the others reach it.
    pub url: Option<String>,
    /// How many shards it has.
    pub shards: usize,
    /// Whether it is handing them over, in order to stop.
    pub leaving: bool,
    /// When it joined.
    pub started_at: Timestamp,
    /// When its lease ends, unless a heartbeat renews it.
    pub expires_at: Option<Timestamp>,
}

pub struct Node {
    store: Arc<dyn Store>,
    registry: Arc<dyn Registry>,
    pub link: Link,
    lease: Duration,
    /// As it was last read.
    roster: watch::Sender<Roster>,
    /// Why it could not be read the last time.
    fault: parking_lot::Mutex<Result<()>>,
    /// Has the roster read at once.
    pub poked: Notify,
    /// The term of the lease in which the apps were last refreshed. An announcement can be missed between terms.
    refreshed_in: AtomicU64,
    /// Set once a node that is leaving no longer waits for its runs and triggers.
    is_out_of_time: AtomicBool,
}

impl ClusterInfo {
    pub(crate) fn alone(started_at: Timestamp) -> Self {
        let node = ClusterNode {
            id: "local".into(),
            url: None,
            shards: Shard::COUNT,
            leaving: false,
            started_at,
            expires_at: None,
        };
        Self {
            node: node.id.clone(),
            shards: vec![Some(node.id.clone()); Shard::COUNT],
            nodes: vec![node],
        }
    }
}

/// The nodes other than this one whose leases have not expired.
pub async fn others(registry: &dyn Registry) -> Result<Vec<Member>> {
    let mut nodes = registry.roster().await?.nodes;
    nodes.retain(|node| node.id != registry.id() && !node.has_expired);
    Ok(nodes)
}

impl Node {
    pub fn new(
        store: Arc<dyn Store>,
        registry: Arc<dyn Registry>,
        master_key: &MasterKey,
        lease: Duration,
    ) -> Result<Arc<Self>> {
        let roster = watch::Sender::default();
        let poked = Notify::new();
        let fault = Ok(()).into();
        Ok(Arc::new(Self {
            store,
            registry,
            link: Link::new(master_key)?,
            lease,
            roster,
            fault,
            poked,
            refreshed_in: u64::MAX.into(),
            is_out_of_time: false.into(),
        }))
    }

    /// Enters the cluster, and takes the shards that are free for it.
    pub async fn join(self: &Arc<Self>, cells: &Arc<Cells>, url: Option<String>) -> Result<()> {
        let clashes = |other: &Member| other.url.is_none() || url.is_none();
        if let Some(other) = others(&*self.registry).await?.into_iter().find(clashes) {
            return Err(ErrorKind::StoreLocked.error(format!(
                "node {} uses this database until {}, and nodes that share one must all advertise a URL; give them one, or stop that node",
                other.id, other.expires_at
            )));
        }
        self.registry.join(url, self.lease).await?;
        let mut steering = steering::Steering::new(self.clone(), cells.clone());
        steering.step().await?;
        cells.tasks.spawn_service(steering.run());
        Ok(())
    }

    /// Hands over its shards within `patience`, and for most of that lets their work finish. The last node keeps its own.
    pub async fn leave(&self, patience: Duration) {
        let hand_over = async {
            let began = Instant::now();
            self.registry.leave().await?;
            let has_heir = async || {
                Ok::<_, Error>(
                    others(&*self.registry)
                        .await?
                        .iter()
                        .any(|node| !node.leaving),
                )
            };
            while has_heir().await?
                && Shard::all().any(|shard| self.store.leases().epoch(shard).is_some())
            {
                self.is_out_of_time
                    .store(began.elapsed() > patience.mul_f64(0.7), Ordering::SeqCst);
                self.poked.notify_one();
                tokio::time::sleep(2 * RETRY_PAUSE).await;
            }
            // So that what the others have sent by their last pictures arrives while this node still listens.
            if has_heir().await? {
                self.poke_others().await;
                tokio::time::sleep(20 * RETRY_PAUSE).await;
            }
            Ok::<_, Error>(())
        };
        if let Ok(Err(error)) = tokio::time::timeout(patience, hand_over).await {
            tracing::warn!("the shards were not handed over: {error}");
        }
    }

    pub fn id(&self) -> &str {
        self.registry.id()
    }

    /// Whether this node has a lease, and knows all that has been announced.
    pub fn check_ready(&self) -> Result<()> {
        if self.store.leases().term() == Some(self.refreshed_in.load(Ordering::SeqCst)) {
            return Ok(());
        }
        self.fault.lock().clone().and(Err(ErrorKind::Unavailable
            .error("this node has no lease now; try again, or use another node")))
    }

    /// As [`Node::check_ready`], and whether the database answers.
    pub fn health(&self) -> Result<()> {
        self.check_ready()?;
        self.fault.lock().clone()
    }

    pub async fn info(&self) -> Result<ClusterInfo> {
        let roster = self.registry.roster().await?;
        let shards: Vec<_> = Shard::all()
            .map(|shard| roster.owner(shard).map(|owner| owner.id.clone()))
            .collect();
        let status = |Member {
                          id,
                          url,
                          leaving,
                          started_at,
                          expires_at,
                          ..
                      }| {
            let shards = shards
                .iter()
                .flatten()
                .filter(|owner| **owner == id)
                .count();
            ClusterNode {
                id,
                url,
                shards,
                leaving,
                started_at,
                expires_at: Some(expires_at),
            }
        };
        Ok(ClusterInfo {
            node: self.registry.id().into(),
            nodes: roster.nodes.into_iter().map(status).collect(),
            shards,
        })
    }

    /// The other node that seems to own a shard.
    pub fn owner(&self, shard: Shard) -> Result<Member> {
        self.roster
            .borrow()
            .owner(shard)
            .filter(|owner| owner.id != self.registry.id())
            .cloned()
            .ok_or_else(Error::moved)
    }

    /// Completes once that node is out of the cluster, or this one is. Nothing else ends a wait for a frozen node.
    pub fn parted_from(&self, peer: &Member) -> impl Future<Output = ()> + Send + use<> {
        let mut roster = self.roster.subscribe();
        let id = peer.id.clone();
        async move { drop(roster.wait_for(|roster| roster.node(&id).is_none()).await) }
    }

    /// Waits for an exchange with a node, for as long as that is in the cluster.
    pub async fn with<T>(
        &self,
        peer: &Member,
        exchange: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            answer = exchange => answer,
            () = self.parted_from(peer) => Err(link::broke_off(peer, "it has left the cluster")),
        }
    }

    async fn send_to(&self, peer: &Member, errand: Bytes) -> Result<Bytes> {
        match record::decode(
            &self
                .with(peer, self.link.post(peer, ERRANDS, errand))
                .await?,
        )? {
            (Err::<_, Error>(error), Some(delay)) => Err(error.with_retry_after(delay)),
            (answer, _) => answer,
        }
    }

    async fn poke_others(&self) {
        let others: Vec<_> = self
            .roster
            .borrow()
            .nodes
            .iter()
            .filter(|node| node.id != self.registry.id())
            .cloned()
            .collect();
        // Each would find out by itself a moment later.
        let pokes = futures_util::future::join_all(
            others
                .iter()
                .map(|other| self.link.post(other, POKE, Bytes::new())),
        );
        drop(tokio::time::timeout(self.lease / 20, pokes).await);
    }
}

impl Peers for Node {
    fn send(&self, shard: Shard, errand: Bytes) -> BoxFuture<'_, Result<Bytes>> {
        async move { self.send_to(&self.owner(shard)?, errand).await }.boxed()
    }

    fn send_to_all(&self, errand: Bytes) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut told = HashSet::from([self.registry.id().to_owned()]);
            let since = Instant::now();
            loop {
                // Read after the change: a node that joins later reads that by itself.
                let mut rest = self.registry.roster().await?.nodes;
                rest.retain(|node| !node.has_expired && !told.contains(&node.id));
                let tell = async |node: &Member| match self.send_to(node, errand.clone()).await {
                    Ok(_) => Ok(Some(node.id.clone())),
                    Err(error) if error.kind() == ErrorKind::Unavailable => Ok(None),
                    Err(error) => Err(error),
                };
                let answers = try_join_all(rest.iter().map(tell).collect::<Vec<_>>()).await?;
                if answers.iter().all(Option::is_some) {
                    return Ok(());
                }
                told.extend(answers.into_iter().flatten());
                let unconfirmed =
                    "the change is stored, but a node has yet to confirm it; see `torpor cluster`";
                self.await_owner(since)
                    .await
                    .map_err(|_| ErrorKind::Unavailable.error(unconfirmed))?;
            }
        })
    }

    fn await_owner(&self, since: Instant) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            if since.elapsed() > 2 * self.lease {
                return Err(ErrorKind::Unavailable.error(
                    "the node that has this cannot be reached; see `torpor cluster`, and try again",
                ));
            }
            self.poked.notify_one();
            tokio::time::sleep(RETRY_PAUSE + since.elapsed().min(Duration::from_secs(1)) / 10)
                .await;
            self.health()
        })
    }
}
