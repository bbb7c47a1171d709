//! The data folder: who can read it, how it is written, and its size.

use std::fs::Permissions;
use std::os::unix::fs::PermissionsExt;

use rustix::fs::OFlags;

use super::*;

#[tokio::test]
async fn store_backups_and_exports_are_their_owners_alone_in_a_folder_that_all_can_read() {
    let folder = TestFolder::new();
    let set_mode = |name: &str, mode| {
        std::fs::set_permissions(folder.path(name), Permissions::from_mode(mode)).unwrap()
    };
    let assert_private = |names: &[&str]| {
        for name in names {
            assert_eq!(
                folder.path(name).metadata().unwrap().permissions().mode() & 0o077,
                0,
                "{name}"
            );
        }
    };
    let store = [
        "data/store",
        "data/store/commit-0.log",
        "data/store/commit-1.log",
        "data/lock",
    ];
    std::fs::create_dir(folder.path("data")).unwrap();
    set_mode("data", 0o755);
    let server = folder.start_with_probe();
    server
        .ok("POST", "probe/actors/counter/a/call/increment", Value::Null)
        .await;
    for name in ["backup", "export"] {
        std::fs::write(folder.path(name), "an older file").unwrap();
        set_mode(name, 0o644);
    }
    server.cli(&["backup", &folder.text("backup")]).unwrap();
    server
        .cli(&[
            "actors",
            "export",
            "probe/counter/a",
            &folder.text("export"),
        ])
        .unwrap();
    assert_private(&store);
    assert_private(&["backup", "export", "data/master-key"]);

    drop(server);
    for name in store {
        set_mode(name, 0o755);
    }
    drop(folder.start());
    assert_private(&store);
}

#[test]
fn sled_writes_through_a_synchronous_descriptor() {
    let folder = TestFolder::new();
    let server = folder.start();
    let process = PathBuf::from(format!("/proc/{}", server.pid().as_raw_nonzero()));
    let file = folder.path("data/store/sled/db").canonicalize().unwrap();
    let descriptors = process.join("fd").read_dir().unwrap().map(Result::unwrap);
    let of_file =
        descriptors.filter(|entry| entry.path().read_link().is_ok_and(|target| target == file));
    let flags = of_file.map(|entry| {
        let info = std::fs::read_to_string(process.join("fdinfo").join(entry.file_name())).unwrap();
        let octal = info
            .split("flags:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap();
        OFlags::from_bits_retain(u32::from_str_radix(octal, 8).unwrap())
    });
    assert_eq!(
        flags
            .map(|flags| flags.contains(OFlags::DSYNC))
            .collect::<Vec<_>>(),
        [true]
    );
}

#[tokio::test]
async fn compacting_never_grows_the_folder_and_what_a_killed_one_left_goes_at_the_next_start() {
    const LIVE_BYTES: u64 = 24_000_000;
    let folder = TestFolder::new();
    let server = folder.start_with_probe();
    // The values are random, so that the store cannot compress them.
    let mut random = fastrand::Rng::with_seed(1);
    for first in (0..LIVE_BYTES / 1000).step_by(500) {
        let mut entries = serde_json::Map::new();
        for key in first..first + 500 {
            let value: String = (0..998).map(|_| random.alphanumeric()).collect();
            entries.insert(key.to_string(), value.into());
        }
        server
            .ok(
                "POST",
                "probe/actors/store/a/call/put",
                json!({"entries": entries}),
            )
            .await;
    }
    stop(server).await;
    let size = |name| {
        files_under(&folder.path(name))
            .iter()
            .map(|file| file.metadata().unwrap().len())
            .sum::<u64>()
    };
    for _ in 0..2 {
        let before = size("data");
        folder.run("compact").unwrap();
        assert!(
            size("data") <= before,
            "{before} bytes became {}",
            size("data")
        );
        assert!(!folder.path("data/compacting").exists());
    }
    assert!(
        size("data/store/sled") < 2 * LIVE_BYTES,
        "{} bytes",
        size("data/store/sled")
    );

    let mut compaction = torpor(&["compact", "--data", &folder.text("data")])
        .spawn()
        .unwrap();
    eventually("it is copying", async || {
        folder.path("data/compacting/sled/db").exists()
    })
    .await;
    compaction.kill().unwrap();
    compaction.wait().unwrap();
    let server = folder.start();
    assert!(!folder.path("data/compacting").exists());
    let last = json!({"range": {"reverse": true, "limit": 1}});
    assert_eq!(
        server
            .ok("POST", "probe/actors/store/a/call/list", last)
            .await,
        json!(["9999"])
    );
}
