//! What the real binary asks of the disk, as strace sees it. A kill cannot show a missing sync;
//! only a power cut would.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::support::*;

/// The calls in a trace, each as it ended: its name, the file of its first argument, and the rest.
fn calls(trace: &str) -> Vec<(&str, &str, &str)> {
    let mut unfinished = HashMap::new();
    let mut calls = Vec::new();
    for (thread, line) in trace.lines().filter_map(|line| line.split_once(' ')) {
        let call = match line.trim() {
            begun if begun.ends_with("<unfinished ...>") => {
                unfinished.insert(thread, begun);
                None
            }
            resumed if resumed.starts_with("<...") => unfinished.remove(thread),
            whole => Some(whole),
        };
        if let Some(call) = call
            && let Some((name, arguments)) = call.split_once('(')
            && let Some((_, after_descriptor)) = arguments.split_once('<')
            && let Some((file, rest)) = after_descriptor.split_once('>')
        {
            calls.push((name, file, rest));
        }
    }
    calls
}

#[tokio::test(flavor = "multi_thread")]
async fn answer_follows_the_sync_of_its_commit_and_a_checkpoint_syncs_its_files_before_it_counts() {
    let dir = tempfile::tempdir().unwrap();
    let data = dir.path().join("data");
    let trace = dir.path().join("trace");
    let arguments = ["--app", &probe_dir(dir.path(), "")];
    let mut server = Server::start(&data, &arguments);
    server.terminate();
    server.exit_status().await;

    // With -D the server stays the child of this process.
    let mut strace = Command::new("strace");
    let serve = Server::command(&data, &arguments);
    strace
        .args([
            "-D",
            "-f",
            "-y",
            "-s",
            "16",
            "-e",
            "trace=write,writev,pwrite64,fsync,fdatasync",
            "-o",
        ])
        .arg(&trace);
    strace
        .arg(serve.get_program())
        .args(serve.get_args())
        .stdin(Stdio::null());
    let mut server = Server::spawn(
        strace.envs(
            serve
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        ),
    );
    for name in 0..10 {
        server
            .ok(
                "POST",
                &format!("probe/actors/store/{name}/call/fill"),
                json!({"count": 2, "size": 20_000}),
            )
            .await;
    }
    server.terminate();
    assert!(server.exit_status().await.success());
    let read = || std::fs::read_to_string(&trace).unwrap();
    let end = "+++ exited with 0 +++";
    eventually("the trace is written", async || {
        read().trim_end().ends_with(end)
    })
    .await;

    let trace = read();
    let store = data.canonicalize().unwrap().join("store");
    let mut unsynced = BTreeSet::new();
    let mut at_last_sled_write = BTreeSet::new();
    let mut commits = 0;
    let mut answers = 0;
    let mut values = BTreeSet::new();
    for (name, file, rest) in calls(&trace) {
        let is_log = |path: &Path| path.extension().is_some_and(|extension| extension == "log");
        match Path::new(file).strip_prefix(&store) {
            Ok(path) if name.ends_with("sync") => {
                commits += usize::from(unsynced.remove(path) && is_log(path))
            }
            Ok(path) => {
                if path == Path::new("acknowledged") {
                    assert!(
                        !unsynced.iter().copied().any(is_log),
                        "a commit counts as acknowledged before its sync"
                    );
                } else if path == Path::new("sled/db") {
                    at_last_sled_write = unsynced
                        .iter()
                        .copied()
                        .filter(|other| *other != path)
                        .collect();
                } else if path.starts_with("values") && values.insert(path) {
                    unsynced.extend(path.ancestors().take(3));
                }
                unsynced.insert(path);
            }
            Err(_) if rest.contains("HTTP/1.1 200") => {
                answers += 1;
                assert!(commits >= answers, "answer {answers} came too soon");
                assert!(
                    !unsynced.iter().copied().any(is_log),
                    "answer {answers} came too soon"
                );
            }
            Err(_) => {}
        }
    }
    assert_eq!(answers, 10, "the trace lacks some answers or values");
    assert_eq!(values.len(), 20, "the trace lacks some answers or values");
    // The last write to sled is the checkpoint's number, after which the log no longer counts.
    assert_eq!(at_last_sled_write, BTreeSet::new());
    assert_eq!(unsynced, BTreeSet::new());
}
