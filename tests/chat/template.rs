//! `torpor new --template chat`.

use super::*;

#[tokio::test]
async fn new_rust_app_serves_its_page_and_answers() {
    let provider = model::start(converse).await;
    let dir = tempfile::tempdir().unwrap();
    let in_dir = |arguments: &[&str]| {
        let mut command = torpor(arguments);
        command
            .current_dir(&dir)
            .env("CARGO_TARGET_DIR", root().join("target"));
        outcome(&mut command).unwrap()
    };
    in_dir(&["new", "plain"]);
    assert!(!dir.path().join("plain/chat").exists());
    in_dir(&["new", "my-chat", "--template", "chat"]);
    let app = dir.path().join("my-chat");
    // The same versions as the other guests, so that their build is reused.
    std::fs::copy(root().join("Cargo.lock"), app.join("Cargo.lock")).unwrap();
    in_dir(&["build", "my-chat"]);

    let model_url = format!("model_url={}/v1", provider.url);
    let app = app.to_str().unwrap();
    let arguments = [
        "--app",
        app,
        "--web-listen",
        "127.0.0.1:0",
        "--var",
        &model_url,
    ];
    let server = Server::start(&dir.path().join("data"), &arguments);
    let page = server
        .http
        .get(server.web_url.as_ref().unwrap())
        .send()
        .await;
    assert!(
        page.unwrap()
            .text()
            .await
            .unwrap()
            .contains("<title>my-chat")
    );

    let ann = Customer::sign_in(&server, "/api/guest", "/api/chat").await;
    assert_eq!(ann.send("1", "hi").await.ended().await.text(), "re: hi");
    assert_eq!(ann.lines().await, ["user: hi", "assistant: re: hi"]);
}
