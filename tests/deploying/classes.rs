//! Deployments that remove or rename a class.

use torpor_runtime::{Follower, RunFilter};

use super::*;

const RENAMED: &str = "[actors.final-cart]\nrenamed_from = ['draft-cart']";

fn counter_as_shop(manifest: &str) -> Bundle {
    Bundle::new("shop", manifest).component("build/app.wasm", component("examples/counter"))
}

#[tokio::test]
async fn version_that_lacks_a_class_with_actors_is_refused_unless_it_declares_the_removal() {
    let runtime = start_with(builder(), shop("", &[])).await;
    let cart = runtime.actor("shop", "draft-cart", "a");
    add(&cart, "tea").await;

    for manifest in [
        "",
        "removed_classes = ['draft-carts']",
        "[actors.final-cart]\nrenamed_from = ['draft-carts']",
    ] {
        let refused = runtime.deploy(shop(manifest, &[RENAME])).await.unwrap_err();
        assert_error(
            &refused,
            "conflict",
            &["`draft-cart` has actors", "renamed_from", "removed_classes"],
        );
    }
    let still_there = runtime
        .deploy(shop("removed_classes = ['draft-cart']", &[]))
        .await
        .unwrap_err();
    assert_error(
        &still_there,
        "invalid_manifest",
        &["torpor.toml:1", "still has"],
    );
    assert_eq!(add(&cart, "jam").await, json!(["tea", "jam"]));

    runtime
        .deploy(shop("removed_classes = ['draft-cart']", &[RENAME]))
        .await
        .unwrap();
    assert_eq!(cart.err("about", json!({})).await.code(), "not_found");
    assert_eq!(cart.fields().await["items"], json!(["tea", "jam"]));
    // The declaration is needed once, and a class without actors needs none.
    runtime.deploy(counter_as_shop("")).await.unwrap();
}

#[tokio::test]
async fn version_that_lacks_a_class_with_only_an_active_run_is_refused() {
    let runtime = start_with(builder(), shop("", &[])).await;
    runtime
        .actor("shop", "draft-cart", "a")
        .start("add-when-told", ())
        .await
        .unwrap();
    runtime.settle().await;
    let refused = runtime.deploy(shop("", &[RENAME])).await.unwrap_err();
    assert_error(&refused, "conflict", &["`draft-cart` has actors"]);
    runtime.deploy(shop(RENAMED, &[RENAME])).await.unwrap();
}

#[tokio::test]
async fn version_that_lacks_a_class_with_only_a_follower_is_refused() {
    let runtime = start_with(builder(), shop("", &[])).await;
    let app = runtime.app("shop");
    app.topic("offers")
        .follow(vec![Follower::new("draft-cart", "a", "add")])
        .await
        .unwrap();
    runtime.settle().await;
    let refused = runtime.deploy(shop("", &[RENAME])).await.unwrap_err();
    assert_error(&refused, "conflict", &["`draft-cart` has actors"]);

    app.topic("offers")
        .unfollow("draft-cart", "a")
        .await
        .unwrap();
    runtime.settle().await;
    runtime.deploy(shop("", &[RENAME])).await.unwrap();
}

#[tokio::test]
async fn renamed_class_keeps_its_actors_with_their_alarms_messages_topics_and_runs() {
    let mut runtime = start_with(builder(), shop("", &[])).await;
    let cart = runtime.actor("shop", "draft-cart", "a");
    add(&cart, "tea").await;
    cart.ok("prepare", json!({})).await;
    let run = cart
        .idempotency_key("once")
        .start("add-when-told", ())
        .await
        .unwrap()
        .id()
        .to_owned();
    runtime.settle().await;

    runtime.deploy(shop(RENAMED, &[RENAME])).await.unwrap();
    // The rename outlives the line that declared it.
    runtime.deploy(shop("", &[RENAME])).await.unwrap();
    runtime.restart().await.unwrap();
    let app = runtime.app("shop");
    let cart = app.actor("final-cart", "a");
    assert_eq!(cart.ok("about", json!({})).await["class"], "final-cart");
    let started = cart
        .idempotency_key("once")
        .start("add-when-told", ())
        .await
        .unwrap();
    assert_eq!(started.id(), run);

    runtime.advance(60 * SECOND).await;
    app.topic("offers")
        .follow(vec![Follower::new("final-cart", "a", "add")])
        .await
        .unwrap();
    app.topic("offers")
        .emit(json!({"item": "offer"}))
        .await
        .unwrap();
    runtime.settle().await;
    app.run(&run).signal("item", "run").await.unwrap();
    let mut items: Vec<String> = app.run(&run).output().await.unwrap();
    items.sort();
    assert_eq!(items, ["alarm", "message", "offer", "run", "tea"]);

    let all = Paging::default();
    let actors = app.actors(Some("final-cart"), &all).await.unwrap().items;
    let listed: Vec<_> = actors
        .iter()
        .map(|actor| (&*actor.class, &*actor.name))
        .collect();
    assert_eq!(listed, [("final-cart", "a")]);
    assert_eq!(cart.info().await.unwrap().actor.class, "final-cart");
    assert_eq!(
        app.topic("offers").followers(&all).await.unwrap().items,
        [Follower::new("final-cart", "a", "add")]
    );
    cart.start("add-when-told", ()).await.unwrap();
    let runs = app
        .runs(&RunFilter::default().actor("final-cart", "a"), &all)
        .await
        .unwrap()
        .items;
    assert_eq!(
        runs.iter().map(|run| &*run.class).collect::<Vec<_>>(),
        ["final-cart"; 2]
    );
}

#[tokio::test]
async fn rollback_past_a_rename_reaches_the_same_actors_and_so_does_the_old_name() {
    let runtime = start_with(builder(), shop("", &[])).await;
    let old = |name| runtime.actor("shop", "draft-cart", name);
    let new = |name| runtime.actor("shop", "final-cart", name);
    add(&old("a"), "1").await;
    runtime.deploy(shop(RENAMED, &[RENAME])).await.unwrap();
    add(&new("a"), "2").await;
    add(&new("b"), "only").await;
    assert_eq!(add(&old("a"), "3").await, json!(["1", "2", "3"]));
    let run = new("b").start("add-when-told", ()).await.unwrap();

    runtime.app("shop").roll_back(None).await.unwrap();
    assert_eq!(old("b").fields().await["items"], json!(["only"]));
    run.signal("item", "run").await.unwrap();
    assert_eq!(run.output::<Value>().await.unwrap(), json!(["only", "run"]));
    assert_eq!(run.info().await.unwrap().class, "draft-cart");

    runtime.app("shop").roll_back(Some(2)).await.unwrap();
    assert_eq!(add(&new("a"), "4").await, json!(["1", "2", "3", "4"]));
}

#[tokio::test]
async fn rename_escapes_no_kill_switch_or_approval_and_keeps_its_grants() {
    let runtime = start_with(builder(), shop("", &[])).await;
    let app = runtime.app("shop");
    add(&app.actor("draft-cart", "a"), "tea").await;
    add(&app.actor("draft-cart", "b"), "tea").await;
    app.kill("draft-cart/a", false).await.unwrap();
    let token = app
        .create_token("ann", vec!["caller:draft-cart".parse().unwrap()], HOUR)
        .await
        .unwrap()
        .token;

    runtime
        .deploy(shop(
            &format!("{RENAMED}\nrequire_approval = ['add-when-told']"),
            &[RENAME],
        ))
        .await
        .unwrap();
    let started = app
        .actor("final-cart", "a")
        .start("add-when-told", ())
        .await;
    assert!(started.is_err());
    let settings = app.kill("final-cart/b", false).await.unwrap();
    assert_eq!(
        json!(settings.kill_switch),
        json!(["final-cart/a", "final-cart/b"])
    );
    let started = app
        .actor("final-cart", "b")
        .start("add-when-told", ())
        .await;
    assert!(started.is_err());
    app.actor("final-cart", "c")
        .start("add-when-told", ())
        .await
        .unwrap();
    runtime.settle().await;
    let approvals = app.approvals(&Paging::default()).await.unwrap().items;
    let listed: Vec<_> = approvals.iter().map(|approval| &*approval.class).collect();
    assert_eq!(listed, ["final-cart"]);

    let client = Client::of(&runtime).await;
    let call = client.http.post(format!(
        "{}/v1/apps/shop/actors/final-cart/a/call/add",
        client.url
    ));
    let answer = Client::answer(call.bearer_auth(token).body(r#"{"item": "jam"}"#))
        .await
        .unwrap();
    assert_eq!(answer, (200, json!(["tea", "jam"])));
}

#[tokio::test]
async fn rename_merges_no_classes_frees_no_name_and_means_nothing_on_a_new_server() {
    let both = |manifest: &str| {
        let manifest = format!("[actors.final-cart]\ncomponent = 'other.wasm'\n{manifest}");
        shop(&manifest, &[]).component("other.wasm", shop_component(&[RENAME]))
    };
    let runtime = start_with(builder(), both("")).await;
    add(&runtime.actor("shop", "draft-cart", "a"), "draft").await;
    add(&runtime.actor("shop", "final-cart", "a"), "final").await;
    let merged = runtime.deploy(shop(RENAMED, &[RENAME])).await.unwrap_err();
    assert_error(
        &merged,
        "invalid_manifest",
        &["torpor.toml:2", "both have actors"],
    );

    runtime
        .actor("shop", "final-cart", "a")
        .delete()
        .await
        .unwrap();
    runtime.deploy(shop("", &[])).await.unwrap();
    runtime.deploy(shop(RENAMED, &[RENAME])).await.unwrap();
    assert_eq!(
        add(&runtime.actor("shop", "final-cart", "a"), "more").await,
        json!(["draft", "more"])
    );
    let error = runtime.deploy(both("")).await.unwrap_err();
    assert_error(&error, "conflict", &["names of one class"]);

    let fresh = start_with(builder(), shop(RENAMED, &[RENAME])).await;
    assert_eq!(
        add(&fresh.actor("shop", "final-cart", "a"), "tea").await,
        json!(["tea"])
    );
}

#[tokio::test]
async fn rename_onto_a_class_that_is_served_is_refused_though_it_has_no_actors() {
    let manifest = "[actors.final-cart]\ncomponent = 'other.wasm'";
    let both = shop(manifest, &[]).component("other.wasm", shop_component(&[RENAME]));
    let runtime = start_with(builder(), both).await;
    add(&runtime.actor("shop", "draft-cart", "a"), "tea").await;

    let refused = runtime.deploy(shop(RENAMED, &[RENAME])).await.unwrap_err();
    assert_error(
        &refused,
        "invalid_manifest",
        &["torpor.toml:2", "a class of its own"],
    );
}

#[tokio::test]
async fn rollback_to_a_version_without_a_class_that_has_actors_must_name_it() {
    let dir = tempfile::tempdir().unwrap();
    let first = shop_pack(dir.path(), "1", "", &[]);
    let second = shop_pack(dir.path(), "2", "", &[RENAME]);
    let server = Server::start(&dir.path().join("data"), &["--app", &first]);
    server.cli(&["deploy", &second]).unwrap();
    server
        .cli(&["call", "shop/final-cart/a", "add", r#"{"item": "tea"}"#])
        .unwrap();

    let refused = server.cli(&["rollback", "shop"]).unwrap_err();
    assert!(
        refused.contains("torpor rollback shop 1 --remove-class final-cart"),
        "{refused}"
    );
    assert_eq!(
        server
            .cli(&["rollback", "shop", "--remove-class", "final-cart"])
            .unwrap(),
        "Serving shop version 1"
    );
    server.cli(&["rollback", "shop", "2"]).unwrap();
    assert_eq!(
        server.get("shop/actors/final-cart/a").await.1["fields"]["items"],
        json!(["tea"])
    );
}
