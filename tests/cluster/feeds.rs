//! A run's feed on nodes that do not own the run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::*;
use crate::support::model::{self, says};

/// Reads on until what has come includes `text`.
async fn read_to(response: &mut reqwest::Response, seen: &mut String, text: &str) {
    while !seen.contains(text) {
        let chunk = response.chunk().await.unwrap().expect(text);
        *seen += str::from_utf8(&chunk).unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn feed_is_live_on_every_node_and_stays_open_when_the_runs_node_is_killed() {
    let was_killed = Arc::new(AtomicBool::new(false));
    let is_later = was_killed.clone();
    let provider = model::start(move |asked| match is_later.load(Ordering::SeqCst) {
        true => asked.answer(&says("other")),
        false => asked.stall(&says("onetwo")),
    })
    .await;
    let manifest = crate::agents::manifest(&provider, "", "");
    let mut cluster = Cluster::start(2, &manifest, &["--lease", "5s"]).await;

    // So many runs that each node owns some.
    let mut feeds = Vec::new();
    for number in 0..16 {
        let path = format!("probe/actors/agent/{number}/runs/chat");
        let input = json!({"prompt": "hi", "with": {"max_tokens": 50}});
        let run = cluster.nodes[0].ok("POST", &path, input).await;
        let path = format!("probe/runs/{}/feed", run["id"].as_str().unwrap());
        let mut response = cluster.nodes[0].request("GET", &path).send().await.unwrap();
        let mut seen = String::new();
        read_to(&mut response, &mut seen, r#""text":"one""#).await;
        feeds.push((response, seen));
    }
    was_killed.store(true, Ordering::SeqCst);
    drop(cluster.nodes.pop());
    provider.release();

    let mut moved = 0;
    for (mut response, mut seen) in feeds {
        read_to(&mut response, &mut seen, r#""status":"completed""#).await;
        let (before, after) = seen.split_once("call_discarded").unwrap_or(("", &seen));
        let has_moved = !before.is_empty();
        assert_eq!(after.contains(r#""text":"two""#), !has_moved, "{seen}");
        assert_eq!(after.contains(r#""text":"ot"#), has_moved, "{seen}");
        moved += usize::from(has_moved);
    }
    assert!(moved > 0);
}
