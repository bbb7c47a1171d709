//! Access across nodes, and the link between them.

use std::sync::{Arc, Mutex};

use base64::Engine;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::*;
use crate::support::token_client::{TokenClient, close_code, last_error};

/// A lease that is long enough not to lapse on a busy machine.
const LONG_LEASE: &[&str] = &["--lease", "30s"];

/// A TCP proxy in front of a node, which records all the bytes that pass through it.
struct Tap {
    url: String,
    /// The address that the proxy forwards to. Changing it breaks the open connections.
    target: watch::Sender<String>,
    seen: Arc<Mutex<Vec<u8>>>,
    _server: tokio_util::task::AbortOnDropHandle<()>,
}

impl Tap {
    async fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let (target, targets) = watch::channel(String::new());
        let seen = Arc::new(Mutex::new(Vec::new()));
        let kept = seen.clone();
        let server = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(Self::forward(client, targets.clone(), kept.clone()));
            }
        });
        Self {
            url,
            target,
            seen,
            _server: tokio_util::task::AbortOnDropHandle::new(server),
        }
    }

    fn forward_to(&self, url: &str) {
        self.target
            .send_replace(url.split_once("://").unwrap().1.into());
    }

    async fn forward(
        mut client: TcpStream,
        mut target: watch::Receiver<String>,
        seen: Arc<Mutex<Vec<u8>>>,
    ) -> Option<()> {
        let address = target
            .wait_for(|address| !address.is_empty())
            .await
            .ok()?
            .clone();
        let mut server = TcpStream::connect(address).await.ok()?;
        client.set_nodelay(true).ok()?;
        server.set_nodelay(true).ok()?;
        loop {
            let mut outward = Vec::with_capacity(1 << 16);
            let mut back = Vec::with_capacity(1 << 16);
            tokio::select! {
                read = client.read_buf(&mut outward) => read.ok().filter(|bytes| *bytes > 0)?,
                read = server.read_buf(&mut back) => read.ok().filter(|bytes| *bytes > 0)?,
                _ = target.changed() => return None,
            };
            seen.lock().unwrap().extend(outward.iter().chain(&back));
            server.write_all(&outward).await.ok()?;
            client.write_all(&back).await.ok()?;
        }
    }
}

/// Two nodes. The first reaches the second through the tap.
async fn tapped_cluster() -> (Cluster, Tap) {
    let mut cluster = Cluster::new(LONG_LEASE);
    let tap = Tap::start().await;
    cluster.nodes.push(Server::spawn(&mut cluster.command(0)));
    cluster.nodes.push(Server::spawn(
        cluster.command(1).args(["--advertise", &tap.url]),
    ));
    tap.forward_to(&cluster.nodes[1].url);
    cluster.balance().await;
    cluster.deploy(0, "");
    (cluster, tap)
}

#[tokio::test(flavor = "multi_thread")]
async fn traffic_between_nodes_is_encrypted_and_a_server_without_the_key_is_told_nothing() {
    let (cluster, tap) = tapped_cluster().await;
    let node = &cluster.nodes[0];
    let secret = "confidential".repeat(100);
    let paths: Vec<_> = (0..32)
        .map(|name| format!("probe/actors/peer/{name}"))
        .collect();
    for path in &paths {
        node.ok(
            "POST",
            &format!("{path}/call/hear"),
            json!({"text": secret}),
        )
        .await;
        assert_eq!(node.get(path).await.1["fields"]["heard"], json!([secret]));
    }
    let seen = String::from_utf8_lossy(&tap.seen.lock().unwrap()).into_owned();
    assert!(
        seen.len() > 2 * secret.len(),
        "nothing went through the tap"
    );
    assert!(!seen.contains("confidential") && !seen.contains("/v1/"));

    // The second node's address now leads to a server with another key.
    let (stranger, _) = Mock::secure().await;
    tap.forward_to(&format!("https://127.0.0.1:{}", stranger.port));
    let carried = tap.seen.lock().unwrap().len();
    let reads = futures_util::future::join_all(paths.iter().map(|path| node.get(path)));
    let restore_route = async {
        let has_tried_often = async || tap.seen.lock().unwrap().len() > carried + 20_000;
        eventually("the first node has tried the stranger", has_tried_often).await;
        tap.forward_to(&cluster.nodes[1].url);
    };
    let (answers, ()) = tokio::join!(reads, restore_route);
    assert!(stranger.requests().is_empty());
    // A request on a connection that broke gets 503.
    assert!(
        answers
            .iter()
            .all(|(status, answer)| *status == 503 || answer["fields"]["heard"] == json!([secret]))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn node_of_another_cluster_and_a_client_that_writes_a_nodes_note_are_refused() {
    let (cluster, tap) = tapped_cluster().await;
    let node = &cluster.nodes[0];
    let admin = json!({"principal": "admin", "app": null, "permits": []}).to_string();
    let node_header = [&[1, admin.len() as u8], admin.as_bytes()].concat();
    let node_header = base64::prelude::BASE64_URL_SAFE_NO_PAD.encode(node_header);
    let viewer = TokenClient::new(node, "vic", "viewer").await;
    for name in 0..8 {
        let path = format!("actors/counter/{name}/call/increment");
        let bare = node.http.post(format!("{}/v1/apps/probe/{path}", node.url));
        let (status, _) = Client::answer(bare.header("torpor-node", &node_header))
            .await
            .unwrap();
        assert_eq!(status, 401);
        let (status, _) = Client::answer(
            viewer
                .request("POST", &path)
                .header("torpor-node", &node_header),
        )
        .await
        .unwrap();
        assert_eq!(status, 403);
    }

    // The second node's address now leads to a node that has another master key.
    let mut command = cluster.command(2);
    command
        .env(
            "TORPOR_STORE",
            format!("{}?schema=other", cluster.database.url),
        )
        .env("TORPOR_MASTER_KEY", "7".repeat(64));
    let stranger = Server::spawn(&mut command);
    tap.forward_to(&stranger.url);
    let carried = tap.seen.lock().unwrap().len();
    let paths: Vec<_> = (0..32)
        .map(|name| format!("probe/actors/counter/{name}/call/get"))
        .collect();
    let calls = futures_util::future::join_all(paths.iter().map(|path| node.post(path, "")));
    let restore_route = async {
        let has_tried_often = async || tap.seen.lock().unwrap().len() > carried + 20_000;
        eventually("the first node has tried the stranger", has_tried_often).await;
        tap.forward_to(&cluster.nodes[1].url);
    };
    // Had the stranger answered, it would have said that it has no such app.
    let (answers, ()) = tokio::join!(calls, restore_route);
    assert!(
        answers
            .iter()
            .all(|answer| answer.0 == 503 || *answer == (200, json!(0))),
        "{answers:?}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn revocation_ends_sockets_streams_and_tickets_on_every_node() {
    let cluster = Cluster::start(3, "", LONG_LEASE).await;
    let ann = TokenClient::new(&cluster.nodes[0], "ann", "operator").await;
    let mut opened = Vec::new();
    for name in 0..12 {
        let ann = TokenClient {
            client: cluster.nodes[name % 3].client.clone(),
            ..ann.clone()
        };
        let ticket = ann.ticket(&format!("hall/{name}"), Value::Null).await;
        let with_ticket = format!("actors/hall/{name}/socket?name=guest&ticket={ticket}");
        let sockets = [
            ann.connect(&format!("actors/hall/{name}/socket?name=ann"))
                .await
                .unwrap(),
            ann.connect(&with_ticket).await.unwrap(),
        ];
        opened.push((
            sockets,
            ann.follow("GET", &format!("actors/hall/{name}/events"))
                .await,
            with_ticket,
        ));
    }
    ann.revoke().await;
    for (sockets, events, with_ticket) in opened {
        assert!(ann.connect(&with_ticket).await.is_err());
        for mut socket in sockets {
            assert_eq!(close_code(&mut socket).await, 1008);
        }
        assert_eq!(last_error(events).await, "unauthorized");
    }
}
