//! Packed apps: inspection, deployment and the operator's ceilings.

use crate::support::*;

const GREEDY: &str = r#"
[vars]
shop_url = "https://bücher.test/"

[secrets.shop-key]
hosts = ["{vars.shop_url}"]

[models.main]
provider = "openai"
url = "https://models.example.test/v1"
model = "any"
secret = "model-key"

[tools.catalog]
url = "https://tools.example.test/items/{id}"
headers = { x-key = "{secrets.tool-key}" }

[tools.stock]
native = true

[triggers.mail]
native = true

[notifications.reviewers]
url = "https://chat.example.test/hook"
secret = "signing-key"

[actors.hazard]
egress = ["{vars.shop_url}", "https://*.example.test:8443"]
secrets = ["shop-key"]
functions = ["price"]
models = ["main"]
tools = ["catalog", "stock"]
limits = { memory = "1GiB" }
"#;

fn local(arguments: &[&str]) -> Result<String, String> {
    let output = torpor(arguments).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    if output.status.success() {
        Ok(text(output.stdout))
    } else {
        Err(text(output.stderr))
    }
}

fn local_json(arguments: &[&str]) -> Value {
    serde_json::from_str(&local(&[arguments, &["--json"]].concat()).unwrap()).unwrap()
}

/// Packs the test guest, and removes its folder.
fn packed(dir: &tempfile::TempDir, manifest: &str) -> String {
    let app = probe_dir(dir.path(), manifest);
    let file = format!("{}/plugin.torpor", dir.path().display());
    local(&["pack", &app, "--output", &file]).unwrap();
    std::fs::remove_dir_all(app).unwrap();
    file
}

#[test]
fn inspection_shows_who_can_sign_users_in_and_where_their_keys_are_fetched() {
    let manifest = "[users.staff]\nissuer = 'https://id.test'\naudience = 'a'\n\
                    [users.partner]\nissuer = 'partner'\naudience = 'a'\nsecret = 'shared'";
    let dir = tempfile::tempdir().unwrap();
    let app = local_json(&["inspect", &packed(&dir, manifest)]);
    let users = json!({"users.partner": "partner", "users.staff": "https://id.test"});
    assert_eq!(app["users"], users);
    assert_eq!(app["egress"], json!({"users.staff": ["https://id.test"]}));
    let used_by = &app["secrets"]["shared"]["used_by"];
    assert_eq!(*used_by, json!(["users.partner"]));
}

#[tokio::test]
async fn inspection_shows_all_that_a_pack_asks_for_even_beyond_what_a_host_gives() {
    let dir = tempfile::tempdir().unwrap();
    let file = packed(&dir, GREEDY);
    let app = local_json(&["inspect", &file]);
    let digest = hex::encode(<sha2::Sha256 as sha2::Digest>::digest(
        std::fs::read(&file).unwrap(),
    ));
    assert_eq!(app["name"], "probe");
    assert_eq!(app["digest"], json!(digest));
    assert!(
        app["classes"]["counter"]["methods"]
            .as_array()
            .unwrap()
            .contains(&json!("increment"))
    );
    let egress = json!({
        "actors.hazard": ["https://*.example.test:8443", "https://xn--bcher-kva.test"],
        "models.main": ["https://models.example.test/v1"],
        "notifications.reviewers": ["https://chat.example.test/hook"],
        "tools.catalog": ["https://tools.example.test/items"],
    });
    let secrets = json!({
        "model-key": {"used_by": ["models.main"], "sent_to": ["https://models.example.test/v1"]},
        "shop-key": {"used_by": ["actors.hazard"], "sent_to": ["https://xn--bcher-kva.test"]},
        "signing-key": {"used_by": ["notifications.reviewers"], "sent_to": []},
        "tool-key": {"used_by": ["tools.catalog"], "sent_to": ["https://tools.example.test/items"]},
    });
    assert_eq!((&app["egress"], &app["secrets"]), (&egress, &secrets));
    assert_eq!(
        app["tools"]["stock"],
        json!({"kind": "native", "classes": ["hazard"]})
    );
    assert_eq!(app["limits"], json!({"actors.hazard": {"memory": "1GiB"}}));
    assert_eq!(app["functions"]["actors.hazard"], json!(["price"]));
    assert_eq!(app["native_triggers"], json!(["mail"]));

    let text = local(&["inspect", &file, "--var", "shop_url=https://other.test"]).unwrap();
    for part in [
        &digest,
        "https://other.test",
        "tool-key",
        "memory = 1GiB",
        "price",
        "catalog",
    ] {
        assert!(text.contains(part), "{part} is not in {text}");
    }
}

#[tokio::test]
async fn pack_is_served_and_deployed_as_its_folder_is_and_a_damaged_one_is_not() {
    let dir = tempfile::tempdir().unwrap();
    let server = Server::start(
        &dir.path().join("data"),
        &["--app", &packed(&dir, "[vars]\ngreeting = 'one'")],
    );
    assert_eq!(
        server
            .cli(&["call", "probe/counter/a", "increment"])
            .unwrap(),
        "1"
    );
    let file = packed(&dir, "[vars]\ngreeting = 'two'");
    assert_eq!(
        server.cli(&["deploy", &file]).unwrap(),
        "Serving probe version 2"
    );
    assert_eq!(
        server.post("probe/actors/peer/a/call/whoami", "").await.1[5],
        "two"
    );

    let bytes = std::fs::read(&file).unwrap();
    assert_eq!(bytes, probe("[vars]\ngreeting = 'two'").pack());
    for (content, fault) in [
        (&bytes[..bytes.len() - 1], "damaged or cut short"),
        (b"[vars]", "not a pack"),
    ] {
        std::fs::write(&file, content).unwrap();
        for refusal in
            [server.cli(&["deploy", &file]), local(&["inspect", &file])].map(Result::unwrap_err)
        {
            assert!(refusal.contains(fault), "{refusal}");
            assert!(refusal.contains("plugin.torpor"), "{refusal}");
        }
    }
}

#[tokio::test]
async fn ceiling_refuses_each_way_to_ask_for_more() {
    let ceilings = builder()
        .egress_ceiling(["https://*.example.test"])
        .limit("max_tool_calls", "10");
    let runtime = start_with(
        ceilings,
        probe("[actors.hazard]\negress = ['https://api.example.test/v1']"),
    )
    .await;
    for manifest in [
        "[actors.hazard]\negress = ['https://api.example.test',\n'https://other.test']",
        "[vars]\nurl = 'https://other.test'\n[actors.hazard]\negress = ['{vars.url}']",
        "[triggers.scheduled-event]\negress = ['https://other.test']",
        "[models.main]\nprovider = 'openai'\nmodel = 'any'\nurl = 'https://other.test/v1'",
        "[tools.outside]\nurl = 'https://other.test/{id}'",
        "[tools.outside]\nmcp = 'https://other.test/mcp'",
        "[notifications.reviewers]\nsecret = 'key'\nurl = 'https://other.test/hook'",
    ] {
        let line = format!(
            "torpor.toml:{}: https://other.test",
            manifest.lines().count()
        );
        let error = runtime.deploy(probe(manifest)).await.unwrap_err();
        assert_error(&error, "invalid_manifest", &[&line, "ceiling"]);
    }
    let refused = runtime
        .deploy(probe("[actors.hazard]\nlimits = { max_tool_calls = 11 }"))
        .await
        .unwrap_err();
    assert_error(
        &refused,
        "invalid_manifest",
        &["max_tool_calls", "that the server allows"],
    );
    let malformed = TestRuntime::start_with(builder().egress_ceiling(["example.test"]))
        .await
        .err()
        .unwrap();
    assert_error(
        &malformed,
        "invalid_request",
        &["egress ceiling", "no scheme"],
    );
}

#[tokio::test]
async fn version_that_was_stored_before_a_ceiling_is_held_to_it() {
    let dir = tempfile::tempdir().unwrap();
    let kept = Mock::echo().await;
    let lost = Mock::echo().await;
    let data = dir.path().join("data");
    let file = packed(
        &dir,
        &format!("actors.hazard.egress = {:?}", [&kept.url, &lost.url]),
    );
    let fetch = async |server: &Server, mock: &Mock| {
        server
            .post("probe/actors/hazard/a/call/fetch", json!({"url": mock.url}))
            .await
            .1
            .to_string()
    };
    drop(Server::start(&data, &["--app", &file]));

    let server = Server::start(&data, &["--egress-ceiling", &kept.url]);
    assert_eq!(fetch(&server, &kept).await, r#"[200,"/"]"#);
    assert!(
        fetch(&server, &lost)
            .await
            .contains("beyond the server's egress ceiling")
    );
    let error = server.cli(&["deploy", &file]).unwrap_err();
    assert!(error.contains("--egress-ceiling"));
    drop(server);

    let server = Server::start(&data, &["--egress-ceiling", "none"]);
    assert!(fetch(&server, &kept).await.contains("egress_denied"));
    assert_eq!((kept.requests().len(), lost.connections()), (1, 0));
}
