//! The sandbox: limits on CPU, time and memory, and what a guest can reach.

use crate::support::*;

#[tokio::test]
async fn spinning_guest_does_not_starve_others_even_on_one_thread() {
    let runtime = start("").await;
    let spinner = spawn_call(runtime.probe("hazard", "a"), "spin", json!({}));
    eventually("the guest spins", async || {
        logged(&runtime, "spinning") == 1
    })
    .await;
    for count in 1..=20 {
        let answer = runtime
            .probe("counter", "a")
            .ok("increment", json!({}))
            .await;
        assert_eq!(answer, count);
    }
    assert!(!spinner.is_finished());
    runtime.shutdown(Duration::ZERO).await.unwrap();
    assert_eq!(
        spinner.await.unwrap().unwrap_err().kind(),
        ErrorKind::Unavailable
    );
}

#[tokio::test]
async fn cpu_limit_counts_work_but_not_waiting() {
    let runtime = start("[actors.hazard]\nlimits = { cpu = '200ms' }").await;
    let hazard = runtime.probe("hazard", "a");
    let error = hazard.err("spin", json!({})).await;
    assert_error(&error, "timeout", &["`cpu` limit of 200 ms"]);
    hazard.ok("sleep", json!({"ms": 400})).await;
}

#[tokio::test]
async fn wall_limit_ends_a_sleep_or_an_unanswered_request_and_frees_the_slot() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let manifest = format!(
        "[actors.hazard]\negress = ['{}']\nlimits = {{ wall = '1s' }}",
        mock.url
    );
    let runtime = start_with(builder().slots(1), probe(&manifest)).await;
    for (method, arguments) in [
        ("sleep", json!({"ms": 30_000})),
        ("fetch", json!({"url": mock.url})),
    ] {
        let error = runtime.probe("hazard", "a").err(method, arguments).await;
        assert_error(&error, "timeout", &["`wall` limit of 1 s"]);
        assert_eq!(runtime.resident_actors(), 0);
    }
    let answer = runtime
        .probe("counter", "a")
        .ok("increment", json!({}))
        .await;
    assert_eq!(answer, 1);
}

#[tokio::test]
async fn guest_that_grows_recurses_or_exits_hurts_only_its_own_turn() {
    let runtime = start("[actors.hazard]\nlimits = { memory = '16MiB' }").await;
    let hazard = runtime.probe("hazard", "a");
    let error = hazard.err("allocate", json!({"mib": 16})).await;
    assert_error(&error, "out_of_memory", &["`memory` limit of 16 MiB"]);
    let error = hazard.err("recurse", json!({})).await;
    assert_error(&error, "trap", &["descend"]);
    assert_error(&hazard.err("exit", json!({})).await, "trap", &[]);
    assert_eq!(hazard.ok("allocate", json!({"mib": 8})).await, 8);
}

#[tokio::test]
async fn idle_guests_are_evicted_when_memory_runs_short() {
    let runtime = start_with(
        builder().limit("memory", "32MiB").guest_memory_mib(64),
        probe(""),
    )
    .await;
    for n in 0..10 {
        runtime
            .probe("hazard", &n.to_string())
            .ok("allocate", json!({"mib": 12}))
            .await;
    }
    assert_eq!(runtime.resident_actors(), 2);
}

#[tokio::test]
async fn logs_are_tagged_and_bounded_and_a_panic_still_reaches_its_author() {
    let runtime = start("").await;
    runtime
        .probe("hazard", "a")
        .ok("print", json!({"text": "one\ntwo\u{1b}[2J", "times": 1}))
        .await;
    let lines = runtime.app("probe").logs(0).await.unwrap();
    let lines: Vec<_> = lines
        .iter()
        .map(|line| (&*line.name, line.stream, &*line.text))
        .collect();
    assert_eq!(
        lines,
        [
            ("a", "stdout", "one"),
            ("a", "stdout", "two\u{fffd}[2J"),
            ("a", "stderr", "no newline")
        ]
    );

    let flood = json!({"text": "flood".repeat(2000), "times": 1000, "then_panic": true});
    let error = runtime.probe("hazard", "b").err("print", flood).await;
    assert_error(&error, "trap", &["the last words", "src/hazards.rs:"]);
    assert_eq!(logged(&runtime, "flood"), 500);
    assert_eq!(logged(&runtime, "the rest is dropped"), 1);
    let lines = runtime.app("probe").logs(0).await.unwrap();
    assert!(lines.iter().all(|line| line.text.len() <= 4096));
}

#[tokio::test]
async fn guest_has_a_clock_and_random_numbers_but_no_environment_or_files() {
    let runtime = start("").await;
    let a = runtime
        .probe("hazard", "a")
        .ok("surroundings", json!({}))
        .await;
    let b = runtime
        .probe("hazard", "b")
        .ok("surroundings", json!({}))
        .await;
    assert_eq!(a["environment"], 0);
    assert_eq!(a["now"], json!(runtime.now().unix_ms()));
    assert_ne!(a["random"], b["random"]);
    let own_file = tempfile::NamedTempFile::new().unwrap();
    let error = runtime
        .probe("hazard", "a")
        .err("read", json!({"path": own_file.path()}))
        .await;
    assert_eq!(error.code(), "guest_error");
}

#[tokio::test]
async fn granted_folder_is_read_only_and_has_no_way_out() {
    let dir = tempfile::tempdir().unwrap();
    let granted = dir.path().join("granted");
    std::fs::create_dir(&granted).unwrap();
    std::fs::write(granted.join("note.txt"), "hello").unwrap();
    std::fs::write(dir.path().join("outside.txt"), "hidden").unwrap();
    std::os::unix::fs::symlink("../outside.txt", granted.join("link")).unwrap();
    let runtime = start_with(
        builder().folder("probe", "hazard", &granted),
        probe("[actors.hazard.limits]\ncpu = '1s'\nwall = '2s'"),
    )
    .await;
    let hazard = runtime.probe("hazard", "a");
    for (method, path) in [
        ("read", "/data/../outside.txt"),
        ("read", "/data/link"),
        ("write", "/data/note.txt"),
        ("write", "/data/new"),
    ] {
        assert_eq!(
            hazard.err(method, json!({"path": path})).await.code(),
            "guest_error",
            "{method} {path}"
        );
    }
    // Which table fills first, the host's or that of the guest's C library, depends on the guest's
    // build.
    let leaked = hazard.err("leak-handles", json!({})).await;
    assert!(
        ["resource table", "Out of memory"]
            .iter()
            .any(|table| leaked.message().contains(table)),
        "{leaked}"
    );
    assert_eq!(
        hazard.ok("read", json!({"path": "/data/note.txt"})).await,
        "hello"
    );
}

#[tokio::test]
async fn host_function_needs_a_grant_and_learns_its_caller() {
    let builder = builder()
        .function("greet", |caller, greeting: String| async move {
            Ok(format!("{greeting} {}", caller.name()))
        })
        .function("refuse", |_, (): ()| async {
            Err::<(), _>(Error::custom("no_way", "refused"))
        })
        .function("ungranted", |_, (): ()| async { Ok(()) });
    let runtime = start_with(
        builder,
        probe("[actors.hazard]\nfunctions = ['greet', 'refuse']"),
    )
    .await;
    let hazard = runtime.probe("hazard", "a");
    let call = |function, argument| json!({"function": function, "argument": argument});
    assert_eq!(
        hazard.ok("call-host", call("greet", json!("hello"))).await,
        "hello a"
    );
    let error = hazard.err("call-host", call("refuse", json!(null))).await;
    assert_error(&error, "no_way", &["refused"]);
    let error = hazard
        .err("call-host", call("ungranted", json!(null)))
        .await;
    assert_error(&error, "forbidden", &["functions = [\"ungranted\"]"]);
}

#[tokio::test]
async fn moving_the_alarm_without_end_counts_as_writing() {
    let runtime = start("[actors.hazard]\nlimits = { turn_writes = '64KiB' }").await;
    let error = runtime
        .probe("hazard", "a")
        .err("move-alarm-for-ever", json!({}))
        .await;
    assert_error(&error, "limit_exceeded", &["turn_writes"]);
}

#[tokio::test]
async fn nan_is_canonical() {
    let runtime = start("").await;
    let hazard = runtime.probe("hazard", "a");
    let bits = hazard.ok("divide", json!({"a": 0, "b": 0})).await;
    assert_eq!(bits, "7ff8000000000000");
}

#[tokio::test]
async fn app_whose_turns_all_hang_leaves_room_for_another() {
    let mock = Mock::start(|_| Reply::Hold).await;
    let runtime = start_with(
        builder().slots(4),
        probe(&format!("[actors.hazard]\negress = ['{}']", mock.url)),
    )
    .await;
    runtime
        .deploy(Bundle::read(built("examples/counter")).unwrap())
        .await
        .unwrap();
    for name in 0..8 {
        spawn_call(
            runtime.probe("hazard", &name.to_string()),
            "fetch",
            json!({"url": mock.url}),
        );
    }
    mock.wait_for(3).await;
    let answer = runtime
        .actor("counter", "counter", "a")
        .ok("increment", json!({}))
        .await;
    assert_eq!(answer, 1);
    assert_eq!(mock.requests().len(), 3);
}

#[tokio::test]
async fn guest_gets_only_so_many_open_requests_and_random_bytes() {
    let mock = Mock::echo().await;
    let runtime = start(&format!("[actors.hazard]\negress = ['{}']", mock.url)).await;
    let hazard = runtime.probe("hazard", "a");
    assert_eq!(
        hazard.ok("leak-requests", json!({"port": mock.port})).await,
        json!(16)
    );
    assert_eq!(mock.requests().len(), 16);
    assert_eq!(hazard.ok("draw", json!({"bytes": 1 << 20})).await, 1 << 20);
    let error = hazard.err("draw", json!({"bytes": 1_u64 << 40})).await;
    assert_error(&error, "trap", &[]);
}

#[tokio::test(flavor = "multi_thread")]
async fn following_the_log_prints_each_line_once() {
    let runtime = start("").await;
    let mut follower = Client::of(&runtime)
        .await
        .command(&["logs", "probe", "--follow"]);
    let mut follower = follower
        .stdout(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines =
        std::io::BufRead::lines(std::io::BufReader::new(follower.stdout.take().unwrap()));
    let mut printed = Vec::new();
    for text in ["first", "second"] {
        runtime
            .probe("hazard", "a")
            .ok("print", json!({"text": text, "times": 1}))
            .await;
        printed.extend(
            lines
                .by_ref()
                .take(2)
                .map(|line| line.unwrap().rsplit(": ").next().unwrap().to_owned()),
        );
    }
    follower.kill().unwrap();
    follower.wait().unwrap();
    assert_eq!(printed, ["first", "no newline", "second", "no newline"]);
}
