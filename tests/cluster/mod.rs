//! Real nodes on a real PostgreSQL.

mod access;
mod chaos;
mod chat;
mod crossing;
mod database;
mod erasing;
mod feeds;
mod halts;
mod handshake;
mod oauth;
mod relay;
mod renames;
mod restore;
mod takeover;
mod tls;
mod users;
mod web;

use std::process::Command;

use crate::support::*;

const SCRIPT: &str = "probe/actors/job/a/runs/script";

/// Nodes that serve the probe. Each has a data folder named after its number.
struct Cluster {
    nodes: Vec<Server>,
    arguments: Vec<String>,
    dir: tempfile::TempDir,
    database: Database,
}

impl Cluster {
    fn new(arguments: &[&str]) -> Self {
        let dir = tempfile::tempdir().unwrap();
        let arguments = arguments.iter().map(ToString::to_string).collect();
        Self {
            nodes: Vec::new(),
            arguments,
            dir,
            database: Database::start(),
        }
    }

    async fn start(count: usize, manifest: &str, arguments: &[&str]) -> Self {
        let mut cluster = Self::new(arguments);
        cluster.nodes = (0..count)
            .map(|number| Server::spawn(&mut cluster.command(number)))
            .collect();
        cluster.balance().await;
        cluster.deploy(0, manifest);
        cluster
    }

    fn command(&self, number: usize) -> Command {
        let mut command = Server::command(&self.dir.path().join(number.to_string()), &[]);
        command
            .args(&self.arguments)
            .env("TORPOR_STORE", &self.database.url)
            .env("TORPOR_MASTER_KEY", MASTER_KEY);
        command
    }

    fn deploy(&self, through: usize, manifest: &str) {
        let app = probe_dir(self.dir.path(), manifest);
        tokio::task::block_in_place(|| self.nodes[through].cli(&["deploy", &app])).unwrap();
    }

    /// Waits until the nodes are ready and own all shards between them, each a fair share.
    async fn balance(&self) {
        let least = 256 / self.nodes.len() as u64 / 2;
        for node in &self.nodes {
            eventually("the shards are shared out", async || {
                let cluster_info = cluster_info(node).await;
                let nodes = cluster_info["nodes"].as_array().into_iter().flatten();
                let counts: Vec<_> = nodes.map(|node| node["shards"].as_u64().unwrap()).collect();
                counts.len() == self.nodes.len()
                    && counts.iter().sum::<u64>() == 256
                    && counts.iter().all(|count| *count > least)
            })
            .await;
        }
    }
}

async fn cluster_info(node: &Client) -> Value {
    Client::answer(
        node.http
            .get(format!("{}/v1/cluster", node.url))
            .bearer_auth(TOKEN),
    )
    .await
    .unwrap()
    .1
}

/// Starts a script, and returns its path.
async fn launch(node: &Client, ops: Value) -> String {
    format!(
        "probe/runs/{}",
        node.ok("POST", SCRIPT, json!({"ops": ops})).await["id"]
            .as_str()
            .unwrap()
    )
}

/// The output of a run that must complete. The node may be unavailable meanwhile.
async fn output(node: &Client, run: &str) -> Value {
    let mut info = Value::Null;
    eventually("the run ends", async || {
        info = node.get(&format!("{run}?wait=10s")).await.1;
        info["ended_at"].is_string()
    })
    .await;
    assert_eq!(info["status"], "completed", "{info}");
    info["output"].take()
}
