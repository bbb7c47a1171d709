//! This node: joining and leaving the cluster, and sending requests to the other nodes.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt, join_all, try_join_all};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::balancer::Balancer;
use super::info::ClusterInfo;
use super::link::{self, Link, PEER_REQUESTS, POKE};
use crate::base::master_key::MasterKey;
use crate::cell::{Cells, Peers};
use crate::store::{Member, Registry, Roster, Shard, Store, record};
use crate::{Error, ErrorKind, Result};

/// How long a request that finds no owner waits before its next try.
const RETRY_PAUSE: Duration = Duration::from_millis(10);

pub struct Node {
    store: Arc<dyn Store>,
    pub(super) registry: Arc<dyn Registry>,
    pub link: Link,
    pub(super) lease: Duration,
    /// The roster as the balancer last read it.
    pub(super) roster: watch::Sender<Roster>,
    /// The outcome of the balancer's last step.
    pub(super) last_step: Mutex<Result<()>>,
    /// Wakes the balancer.
    pub(super) poked: Notify,
    /// The lease's term in which the apps were last refreshed. Between two terms the node can miss
    /// an announcement.
    pub(super) refreshed_term: AtomicU64,
    /// Set once a node that is leaving no longer waits for its runs and triggers.
    pub(super) is_out_of_time: AtomicBool,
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
        Ok(Arc::new(Self {
            store,
            registry,
            link: Link::new(master_key)?,
            lease,
            roster: watch::Sender::default(),
            last_step: Mutex::new(Ok(())),
            poked: Notify::new(),
            refreshed_term: u64::MAX.into(),
            is_out_of_time: false.into(),
        }))
    }

    /// Enters the cluster, and takes the shards that are free for it.
    pub async fn join(self: &Arc<Self>, cells: &Arc<Cells>, url: Option<String>) -> Result<()> {
        let clashes = |other: &Member| other.url.is_none() || url.is_none();
        if let Some(other) = others(&*self.registry).await?.into_iter().find(clashes) {
            return Err(ErrorKind::StoreLocked.error(format!(
                "node {} uses this database until {}, and nodes that share one must all \
                 advertise a URL; give them one, or stop that node",
                other.id, other.expires_at
            )));
        }
        self.registry.join(url, self.lease).await?;
        let mut balancer = Balancer::new(self.clone(), cells.clone());
        balancer.step().await?;
        cells.tasks.spawn_service(balancer.run());
        Ok(())
    }

    /// Hands this node's shards to the others within `timeout`, and for most of that time lets
    /// their work finish. The last node keeps its shards.
    pub async fn leave(&self, timeout: Duration) {
        if let Ok(Err(error)) = tokio::time::timeout(timeout, self.hand_over(timeout)).await {
            tracing::warn!("the shards were not handed over: {error}");
        }
    }

    async fn hand_over(&self, timeout: Duration) -> Result<()> {
        let began = Instant::now();
        self.registry.leave().await?;
        let holds_a_shard = || Shard::all().any(|shard| self.store.leases().epoch(shard).is_some());
        while self.has_successor().await? && holds_a_shard() {
            let is_out_of_time = began.elapsed() > timeout.mul_f64(0.7);
            self.is_out_of_time.store(is_out_of_time, Ordering::SeqCst);
            self.poke();
            tokio::time::sleep(2 * RETRY_PAUSE).await;
        }
        // Requests that the others sent by an older roster should arrive while this node listens.
        if self.has_successor().await? {
            self.poke_others().await;
            tokio::time::sleep(20 * RETRY_PAUSE).await;
        }
        Ok(())
    }

    /// Whether another node can take this node's shards.
    async fn has_successor(&self) -> Result<bool> {
        let others = others(&*self.registry).await?;
        Ok(others.iter().any(|node| !node.leaving))
    }

    /// Makes this node read the roster at once.
    pub fn poke(&self) {
        self.poked.notify_one();
    }

    pub fn id(&self) -> &str {
        self.registry.id()
    }

    /// Fails unless this node has a lease, and knows all that has been announced.
    pub fn check_ready(&self) -> Result<()> {
        if self.store.leases().term() == Some(self.refreshed_term.load(Ordering::SeqCst)) {
            return Ok(());
        }
        self.last_step.lock().clone()?;
        Err(ErrorKind::Unavailable
            .error("this node has no lease now; try again, or use another node"))
    }

    /// As [`Node::check_ready`], but also fails if the database did not answer last time.
    pub fn health(&self) -> Result<()> {
        self.check_ready()?;
        self.last_step.lock().clone()
    }

    pub async fn info(&self) -> Result<ClusterInfo> {
        let roster = self.registry.roster().await?;
        Ok(ClusterInfo::of(self.id(), roster))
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

    /// Completes once `peer` or this node is out of the cluster. Nothing else ends a wait for a
    /// frozen node.
    pub fn parted_from(&self, peer: &Member) -> impl Future<Output = ()> + Send + use<> {
        let mut roster = self.roster.subscribe();
        let id = peer.id.clone();
        async move { drop(roster.wait_for(|roster| roster.node(&id).is_none()).await) }
    }

    /// Waits for an exchange with `peer`, for as long as `peer` is in the cluster.
    pub async fn while_member<T>(
        &self,
        peer: &Member,
        exchange: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        tokio::select! {
            biased;
            answer = exchange => answer,
            () = self.parted_from(peer) => Err(link::no_answer(peer, "it has left the cluster")),
        }
    }

    async fn send_to(&self, peer: &Member, request: Bytes) -> Result<Bytes> {
        let exchange = self.link.post(peer, PEER_REQUESTS, request);
        let reply = self.while_member(peer, exchange).await?;
        let (answer, retry_after): (Result<Bytes>, Option<Duration>) = record::decode(&reply)?;
        match (answer, retry_after) {
            (Err(error), Some(delay)) => Err(error.with_retry_after(delay)),
            (answer, _) => answer,
        }
    }

    /// Makes the other nodes read the roster at once. A failure is harmless, since each would read
    /// it a moment later anyway.
    pub(super) async fn poke_others(&self) {
        let mut others = self.roster.borrow().nodes.clone();
        others.retain(|node| node.id != self.id());
        let pokes = others
            .iter()
            .map(|other| self.link.post(other, POKE, Bytes::new()));
        let pokes = join_all(pokes);
        drop(tokio::time::timeout(self.lease / 20, pokes).await);
    }
}

impl Peers for Node {
    fn send(&self, shard: Shard, request: Bytes) -> BoxFuture<'_, Result<Bytes>> {
        async move { self.send_to(&self.owner(shard)?, request).await }.boxed()
    }

    fn send_to_all(&self, request: Bytes) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            let mut confirmed = HashSet::from([self.registry.id().to_owned()]);
            let since = Instant::now();
            loop {
                // The roster is read after the change, so a node that joins later reads the change
                // itself.
                let mut rest = self.registry.roster().await?.nodes;
                rest.retain(|node| !node.has_expired && !confirmed.contains(&node.id));
                let tell = async |node: &Member| match self.send_to(node, request.clone()).await {
                    Ok(_) => Ok(Some(node.id.clone())),
                    Err(error) if error.kind() == ErrorKind::Unavailable => Ok(None),
                    Err(error) => Err(error),
                };
                let answers = try_join_all(rest.iter().map(tell).collect::<Vec<_>>()).await?;
                if answers.iter().all(Option::is_some) {
                    return Ok(());
                }
                confirmed.extend(answers.into_iter().flatten());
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
            self.poke();
            let backoff = since.elapsed().min(Duration::from_secs(1)) / 10;
            tokio::time::sleep(RETRY_PAUSE + backoff).await;
            self.health()
        })
    }
}
