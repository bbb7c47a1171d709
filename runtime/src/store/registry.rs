//! Where the nodes that share a store learn of each other, and take and release its shards.

use std::time::Duration;

use futures_util::future::BoxFuture;
use serde::Deserialize;

use super::{Epoch, Shard};
use crate::{Result, Timestamp};

/// A node, as the roster lists it.
#[derive(Clone, PartialEq, Deserialize)]
pub struct Member {
    pub id: String,
    /// `None` for a node that no other can reach, and that must therefore be alone.
    pub url: Option<String>,
    pub leaving: bool,
    pub started_at: Timestamp,
    pub expires_at: Timestamp,
    /// Whether its lease has expired, by the database's clock.
    pub has_expired: bool,
}

/// The nodes and the shards at one moment.
#[derive(Clone, Default, Deserialize)]
pub struct Roster {
    pub nodes: Vec<Member>,
    /// Each shard's last owner, which may have left since, and its epoch.
    pub shards: Vec<(Option<String>, Epoch)>,
}

impl Roster {
    pub fn node(&self, id: &str) -> Option<&Member> {
        self.nodes.iter().find(|node| node.id == id)
    }

    pub fn owner(&self, shard: Shard) -> Option<&Member> {
        self.node(self.shards.get(shard.index())?.0.as_deref()?)
    }
}

pub trait Registry: Send + Sync {
    /// This node's id.
    fn id(&self) -> &str;

    /// Adds this node to the roster, and renews its lease in the store's [`Leases`](super::Leases)
    /// until the store is closed.
    fn join(&self, url: Option<String>, lease: Duration) -> BoxFuture<'_, Result<()>>;

    /// Marks this node as one that takes no more shards.
    fn leave(&self) -> BoxFuture<'_, Result<()>>;

    fn roster(&self) -> BoxFuture<'_, Result<Roster>>;

    /// Removes the other nodes whose leases have expired.
    fn expel(&self) -> BoxFuture<'_, Result<()>>;

    /// Ends these epochs, where they are still current, and takes or releases their shards. Returns
    /// the new epochs.
    ///
    /// When this returns, each commit of an ended epoch has either taken effect or never will.
    fn transfer(
        &self,
        shards: Vec<(Shard, Epoch)>,
        take: bool,
    ) -> BoxFuture<'_, Result<Vec<(Shard, Epoch)>>>;
}
