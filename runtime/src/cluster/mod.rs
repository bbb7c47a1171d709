//! One node among those that share a store: which shards it takes, and how it reaches the others.
//!
//! The database decides who owns what. A node's copy of the roster only says where to send a
//! request first.

mod balancer;
mod info;
mod link;
mod node;
mod tls;

pub use self::info::{ClusterInfo, ClusterNode};
pub use self::link::{Link, PEER_REQUESTS, POKE};
pub use self::node::{Node, others};
