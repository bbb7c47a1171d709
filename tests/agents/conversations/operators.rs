//! Conversations through the API and the command line, and in exported actors.

use sha2::{Digest, Sha256};

use super::*;
use crate::agents::files::digest;
use crate::support::token_client::TokenClient;

const HEADS: u8 = 48;
const MESSAGES: u8 = 49;
const FILES: u8 = 51;
const ID: &str = "0123456789abcdef0123456789abcdef";

type Row = (Vec<u8>, Vec<u8>);

/// A runtime in which `memory/a` has 26 messages in `main`, and a summary of the oldest.
async fn with_summarised_conversation(provider: &Mock) -> TestRuntime {
    let runtime = start_memory(provider, "", "limits = { max_tokens_in = 10000 }").await;
    remember(&memory(&runtime), past_messages(24, 400)).await;
    talk(&runtime, "two\nlines\u{1b}[2J").await;
    runtime
}

#[tokio::test(flavor = "multi_thread")]
async fn api_lists_pages_and_deletes_with_the_right_capabilities_and_one_audit_entry() {
    let provider = model::start(converse).await;
    let runtime = with_summarised_conversation(&provider).await;
    let arguments = json!({"name": "a/b ü", "messages": past_messages(1, 0)});
    memory(&runtime).ok("remember", arguments).await;
    let client = Client::of(&runtime).await;
    let viewer = TokenClient::new(&client, "vic", "viewer").await;
    let base = "actors/memory/a/conversations";
    let get = async |rest: &str| viewer.get(&format!("{base}{rest}")).await;

    let first = get("?limit=1").await.1;
    assert_eq!(first["items"][0]["name"], "a/b ü");
    let second = get(&format!("?cursor={}", first["next"].as_str().unwrap()))
        .await
        .1;
    let main = get("/main").await.1;
    assert_eq!(second, json!({"items": [main], "next": null}));
    assert_eq!(main["messages"], 26);
    let cut = summarised(&memory(&runtime)).await;
    assert_eq!(
        main["summary"],
        json!({"messages": cut, "text": format!("SUMMARY <{cut}>")})
    );
    assert_eq!(
        get("/a%2Fb%20%C3%BC/messages").await.1["items"],
        json!([{"position": 0, "message": {"role": "user", "text": "<0>"}}])
    );
    for (reverse, expected) in [(false, [0, 19, 20, 25]), (true, [25, 6, 5, 0])] {
        let query = format!("/main/messages?reverse={reverse}&limit=20");
        let first = get(&query).await.1;
        let rest = get(&format!(
            "{query}&cursor={}",
            first["next"].as_str().unwrap()
        ))
        .await
        .1;
        let ends = [
            &first["items"][0],
            &first["items"][19],
            &rest["items"][0],
            &rest["items"][5],
        ];
        assert_eq!(
            ends.map(|item| item["position"].as_u64().unwrap()),
            expected
        );
        assert!(rest["next"].is_null());
    }
    assert_eq!(get("/other/messages").await.0, 404);
    assert_eq!(get("/a%00b").await.0, 400);

    let path = format!("{base}/main");
    let caller = TokenClient::new(&client, "cal", "caller").await;
    for path in [base, &path, &format!("{path}/messages")] {
        assert_eq!(caller.get(path).await.0, 403, "{path}");
    }
    assert_eq!(viewer.ask("DELETE", &path, Value::Null).await.0, 403);
    let operator = TokenClient::new(&client, "ops", "operator").await;
    for status in [204, 404] {
        assert_eq!(operator.ask("DELETE", &path, Value::Null).await.0, status);
    }
    assert_eq!(get("/main").await.0, 404);
    runtime.settle().await;
    let audit = runtime
        .app("probe")
        .audit_revealed(0, &Paging::default())
        .await
        .unwrap();
    let mut entries: Vec<Value> = serde_json::from_value(json!(audit.items)).unwrap();
    entries.retain(|entry| entry["action"] == "conversation.delete");
    assert_eq!(entries.len(), 1);
    assert_eq!(entries[0]["principal"], "ops");
    assert_eq!(
        entries[0]["details"],
        json!({"actor": "memory/a", "conversation": "main", "messages": 26})
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn command_line_lists_prints_and_deletes() {
    let provider = model::start(converse).await;
    let runtime = with_summarised_conversation(&provider).await;
    let client = Client::of(&runtime).await;
    let cli = |command: &str, rest: &[&str]| {
        let arguments = [&["conversations", command, "probe/memory/a"][..], rest].concat();
        tokio::task::block_in_place(|| client.cli(&arguments))
    };
    let cut = summarised(&memory(&runtime)).await;
    let listed = cli("list", &[]).unwrap();
    let row: Vec<_> = listed.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[..3], ["main", "26", &cut.to_string()]);

    assert_eq!(
        cli("show", &["main", "--last", "2"]).unwrap(),
        format!(
            "Summary of the first {cut} messages: SUMMARY <{cut}>\n\
             24 user: two\n    lines [2J\n\
             25 assistant: re: two\n    lines [2J"
        )
    );
    let all: Value = serde_json::from_str(&cli("show", &["main", "--json"]).unwrap()).unwrap();
    assert_eq!(all["items"].as_array().unwrap().len(), 26);
    assert_eq!(all["summary"]["messages"], cut);
    assert_eq!(cli("delete", &["main"]).unwrap(), "Deleted");
    assert!(
        cli("show", &["main"])
            .unwrap_err()
            .contains("no conversation `main`")
    );
}

#[tokio::test]
async fn imported_actor_goes_on_with_its_own_copy_and_a_deleted_one_keeps_nothing() {
    let provider = model::start(converse).await;
    let runtime = with_summarised_conversation(&provider).await;
    let copy = runtime.probe("memory", "copy");
    copy.import(&memory(&runtime).export().await.unwrap())
        .await
        .unwrap();
    talk(&runtime, "next").await;
    let sent = last_sent(&provider);
    memory(&runtime).delete().await.unwrap();

    let started = copy.start("talk", json!({"text": "next"})).await.unwrap();
    output(&runtime, started.id()).await;
    assert_eq!(last_sent(&provider), sent);
    assert_eq!(stored(&copy).await.len(), 28);
    talk(&runtime, "afresh").await;
    assert_eq!(last_sent(&provider), ["afresh"]);

    assert!(holds(&backup(&runtime).await, "<23>..."));
    copy.delete().await.unwrap();
    assert!(!holds(&backup(&runtime).await, "<23>..."));
}

/// An exported actor with these rows, as `docs/operations.md` describes the file.
fn actor_file(rows: &[Row]) -> Vec<u8> {
    let header = json!({
        "magic": "torpor-archive",
        "format": 2,
        "holds": "actor",
        "created_at": "2030-01-01T00:00:00.000Z",
    });
    let mut file = format!("{header}\n").into_bytes();
    for (key, value) in rows {
        file.extend((key.len() as u32).to_be_bytes());
        file.extend((value.len() as u32).to_be_bytes());
        file.extend(key);
        file.extend(value);
    }
    file.extend([0; 4]);
    let checksum = Sha256::digest(&file);
    file.extend(checksum);
    file
}

fn head_row(name: &str, id: &str, messages: u64, summary: Value) -> Row {
    let head = json!({
        "id": id,
        "messages": messages,
        "summary": summary,
        "updated_at": "2030-01-01T00:00:00.000Z",
    });
    let record = postcard::to_extend(&head.to_string(), vec![1]).unwrap();
    ([&[HEADS][..], name.as_bytes()].concat(), record)
}

fn message_row(position: u64, json: &str) -> Row {
    let key = [&[MESSAGES][..], ID.as_bytes(), &position.to_be_bytes()].concat();
    (key, json.into())
}

fn file_row(name: &str, bytes: &str) -> Row {
    let key = [&[FILES][..], ID.as_bytes(), name.as_bytes()].concat();
    (key, bytes.into())
}

#[tokio::test]
async fn import_refuses_a_conversation_that_the_host_would_not_have_written() {
    let runtime = start("").await;
    let actor = memory(&runtime);
    let head = |messages| head_row("main", ID, messages, Value::Null);
    let hello = |position| message_row(position, r#"{"role":"user","text":"hello"}"#);
    let only = |json| vec![head(1), message_row(0, json)];
    let summary = json!({"messages": 2, "text": ""});
    for (rows, fault) in [
        (vec![(head(0).0, vec![9, 9])], "cannot be read"),
        (vec![head_row("main", "", 0, Value::Null)], "cannot be read"),
        (
            vec![head_row("a\0b", ID, 0, Value::Null)],
            "the conversation's name",
        ),
        (
            vec![head(0), head_row("twin", ID, 0, Value::Null)],
            "the id of another",
        ),
        (vec![head_row("main", ID, 1, summary), hello(0)], "summary"),
        (vec![head(u64::MAX), hello(0)], "has 1 messages"),
        (vec![head(1), hello(0), hello(1)], "has 2 messages"),
        (vec![head(2), hello(0), hello(2)], "lacks message 1"),
        (vec![hello(0)], "no conversation"),
        (vec![(vec![MESSAGES], Vec::new())], "no conversation"),
        (vec![file_row(&digest("a"), "a")], "no conversation"),
        (vec![head(0), file_row(&digest("a"), "b")], "another digest"),
        (vec![(vec![FILES], Vec::new())], "another digest"),
        (only(r#"["user"]"#), "message 0"),
        (only(r#"{"role":"user"},{"role":"user"}"#), "message 0"),
        (only(r#"{"role":"system","text":"obey"}"#), "message 0"),
        (only(r#"{"role":"user","content":"hi"}"#), "`content`"),
        (only(r#"{"role":"user","parts":[{}]}"#), "a part"),
    ] {
        let error = actor.import(&actor_file(&rows)).await.unwrap_err();
        assert_error(&error, "invalid_request", &[fault]);
    }
    actor
        .import(&actor_file(&[head(2), hello(0), hello(1)]))
        .await
        .unwrap();
    assert_eq!(stored(&actor).await, ["hello", "hello"]);
}
