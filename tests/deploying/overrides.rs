//! What the operator gives a server: apps, variables, folders and secrets.

use super::*;

const PRODUCTION: &str = "[vars]\nprovider_url = 'https://pay.example.com'";

/// Returns the stderr of a server that refuses to start. If the server does start, it is stopped
/// and the test fails.
fn refusal_to_start(command: &mut std::process::Command) -> String {
    use std::io::{BufRead, BufReader};
    use std::process::Stdio;
    let mut child = command
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(child.stdout.take().unwrap())
        .lines()
        .map_while(Result::ok);
    let started = lines.any(|line| line.starts_with("Listening on"));
    if started {
        child.kill().unwrap();
    }
    let errors = String::from_utf8(child.wait_with_output().unwrap().stderr).unwrap();
    assert!(!started, "the server started: {errors}");
    errors
}

async fn stop(mut server: Server) {
    server.terminate();
    server.exit_status().await;
}

#[tokio::test]
async fn app_option_deploys_only_a_bundle_that_has_changed_since_it_last_gave_one() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    let pack = |number: &str| shop_pack(dir.path(), number, &format!("# version {number}"), &[]);
    let first = pack("1");
    let second = pack("2");
    let third = pack("3");
    let version = async |server: &Server| server.get("shop").await.1["version"].clone();

    let server = Server::start(&data, &["--app", &first]);
    server.cli(&["deploy", &second]).unwrap();
    stop(server).await;
    let server = Server::start(&data, &["--app", &first]);
    assert_eq!(version(&server).await, 2);
    stop(server).await;

    let server = Server::start(&data, &["--app", &third]);
    assert_eq!(version(&server).await, 3);
    server.cli(&["rollback", "shop"]).unwrap();
    stop(server).await;
    assert_eq!(version(&Server::start(&data, &["--app", &third])).await, 2);
}

#[tokio::test]
async fn server_does_not_start_with_a_variable_folder_or_secret_that_misses_its_target() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    let app = shop_pack(
        dir.path(),
        "app",
        &format!("{PRODUCTION}\n[secrets.pay-key]\nhosts = []"),
        &[],
    );
    let with_app = refusal_to_start(&mut Server::command(
        &data,
        &["--app", &app, "--var", "endpoint=x"],
    ));
    assert!(with_app.contains("`--var endpoint`"), "{with_app}");
    assert!(with_app.contains("`provider_url`"), "{with_app}");
    stop(Server::start(&data, &["--app", &app])).await;

    for (option, value, expected) in [
        ("--var", "provider_ur1=http://127.0.0.1:1", "`provider_url`"),
        ("--var", "endpoint=http://127.0.0.1:1", "`provider_url`"),
        ("--folder", "shop/draft-car=.", "`draft-cart`"),
        ("--folder", "shops/draft-cart=.", "`shop`"),
    ] {
        let refusal = refusal_to_start(&mut Server::command(&data, &[option, value]));
        assert!(refusal.contains(option), "{refusal}");
        assert!(refusal.contains(expected), "{refusal}");
    }
    let refusal = refusal_to_start(
        Server::command(&data, &[]).env("TORPOR_SECRET_SHOP__PAYKEY", "sk-12345678"),
    );
    assert!(refusal.contains("`paykey`"), "{refusal}");
    assert!(refusal.contains("`pay-key`"), "{refusal}");

    let right = [
        "--var",
        "provider_url=test",
        "--folder",
        "shop/draft-cart=.",
    ];
    let server = Server::start(&data, &right);
    let (_, answer) = server.post("shop/actors/draft-cart/a/call/about", "").await;
    assert_eq!(answer["url"], "test");
    // A version that drops the variable and the class does not keep the server from starting again.
    let later = shop_pack(
        dir.path(),
        "later",
        "removed_classes = ['draft-cart']",
        &[RENAME],
    );
    server.cli(&["deploy", &later]).unwrap();
    stop(server).await;
    assert_eq!(
        Server::start(&data, &right).get("shop").await.1["version"],
        2
    );
}

#[tokio::test]
async fn mistyped_override_is_refused_when_its_app_arrives_and_one_for_another_app_is_not() {
    let mistyped = TestRuntime::start_with(builder().var("provider-urls", "test"))
        .await
        .unwrap();
    let refused = mistyped.deploy(shop(PRODUCTION, &[])).await.unwrap_err();
    assert_error(
        &refused,
        "invalid_request",
        &["provider-urls", "`provider_url`"],
    );

    let folder = TestRuntime::start_with(builder().folder("shop", "basket", "."))
        .await
        .unwrap();
    let error = folder.deploy(shop("", &[])).await.unwrap_err();
    assert_error(&error, "invalid_request", &["shop/basket"]);

    start_with(
        builder()
            .var("model_url", "test")
            .folder("other", "shelf", "."),
        shop(PRODUCTION, &[]),
    )
    .await;
}

fn sends_key_to(server: &Mock) -> String {
    format!(
        "[secrets.key]\nhosts = ['{0}']\n[actors.agent]\nsecrets = ['key']\negress = ['{0}']",
        server.url
    )
}

#[tokio::test(flavor = "multi_thread")]
async fn pin_of_a_secret_stays_until_it_is_removed_by_name() {
    let outside = Mock::start(|_| Reply::Text("{}".into())).await;
    let runtime = start(&sends_key_to(&outside)).await;
    let client = Client::of(&runtime).await;
    let value = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&value, "sk-second-value").unwrap();
    let set = |options: &[&str]| {
        let arguments = [
            &[
                "secrets",
                "set",
                "probe/key",
                "--file",
                value.path().to_str().unwrap(),
            ],
            options,
        ]
        .concat();
        tokio::task::block_in_place(|| client.cli(&arguments)).unwrap();
    };
    let agent = runtime.probe("agent", "a");
    let leak = json!({"url": outside.url, "secret": "key"});

    runtime
        .app("probe")
        .set_secret("key", "sk-first-value", &["https://pay.example.com"])
        .await
        .unwrap();
    set(&[]);
    assert_eq!(
        client.get("probe/secrets").await.1["items"][0]["hosts"],
        json!(["https://pay.example.com"])
    );
    assert_eq!(
        agent.err("leak", leak.clone()).await.code(),
        "egress_denied"
    );

    set(&["--unpin"]);
    agent.ok("leak", leak).await;
    assert_eq!(
        outside.requests()[0].headers()["authorization"],
        "Bearer sk-second-value"
    );
}

#[tokio::test]
async fn secret_that_the_environment_gives_cannot_be_set_or_deleted_and_keeps_the_stored_pin() {
    let outside = Mock::start(|_| Reply::Text("{}".into())).await;
    let data = tempfile::tempdir().unwrap();
    let settings = builder();
    let runtime = TestRuntime::start_in(settings.clone(), data.path())
        .await
        .unwrap();
    runtime
        .deploy(probe(&sends_key_to(&outside)))
        .await
        .unwrap();
    runtime
        .app("probe")
        .set_secret("key", "sk-stored-value", &["https://pay.example.com"])
        .await
        .unwrap();
    runtime.shutdown(Duration::ZERO).await.unwrap();

    let runtime = TestRuntime::start_in(
        settings.secret("probe", "key", "sk-given-value"),
        data.path(),
    )
    .await
    .unwrap();
    let app = runtime.app("probe");
    let set = app
        .set_secret("key", "sk-rotated-value", &[])
        .await
        .unwrap_err();
    assert_error(&set, "conflict", &["TORPOR_SECRET_PROBE__KEY"]);
    assert_eq!(
        app.delete_secret("key").await.unwrap_err().code(),
        "conflict"
    );
    let leak = runtime
        .probe("agent", "a")
        .err("leak", json!({"url": outside.url, "secret": "key"}))
        .await;
    assert_eq!((leak.code(), outside.connections()), ("egress_denied", 0));
}

#[tokio::test]
async fn secret_is_scrubbed_from_the_base64_of_a_longer_text() {
    use base64::Engine;
    use base64::engine::general_purpose::{STANDARD, URL_SAFE};
    let outside = Mock::start(|request| {
        let header = request.headers()["authorization"].to_str().unwrap();
        let texts = ["", "a", "ab"].map(|before| format!("{before}{header}, and more"));
        let encoded: Vec<_> = texts
            .iter()
            .flat_map(|text| [STANDARD.encode(text), URL_SAFE.encode(text)])
            .collect();
        Reply::Text(encoded.join(" "))
    })
    .await;
    let runtime = start(&sends_key_to(&outside)).await;
    runtime
        .app("probe")
        .set_secret("key", "sk-~~~~~~-0123456789", &[])
        .await
        .unwrap();
    let answer = runtime
        .probe("agent", "a")
        .ok("leak", json!({"url": outside.url, "secret": "key"}))
        .await;
    assert_eq!(
        answer.to_string().matches("__torpor_secret_key__").count(),
        6,
        "{answer}"
    );
}
