//! Going back through the API and the command line.

use super::*;

const ACTOR: &str = "probe/actors/counter/a";

#[tokio::test(flavor = "multi_thread")]
async fn api_and_command_line_bookmark_restore_copy_and_show_use() {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let server = Server::start(&dir.path().join("data"), &["--app", &app]);
    let post =
        async |rest: &str, body: Value| server.ok("POST", &format!("{ACTOR}/{rest}"), body).await;
    let cli = |arguments: &[&str]| server.cli(&[&["actors"], arguments].concat());

    post("call/increment", json!({})).await;
    let bookmark = post("bookmarks", Value::Null).await;
    post("call/increment", json!({})).await;
    let restored = post("restore", json!({"bookmark": bookmark["id"]})).await;
    assert_eq!(post("call/get", json!({})).await, 1);
    for body in [
        json!({}),
        json!({"bookmark": bookmark["id"], "before_version": 1}),
    ] {
        let (status, problem) = server.post(&format!("{ACTOR}/restore"), body).await;
        assert_eq!((status, &problem["code"]), (400, &json!("invalid_request")));
    }

    let undo = restored["bookmark"].as_str().unwrap();
    cli(&["copy", "probe/counter/a", "b", "--bookmark", undo]).unwrap();
    let (_, copy) = server.get("probe/actors/counter/b").await;
    assert_eq!(copy["fields"]["count"], 2);

    let printed = cli(&["bookmark", "probe/counter/a"]).unwrap();
    let said = cli(&["restore", "probe/counter", "--all", "--at", "10m"]).unwrap();
    assert!(said.contains("Restored 2 actors"), "{said}");
    assert_eq!(post("call/get", json!({})).await, 0);
    let (_, progress) = server.get("probe/classes/counter/restore").await;
    assert_eq!(progress["done"], true);
    cli(&["restore", "probe/counter/a", "--bookmark", printed.trim()]).unwrap();
    assert_eq!(post("call/get", json!({})).await, 1);
    let refusal = cli(&["restore", "probe/counter", "--at", "10m"]).unwrap_err();
    assert!(refusal.contains("--all"), "{refusal}");

    assert!(cli(&["disk", "probe"]).unwrap().contains("of 100.00 GiB"));
    let of_actor = cli(&["disk", "probe/counter/a"]).unwrap();
    assert!(of_actor.contains("of 10.00 GiB"), "{of_actor}");
}

#[tokio::test(flavor = "multi_thread")]
async fn token_for_one_actor_restores_it_and_reaches_no_other() {
    let runtime = start("").await;
    let server = Client::of(&runtime).await;
    runtime
        .probe("counter", "a")
        .ok("increment", json!({}))
        .await;
    let grant = json!({"role": "admin", "class": "counter", "actor": "a"});
    let new_token = json!({"principal": "ann", "grants": [grant]});
    let token = server.ok("POST", "probe/tokens", new_token).await;
    let at = json!({"at": runtime.now()});
    for (path, body, status) in [
        ("actors/counter/a/restore", at.clone(), 200),
        ("actors/counter/b/restore", at.clone(), 403),
        ("actors/counter/a/copy", json!({"name": "b"}), 403),
        ("classes/counter/restore", at, 403),
    ] {
        let request = server
            .http
            .post(format!("{}/v1/apps/probe/{path}", server.url))
            .bearer_auth(token["token"].as_str().unwrap())
            .body(body.to_string());
        assert_eq!(Client::answer(request).await.unwrap().0, status, "{path}");
    }
}
