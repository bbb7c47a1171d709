//! A renamed class, on several nodes.

use super::*;
use crate::deploying::{RENAME, shop_pack};

#[tokio::test(flavor = "multi_thread")]
async fn each_node_finds_the_actors_of_a_renamed_class() {
    let cluster = Cluster::start(2, "", &[]).await;
    let deploy = |node: usize, manifest: &str, edits| {
        let pack = shop_pack(cluster.dir.path(), "shop.torpor", manifest, edits);
        tokio::task::block_in_place(|| cluster.nodes[node].cli(&["deploy", &pack]))
    };
    deploy(0, "", &[][..]).unwrap();
    for name in 0..12 {
        cluster.nodes[0]
            .ok(
                "POST",
                &format!("shop/actors/draft-cart/{name}/call/add"),
                json!({"item": "tea"}),
            )
            .await;
    }
    assert!(
        deploy(1, "", &[RENAME][..])
            .unwrap_err()
            .contains("`draft-cart` has actors")
    );
    deploy(
        1,
        "[actors.final-cart]\nrenamed_from = ['draft-cart']",
        &[RENAME][..],
    )
    .unwrap();

    for name in 0..12 {
        let node = &cluster.nodes[name % 2];
        let cart = format!("shop/actors/final-cart/{name}");
        assert_eq!(
            node.ok("POST", &format!("{cart}/call/add"), json!({"item": "jam"}))
                .await,
            json!(["tea", "jam"])
        );
        // Only the node that owns an actor can delete it.
        node.ok("DELETE", &cart, Value::Null).await;
    }
    assert_eq!(
        cluster.nodes[0].get("shop/actors").await.1["items"],
        json!([])
    );
}
