//! What the AI SDK's and AG-UI's own clients end up showing.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use torpor_runtime::{App, UserTokenOptions};

use super::*;

/// Both clients, in a process of `tests/peers/feed_clients.mjs`.
struct Clients {
    process: Child,
    answers: BufReader<ChildStdout>,
}

impl Clients {
    fn start() -> Self {
        let script = root().join("tests/peers/feed_clients.mjs");
        // As an argument, the script finds the packages of the working folder.
        let mut process = Command::new("node")
            .args(["--input-type=module", "--eval"])
            .arg(std::fs::read_to_string(script).unwrap())
            .current_dir(peers())
            .env("TORPOR_TOKEN", TOKEN)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let answers = BufReader::new(process.stdout.take().unwrap());
        Self { process, answers }
    }

    fn command(&mut self, name: &str, argument: impl Into<Value>) -> Value {
        let commands = self.process.stdin.as_mut().unwrap();
        writeln!(commands, "{}", json!([name, argument.into()])).unwrap();
        let mut line = String::new();
        tokio::task::block_in_place(|| self.answers.read_line(&mut line)).unwrap();
        serde_json::from_str(&line).unwrap()
    }

    /// Waits until both responses have ended, and checks what each client shows.
    #[track_caller]
    fn assert_end(&mut self, ai_sdk: &[&str], ag_ui: &[&str]) {
        let shown = self.command("settle", ());
        assert_eq!(shown["aiSdk"], json!(ai_sdk));
        assert_eq!(shown["agUi"], json!([&["user hi"], ag_ui].concat()));
    }

    /// As [`Clients::assert_end`], for the model `adder` with this answer.
    #[track_caller]
    fn assert_added(&mut self, answer: &str, outcome: &str) {
        self.assert_end(
            &[
                "reasoning hm",
                r#"tool-add {"a":1,"b":2} 3"#,
                &format!("text {answer}"),
                "ready",
            ],
            &[
                "reasoning hm",
                r#"call add {"a":1,"b":2}"#,
                "tool 3",
                &format!("assistant {answer}"),
                outcome,
            ],
        );
    }
}

impl Drop for Clients {
    fn drop(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }
}

fn feed_url(server: &Client, run: &str) -> String {
    format!("{}/v1/apps/probe/runs/{run}/feed", server.url)
}

#[tokio::test(flavor = "multi_thread")]
async fn answer_streams_and_is_whole_after_a_reload_a_stop_and_a_failure() {
    let provider = model::start(|asked| match &*asked.prompt {
        "fail" => Reply::Full(response(400, &[], "no model at 10.1.2.3")),
        _ => adder(asked),
    })
    .await;
    let runtime = start_for(&provider, "", "").await;
    let server = Client::of(&runtime).await;
    let mut clients = Clients::start();

    let id = chat(&runtime, "hi", json!({})).await;
    clients.command("send", feed_url(&server, &id));
    clients.command("shows", " one");
    run(&runtime, &id).cancel().await.unwrap();
    clients.assert_added("one", "cancelled");

    let id = chat(&runtime, "fail", json!({})).await;
    clients.command("send", feed_url(&server, &id));
    let error = "error agent.aborted.upstream_failure: The model did not answer.";
    clients.assert_end(&[error], &[error]);

    let url = feed_url(&server, &chat(&runtime, "hi", json!({})).await);
    for _page in 0..2 {
        clients.command("send", url.clone());
        let shown = clients.command("shows", " one");
        assert_eq!(shown["aiSdk"][3], "streaming");
    }
    provider.release();
    clients.assert_added("onetwo", "success");
    clients.command("resume", url);
    clients.assert_added("onetwo", "success");
}

#[tokio::test(flavor = "multi_thread")]
async fn attempt_that_breaks_off_is_replaced_by_its_retry_on_the_same_connection() {
    let answers = AtomicUsize::new(0);
    let provider = model::start(move |asked| match (asked.turns, adder(asked)) {
        (1, _) if answers.fetch_add(1, Ordering::SeqCst) > 0 => asked.answer(&says("other")),
        (_, Reply::Stall(start, _)) => Reply::Stall(start, String::new()),
        (_, reply) => reply,
    })
    .await;
    let runtime = start_for(&provider, "", "").await;
    let server = Client::of(&runtime).await;
    let mut clients = Clients::start();
    let id = chat(&runtime, "hi", json!({})).await;
    clients.command("send", feed_url(&server, &id));
    clients.command("shows", " one");
    provider.release();
    eventually("the call is made again", async || {
        runtime.jump(SECOND);
        info(&runtime, &id).await.status.has_ended()
    })
    .await;
    clients.assert_added("other", "success");
}

#[tokio::test(flavor = "multi_thread")]
async fn page_that_resumes_after_kill_9_shows_only_what_the_model_says_the_second_time() {
    let provider = model::start(fickle()).await;
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), &manifest(&provider, "", ""));
    let start = || Server::start(&dir.path().join("data"), &["--app", &app]);
    let server = tokio::task::block_in_place(start);
    let mut clients = Clients::start();
    let path = "probe/actors/agent/a/runs/chat";
    let started = server.ok("POST", path, json!({"prompt": "hi"})).await;
    let id = started["id"].as_str().unwrap();
    clients.command("send", feed_url(&server, id));
    clients.command("shows", " one");

    drop(server);
    let shown = clients.command("settle", ());
    assert!(shown["aiSdk"][3].as_str().unwrap().starts_with("error"));
    let server = tokio::task::block_in_place(start);
    clients.command("resume", feed_url(&server, id));
    clients.assert_added("other", "success");
}

/// A signed-in user's app, in which `pay` needs the user's confirmation.
async fn shop(provider: &Mock, bank: &Mock) -> (TestRuntime, App) {
    let more = format!(
        "tools = ['pay', 'helper']\n\
         [tools.helper]\nagent = 'agent/chat'\n\
         [tools.pay]\nurl = '{}/pay'\nconfirm = true\n\
         [users.guest]\nown = true\n",
        bank.url
    );
    let runtime = start_for(provider, "", &more).await;
    let app = runtime.app("probe");
    let issued = app.issue_user_token(UserTokenOptions::default()).await;
    let user = app.verify_user_token(&issued.unwrap().token).await.unwrap();
    (runtime, app.for_user(Some(&user)))
}

/// Has the clients answer the open confirmation, and decides it as an app's route would.
async fn answer(clients: &mut Clients, app: &App, approved: bool) {
    clients.command("answer", approved);
    let pending = app.approvals(&Paging::default()).await.unwrap().items;
    // With children, the id that a client has is followed by a position.
    let id = format!("{}~pAA", pending[0].id);
    let decided = match approved {
        true => app.approve(&id, "").await,
        false => app.reject(&id, "").await,
    };
    decided.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn confirmation_ends_the_response_and_its_answer_brings_the_rest() {
    let provider = model::start(|asked| match asked.turns {
        0 => follow_prompt(asked),
        _ => asked.answer(&says("done")),
    })
    .await;
    let bank = Mock::start(|_| Reply::Full(response(200, &[], "7"))).await;
    let (runtime, app) = shop(&provider, &bank).await;
    let server = Client::of(&runtime).await;
    let mut clients = Clients::start();
    let ask = async |calls: Value| {
        let input = json!({"prompt": calls.to_string()});
        let run = app.actor("agent", "a").start("chat", input).await.unwrap();
        feed_url(&server, run.id())
    };

    // The call that needs no confirmation must not keep the AI SDK from sending the answers.
    let wanted = json!([["add", {"a": 1, "b": 2}], ["pay", {"n": 1}], ["pay", {"n": 2}]]);
    let url = ask(wanted).await;
    let add = r#"call add {"a":1,"b":2}"#;
    let pay = [r#"call pay {"n":1}"#, r#"call pay {"n":2}"#];
    for _page in 0..2 {
        clients.command("send", url.clone());
        clients.assert_end(
            &[r#"tool-pay {"n":1} approval-requested"#, "ready"],
            &[add, pay[0], pay[1], "interrupt"],
        );
    }
    answer(&mut clients, &app, false).await;
    clients.command("settle", ());
    answer(&mut clients, &app, true).await;
    let ended = clients.command("settle", ());
    assert_eq!(
        ended["aiSdk"],
        json!([
            r#"tool-pay {"n":1} output-denied"#,
            r#"tool-pay {"n":2} 7"#,
            r#"tool-add {"a":1,"b":2} 3"#,
            "text done",
            "ready",
        ])
    );
    let mut results = ended["agUi"].as_array().unwrap()[4..].to_vec();
    results.sort_by_key(Value::to_string);
    let denied = "tool approval_rejected: It was not approved.";
    let rest = ["assistant done", "success", "tool 3", "tool 7", denied];
    assert_eq!(results, rest);
    clients.command("send", url);
    assert_eq!(clients.command("settle", ()), ended);

    let prompt = json!({"prompt": json!([["pay", {}]]).to_string()});
    clients.command("send", ask(json!([["helper", prompt]])).await);
    clients.command("settle", ());
    answer(&mut clients, &app, true).await;
    clients.assert_end(
        &[
            &format!(r#"tool-helper {prompt} "done""#),
            "data-run completed",
            "tool-pay {} 7",
            "text done",
            "text done",
            "ready",
        ],
        &[
            &format!("call helper {prompt}"),
            "tool done",
            "call pay {}",
            "child's tool 7",
            "child's assistant done",
            "assistant done",
            "success",
        ],
    );
}
