//! What the API shows of a cluster.

use schemars::JsonSchema;
use serde::Serialize;

use crate::Timestamp;
use crate::store::{Roster, Shard};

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

    /// The cluster as the node `node` finds it in `roster`.
    pub(super) fn of(node: &str, roster: Roster) -> Self {
        let shards: Vec<Option<String>> = Shard::all()
            .map(|shard| roster.owner(shard).map(|owner| owner.id.clone()))
            .collect();
        let mut nodes = Vec::new();
        for member in roster.nodes {
            let owned = shards.iter().flatten().filter(|owner| **owner == member.id);
            nodes.push(ClusterNode {
                shards: owned.count(),
                id: member.id,
                url: member.url,
                leaving: member.leaving,
                started_at: member.started_at,
                expires_at: Some(member.expires_at),
            });
        }
        Self {
            node: node.into(),
            nodes,
            shards,
        }
    }
}
