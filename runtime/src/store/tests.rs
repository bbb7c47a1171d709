//! Tests of the embedded store alone: damage, formats, disk use and blocking reads.

use std::os::unix::fs::FileExt;
use std::path::Path;

use bytes::Bytes;

use super::*;
use crate::ErrorKind;

fn open(dir: &Path) -> Result<SledStore> {
    SledStore::open(dir, 8 << 20)
}

fn put(store: &dyn Store, key: &str, value: Vec<u8>) {
    let writes = Writes::from([(Bytes::from(key.to_owned()), Some(value.into()))]);
    store
        .commit(&[&Batch {
            shard: Shard(0),
            epoch: 1,
            writes,
        }])
        .unwrap();
}

/// Waits for a read, which may need one of the store's read threads.
pub fn block_on<T>(read: impl Future<Output = T>) -> T {
    let tokio = tokio::runtime::Builder::new_current_thread().build();
    tokio.unwrap().block_on(read)
}

fn get(store: &dyn Store, key: &[u8]) -> Option<Bytes> {
    block_on(store.get(key)).unwrap()
}

/// Overwrites the first occurrence of `needle` in a file.
fn garble(path: &Path, needle: &[u8]) {
    let at = std::fs::read(path)
        .unwrap()
        .windows(needle.len())
        .position(|window| window == needle)
        .unwrap();
    std::fs::File::options()
        .write(true)
        .open(path)
        .unwrap()
        .write_all_at(b"????", at as u64)
        .unwrap();
}

fn folder_bytes(dir: &Path) -> u64 {
    let size = |path: &Path| {
        if path.is_dir() {
            folder_bytes(path)
        } else {
            path.metadata().map_or(0, |m| m.len())
        }
    };
    dir.read_dir()
        .unwrap()
        .map(|entry| size(&entry.unwrap().path()))
        .sum()
}

#[test]
fn torn_last_commit_is_absent_and_the_others_are_whole() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    put(&store, "a", b"first value".into());
    let acknowledged = std::fs::read(dir.path().join("store/acknowledged")).unwrap();
    put(&store, "b", b"second value".into());
    drop(store);
    // As after a crash during the write: the commit was never acknowledged.
    std::fs::write(dir.path().join("store/acknowledged"), acknowledged).unwrap();
    garble(&dir.path().join("store/commit-0.log"), b"second value");
    let store = open(dir.path()).unwrap();
    assert_eq!(
        (get(&store, b"a").unwrap(), get(&store, b"b")),
        ("first value".into(), None)
    );
}

#[test]
fn after_a_clean_stop_damage_to_the_end_of_the_log_loses_nothing() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    put(&store, "a", b"last value".into());
    store.close().unwrap();
    garble(&dir.path().join("store/commit-0.log"), b"last value");
    assert_eq!(get(&open(dir.path()).unwrap(), b"a").unwrap(), "last value");
}

#[test]
fn damage_is_reported_rather_than_served() {
    let damages: [fn(&Path); 5] = [
        |store| garble(&store.join("commit-0.log"), b"early value"),
        |store| garble(&store.join("commit-1.log"), b"torporlg"),
        |store| std::fs::remove_file(store.join("commit-0.log")).unwrap(),
        |store| std::fs::remove_dir_all(store.join("sled")).unwrap(),
        |store| std::fs::write(store.join("sled/db"), vec![7; 100_000]).unwrap(),
    ];
    for (index, damage) in damages.into_iter().enumerate() {
        let dir = tempfile::tempdir().unwrap();
        let store = open(dir.path()).unwrap();
        put(&store, "old", b"now only in sled".into());
        store.close().unwrap();
        let store = open(dir.path()).unwrap();
        put(&store, "a", b"early value".into());
        put(&store, "b", b"late value".into());
        drop(store);
        damage(&dir.path().join("store"));
        assert_eq!(
            open(dir.path()).err().map(|error| error.kind()),
            Some(ErrorKind::StoreDamaged),
            "damage {index}"
        );
    }
}

#[test]
fn bit_that_is_flipped_in_sleds_file_never_gives_a_row_an_earlier_value() {
    let keys = || (0..1000).map(|number| Bytes::from(format!("key {number}")));
    let mut random = fastrand::Rng::with_seed(1);
    // Random, so that compression leaves the values as they are, and they can be found in the file.
    let value = |key: &[u8], round: u8| -> Bytes {
        let mut random =
            fastrand::Rng::with_seed(u64::from(crc32fast::hash(key)) + u64::from(round));
        let noise = std::iter::repeat_with(|| random.u8(..)).take(892);
        [b'v', b'a', b'l', b'u', b'e', b' ', round, b':']
            .into_iter()
            .chain(noise)
            .collect()
    };
    let mut recoveries = 0;
    for _ in 0..8 {
        let dir = tempfile::tempdir().unwrap();
        for round in 0..2_u8 {
            let store = open(dir.path()).unwrap();
            let writes = keys()
                .map(|key| (key.clone(), Some(value(&key, round))))
                .collect();
            store
                .commit(&[&Batch {
                    shard: Shard(0),
                    epoch: 1,
                    writes,
                }])
                .unwrap();
            store.close().unwrap();
        }
        let path = dir.path().join("store/sled/db");
        let mut bytes = std::fs::read(&path).unwrap();
        let latest: Vec<usize> = (0..bytes.len())
            .filter(|at| bytes[*at..].starts_with(b"value \x01:"))
            .collect();
        bytes[latest[random.usize(..latest.len())]] ^= 2;
        std::fs::write(path, bytes).unwrap();

        let error = match open(dir.path()) {
            Err(error) => error,
            // The bit was in garbage.
            Ok(store) => {
                assert!(keys().all(|key| get(&store, &key).unwrap() == value(&key, 1)));
                continue;
            }
        };
        assert!(
            error.kind() == ErrorKind::StoreDamaged
                && error.message().contains("sled/db is garbled"),
            "{error}"
        );
        // sled may be unable to go on, and then says so.
        if let Ok(recovery) = SledStore::salvage(dir.path(), 8 << 20) {
            assert!(recovery.is_database_garbled);
            recoveries += 1;
        }
    }
    assert!(recoveries > 0);
}

#[test]
fn snapshot_that_sled_left_unfinished_is_no_damage() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    put(&store, "a", b"value".into());
    store.close().unwrap();
    std::fs::write(
        dir.path()
            .join("store/sled/snap.00000000FFFFFFFF.generating"),
        "cut",
    )
    .unwrap();
    assert_eq!(get(&open(dir.path()).unwrap(), b"a").unwrap(), "value");
}

#[test]
fn newer_format_is_refused_by_name() {
    let dir = tempfile::tempdir().unwrap();
    open(dir.path()).unwrap().close().unwrap();
    let path = dir.path().join("store/commit-0.log");
    let mut bytes = std::fs::read(&path).unwrap();
    bytes[11] = 99;
    let crc = crc32fast::hash(&bytes[..20]);
    bytes[20..24].copy_from_slice(&crc.to_be_bytes());
    std::fs::write(path, bytes).unwrap();
    let error = open(dir.path()).err().unwrap();
    assert!(
        error.kind() == ErrorKind::StoreTooNew && error.message().contains("format 99"),
        "{error}"
    );
}

#[test]
fn disk_use_levels_off_when_a_large_value_is_overwritten() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    let mut most = 0;
    for round in 0..500_u32 {
        put(&store, "large", vec![round as u8; 1 << 20]);
        most = most.max(folder_bytes(dir.path()));
    }
    store
        .commit(&[&Batch {
            shard: Shard(0),
            epoch: 1,
            writes: Writes::from([("large".into(), None)]),
        }])
        .unwrap();
    store.close().unwrap();
    assert_eq!(get(&open(dir.path()).unwrap(), b"large"), None);
    // Both log files can reach the size at which commits stall.
    assert!(
        most < 100 << 20,
        "500 MiB of writes took up to {most} bytes"
    );
}

#[tokio::test]
async fn read_leaves_its_thread_only_for_an_uncached_block_or_a_large_value() {
    let dir = tempfile::tempdir().unwrap();
    let store = open(dir.path()).unwrap();
    put(&store, "small", b"value".into());
    put(&store, "large", vec![7; 5000]);
    store.close().unwrap();
    let store = open(dir.path()).unwrap();
    // The value, and how many reads left this thread for it.
    let read = async |key: &[u8]| {
        let value = store.get(key).await.unwrap();
        (value, super::sled::READS_HANDED_OFF.take())
    };

    assert_eq!(read(b"absent").await, (None, 1));
    assert_eq!(read(b"also absent").await, (None, 0));
    assert_eq!(read(b"small").await, (Some("value".into()), 0));
    assert_eq!(read(b"large").await, (Some(vec![7; 5000].into()), 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn store_closes_and_opens_again_while_reads_are_on_their_way_to_the_disk() {
    let dir = tempfile::tempdir().unwrap();
    let value = vec![7; 100_000];
    let store = open(dir.path()).unwrap();
    put(&store, "large", value.clone());
    store.close().unwrap();
    for _ in 0..5 {
        let store = std::sync::Arc::new(open(dir.path()).unwrap());
        let mut reads = tokio::task::JoinSet::new();
        for _ in 0..64 {
            let store = store.clone();
            reads.spawn(async move { store.get(b"large").await });
        }
        let first = reads.join_next().await.unwrap().unwrap();
        assert_eq!(first.unwrap().unwrap(), value);
        store.close().unwrap();
        open(dir.path()).unwrap().close().unwrap();
        for read in reads.join_all().await {
            match read {
                Ok(found) => assert_eq!(found.unwrap(), value),
                Err(error) => assert_eq!(error, crate::Error::stopping()),
            }
        }
    }
}
