//! The real binary under SIGKILL, SIGTERM and a full disk.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn kill_9_under_load_loses_no_acknowledged_turn_and_tears_none() {
    const CLIENTS: usize = 16;
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let data = dir.path().join("data");
    let acknowledged: [AtomicU64; 4] = Default::default();
    let total = || {
        acknowledged
            .iter()
            .map(|count| count.load(Ordering::SeqCst))
            .sum::<u64>()
    };
    let mut rng = fastrand::Rng::with_seed(1);
    let mut server = Server::start(&data, &["--app", &app]);
    std::fs::remove_dir_all(app).unwrap();
    for round in 0..12 {
        let client = server.client.clone();
        let target = total() + rng.u64(50..600);
        // The large values make checkpoints frequent, so that kills land inside them too.
        let load = (0..CLIENTS).map(async |n| {
            let path = format!("probe/actors/store/{}/call/step", n % 4);
            let padding = [0, 0, 20_000, 300_000][n % 4];
            while let Ok((status, count)) =
                client.try_post(&path, json!({"padding": padding})).await
            {
                assert_eq!(status, 200, "{count}");
                acknowledged[n % 4].fetch_max(count.as_u64().unwrap(), Ordering::SeqCst);
            }
        });
        let killer = async {
            eventually("the load is under way", async || total() >= target).await;
            drop(server);
        };
        tokio::join!(futures_util::future::join_all(load), killer);

        server = Server::start(&data, &[]);
        for (n, acknowledged) in acknowledged.iter().enumerate() {
            let (_, steps) = server
                .post(&format!("probe/actors/store/{n}/call/steps"), "")
                .await;
            let stored = steps[0].as_u64().unwrap();
            let before = acknowledged.load(Ordering::SeqCst);
            assert_eq!(
                steps,
                json!([stored, stored, stored]),
                "torn in round {round}"
            );
            assert!(
                (before..=before + CLIENTS as u64 / 4).contains(&stored),
                "round {round}: {before} became {stored}"
            );
            acknowledged.store(stored, Ordering::SeqCst);
        }
    }
}

#[tokio::test]
async fn second_process_on_the_folder_is_refused_and_the_first_goes_on() {
    let data = tempfile::tempdir().unwrap();
    let app = built("examples/counter");
    let server = Server::start(data.path(), &["--app", app.to_str().unwrap()]);
    let second = Server::command(data.path(), &[]).output().unwrap();
    let stderr = String::from_utf8_lossy(&second.stderr);
    assert!(!second.status.success(), "{stderr}");
    assert!(stderr.contains("store_locked"), "{stderr}");
    assert!(stderr.contains("another Torpor"), "{stderr}");
    assert_eq!(
        server
            .post("counter/actors/counter/a/call/increment", "")
            .await,
        (200, json!(1))
    );
}

#[tokio::test]
async fn full_disk_is_reported_and_no_acknowledgement_is_false() {
    let dir = tempfile::tempdir().unwrap();
    let app = probe_dir(dir.path(), "");
    let data = dir.path().join("data");
    // A limit on the size of files makes writes fail as they do on a full disk, and needs no mount.
    let plain = Server::command(&data, &["--app", &app]);
    let mut limited = std::process::Command::new("bash");
    limited
        .args(["-c", "trap '' XFSZ; ulimit -f 6144; exec \"$@\"", "-"])
        .arg(plain.get_program())
        .args(plain.get_args());
    let server = Server::spawn(
        limited.envs(
            plain
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        ),
    );

    let step = async |server: &Server, n| {
        server
            .post(
                &format!("probe/actors/store/{n}/call/step"),
                json!({"padding": 15_000}),
            )
            .await
    };
    let mut acknowledged = 0;
    let (status, problem) = loop {
        match step(&server, acknowledged).await {
            (200, _) if acknowledged < 2000 => acknowledged += 1,
            refusal => break refusal,
        }
    };
    assert_eq!(status, 507, "{problem}");
    assert_eq!(problem["code"], "store_full", "{problem}");
    assert_eq!(step(&server, 0).await.0, 507);
    // After a failed write, sled may fail reads too.
    let read = server.post("probe/actors/store/0/call/steps", "").await;
    assert!(read == (200, json!([1, 1, 1])) || read.0 == 507, "{read:?}");
    drop(server);

    let server = Server::start(&data, &[]);
    for n in 0..acknowledged {
        assert_eq!(step(&server, n).await, (200, json!(2)), "actor {n}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_finishes_the_calls_that_can_and_cuts_off_the_rest() {
    let dir = tempfile::tempdir().unwrap();
    let mock = Mock::start(|_| Reply::Hold).await;
    let app = probe_dir(
        dir.path(),
        &format!("[actors.peer]\negress = ['{}']", mock.url),
    );
    let mut server = Server::start(&dir.path().join("data"), &["--app", &app]);
    let client = server.client.clone();
    let stop = async {
        mock.wait_for(1).await;
        eventually("the guest spins", async || {
            client.get("probe/logs").await.1["items"][0]["text"] == "spinning"
        })
        .await;
        server.terminate();
        eventually("the server stops accepting", async || {
            client.try_post("probe/rollback", "").await.is_err()
        })
        .await;
        mock.release();
    };
    let slow = client.post(
        "probe/actors/peer/a/call/relay",
        json!({"path": ["b"], "pause": mock.url}),
    );
    let (slow, endless, ()) = tokio::join!(
        slow,
        client.post("probe/actors/hazard/a/call/spin", ""),
        stop
    );
    assert_eq!((slow, endless.0), ((200, json!(["a", "b"])), 503));
    assert!(server.exit_status().await.success());
}
