//! Secrets reach only the hosts that they are bound to, and never the store or the logs.

use std::path::Path;

use super::*;

const STORED: &str = "sk-stored/4f9a+1c";
const GIVEN: &str = "sk-given-77b2e0d5";

/// Answers with the request's key, in its body and in a header.
async fn echo() -> Mock {
    Mock::start(|request| {
        let key = request.headers()["authorization"].to_str().unwrap();
        Reply::Full(response(
            200,
            &[("x-echo", key)],
            json!([key, request.uri().to_string()]),
        ))
    })
    .await
}

fn files(dir: &Path) -> Vec<Vec<u8>> {
    let paths = std::fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| {
            if path.is_dir() {
                files(&path)
            } else {
                vec![std::fs::read(path).unwrap()]
            }
        })
        .collect()
}

#[tokio::test]
async fn secret_goes_only_from_a_class_that_has_it_to_a_host_that_it_is_bound_to() {
    let bound = echo().await;
    let other = echo().await;
    let manifest = format!(
        "[secrets.key]\n\
         hosts = ['{0}']\n\
         [secrets.spare]\n\
         hosts = ['{0}']\n\
         [actors.agent]\n\
         secrets = ['key']\n\
         egress = ['{0}', '{1}']",
        bound.url, other.url
    );
    let mut runtime = start(&manifest).await;
    let leak = |url: &str, secret: &str| json!({"url": url, "secret": secret});
    let error = runtime
        .probe("agent", "a")
        .err("leak", leak(&bound.url, "key"))
        .await;
    assert_error(&error, "egress_denied", &["torpor secrets set"]);
    for name in ["key", "spare"] {
        runtime
            .app("probe")
            .set_secret(name, &format!("{STORED}\n"), &[])
            .await
            .unwrap();
    }
    runtime.restart().await.unwrap();
    let agent = runtime.probe("agent", "a");
    let answer = agent.ok("leak", leak(&bound.url, "key")).await;
    assert_eq!(
        answer.to_string().matches("__torpor_secret_key__").count(),
        3
    );
    assert_eq!(
        bound.requests()[0].headers()["authorization"],
        format!("Bearer {STORED}")
    );
    assert_eq!(paths(&bound), ["/?key=sk-stored%2F4f9a%2B1c"]);

    let error = agent.err("leak", leak(&other.url, "key")).await;
    assert_error(&error, "egress_denied", &["not bound to"]);
    let error = agent.err("leak", leak(&bound.url, "spare")).await;
    assert_error(&error, "egress_denied", &["not granted"]);
    runtime
        .app("probe")
        .set_secret("key", STORED, &[&other.url])
        .await
        .unwrap();
    let error = agent.err("leak", leak(&bound.url, "key")).await;
    assert_error(&error, "egress_denied", &["not bound to"]);
    assert_eq!((bound.requests().len(), other.connections()), (1, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn search_of_the_data_folder_and_all_output_finds_no_secret_though_servers_echo_them() {
    let outside = echo().await;
    let provider = Mock::start(|request| {
        let asked = ModelRequest::of(request);
        let key = request.headers()["x-api-key"].to_str().unwrap();
        match (&*asked.prompt, asked.turns) {
            ("fail", _) => Reply::Full(response(
                401,
                &[],
                json!({"error": {"message": format!("{key} is wrong")}}),
            )),
            (_, 0) => asked.answer(&ModelReply {
                text: key.into(),
                ..calls(&[("echo", json!({"heard": key}))])
            }),
            _ => follow_prompt(&asked),
        }
    })
    .await;
    let more = format!(
        "tools = ['echo']\n\
         secrets = ['key']\n\
         egress = ['{0}']\n\
         [tools.echo]\n\
         url = '{0}'\n\
         headers = {{ Authorization = 'Bearer {{secrets.key}}' }}",
        outside.url
    );
    let dir = tempfile::tempdir().unwrap();
    let inputs = tempfile::tempdir().unwrap();
    let app = probe_dir(
        dir.path(),
        &manifest(
            &provider,
            "provider = 'anthropic'\nsecret = 'model-key'",
            &more,
        ),
    );
    let mut command = Server::command(&dir.path().join("data"), &["--app", &app]);
    command.env("TORPOR_SECRET_PROBE__MODEL_KEY", GIVEN).env(
        "TORPOR_LOG",
        "debug,cranelift=off,regalloc2=off,wasmtime=off",
    );
    let server = Server::spawn(
        command.stderr(std::fs::File::create(dir.path().join("server.log")).unwrap()),
    );
    let file = inputs.path().join("key");
    let cli = |arguments: &[&str]| server.cli(arguments).unwrap_or_else(|error| error);
    std::fs::write(&file, format!("\u{feff}{STORED}\r\n")).unwrap();

    let mut printed = vec![cli(&[
        "secrets",
        "set",
        "probe/key",
        "--file",
        file.to_str().unwrap(),
    ])];
    printed.push(cli(&[
        "call",
        "probe/agent/a",
        "leak",
        &json!({"url": outside.url, "secret": "key"}).to_string(),
    ]));
    for prompt in ["hi", "fail"] {
        let run = cli(&[
            "run",
            "--detach",
            "probe/agent/a",
            "chat",
            &json!({"prompt": prompt}).to_string(),
        ]);
        printed.extend(
            ["text", "wait", "log", "show"].map(|command| cli(&["runs", command, &run, "--json"])),
        );
    }
    printed.extend([
        cli(&["secrets", "list", "probe"]),
        cli(&["logs", "probe"]),
        cli(&["facts", "probe/agent/a"]),
        cli(&["apps", "probe"]),
    ]);
    drop(server);
    let stored = files(&dir.path().join("data"));
    assert!(stored.iter().any(|bytes| {
        String::from_utf8_lossy(bytes).contains("__torpor_secret_model-key__ is wrong")
    }));

    assert_eq!(
        provider.requests()[0].headers()["x-api-key"]
            .to_str()
            .unwrap(),
        GIVEN
    );
    assert_eq!(outside.requests().len(), 2);
    assert!(
        printed[2].contains("__torpor_secret_model-key__"),
        "{printed:#?}"
    );
    assert!(
        printed[7].contains("__torpor_secret_model-key__ is wrong"),
        "{printed:#?}"
    );
    let everything: Vec<_> = files(dir.path())
        .iter()
        .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
        .chain(printed)
        .collect();
    for (text, is_there) in [
        ("__torpor_secret_key__", true),
        ("4f9a+1c", false),
        ("4f9a%2B1c", false),
        ("77b2e0d5", false),
    ] {
        assert_eq!(
            everything.iter().any(|found| found.contains(text)),
            is_there,
            "{text}"
        );
    }
}

#[tokio::test]
async fn a_line_of_an_env_file_is_not_taken_for_a_secret() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    for value in [
        "PAY_KEY=sk-12345678",
        "export KEY = sk-12345678\r\n",
        "\"sk-12345678\"",
        "'sk-12345678'",
    ] {
        let error = app.set_secret("key", value, &[]).await.unwrap_err();
        assert_error(&error, "invalid_request", &["only the value"]);
    }
    for value in ["QUJDREVGRw==", "ABCDEFGH234=", "user=ann;pass=1"] {
        app.set_secret("key", value, &[]).await.unwrap();
    }
}
