//! Power cuts, on the real files: the last commit is torn, and the last checkpoint is whole, cut
//! off or lost.

use std::collections::BTreeMap;
use std::path::PathBuf;

use fastrand::Rng;

use super::packed::tests::WRITES_LEFT;
use super::*;
use crate::store::Writes;
use crate::store::tests::block_on;

const CACHE_BYTES: u64 = 8 << 20;
const SECTOR_BYTES: usize = 512;

type Files = Vec<(PathBuf, Vec<u8>)>;

fn read_files(dirs: &[PathBuf]) -> Files {
    let paths = dirs
        .iter()
        .flat_map(|dir| dir.read_dir().unwrap())
        .map(|entry| entry.unwrap().path());
    // sled collects old blobs in the background.
    paths
        .filter_map(|path| Some((path.clone(), std::fs::read(path).ok()?)))
        .collect()
}

fn batch(random: &mut Rng) -> Batch {
    let write = |random: &mut Rng| {
        let length = [0, 40, 40, 700, 3000, 150_000][random.usize(..6)];
        let value = (random.u8(..4) > 0).then(|| vec![random.u8(..); length].into());
        (format!("key {}", random.u16(..300)).into(), value)
    };
    Batch {
        shard: Shard::of(b""),
        epoch: 1,
        writes: (0..random.usize(1..8)).map(|_| write(random)).collect(),
    }
}

fn apply(mut rows: BTreeMap<Bytes, Bytes>, group: &[Batch]) -> BTreeMap<Bytes, Bytes> {
    for (key, value) in group.iter().flat_map(|batch| batch.writes.clone()) {
        match value {
            Some(value) => rows.insert(key, value),
            None => rows.remove(&key),
        };
    }
    rows
}

/// Waits for the checkpoint that is under way. Says whether the next commit begins another.
fn is_about_to_switch(store: &SledStore) -> bool {
    let mut writer = store.writer.lock();
    let writer = writer.as_mut().unwrap();
    writer.checkpoint.take().map(join).transpose().unwrap();
    writer.log.active_bytes() >= SWITCH_BYTES
}

/// Puts back about that share of the sectors that have changed since `before`.
fn tear(before: Files, share: f64, random: &mut Rng) {
    for (path, old) in before {
        // It is written only after the record's sync.
        if path.ends_with(log::ACKNOWLEDGED) {
            std::fs::write(path, old).unwrap();
            continue;
        }
        let mut bytes = std::fs::read(&path).unwrap();
        let old = old.chunks(SECTOR_BYTES).chain(std::iter::repeat(&[][..]));
        for (sector, old) in bytes.chunks_mut(SECTOR_BYTES).zip(old) {
            if sector != old && random.f64() < share {
                let kept = old.len().min(sector.len());
                sector.fill(0);
                sector[..kept].copy_from_slice(&old[..kept]);
            }
        }
        std::fs::write(path, bytes).unwrap();
    }
}

/// Takes sled back to before a checkpoint, and lets only some of that checkpoint's writes happen.
/// Each of its values' files is kept, cut short or removed.
fn cut_checkpoint(store: &Path, before: Files, frozen: &Writes, random: &mut Rng) {
    let dir = store.join("sled");
    std::fs::remove_dir_all(&dir).unwrap();
    std::fs::create_dir_all(dir.join("blobs")).unwrap();
    for (path, bytes) in before {
        std::fs::write(path, bytes).unwrap();
    }
    let database = Database::open(store, CACHE_BYTES).unwrap();
    WRITES_LEFT.set(random.usize(..2 * frozen.len() + 1));
    drop(database.rows.write(frozen));
    WRITES_LEFT.set(usize::MAX);
    for path in frozen
        .keys()
        .map(|key| database.rows.large.file_of(key))
        .filter(|path| path.exists())
    {
        match random.u8(..3) {
            0 => std::fs::remove_file(path).unwrap(),
            1 => File::options()
                .write(true)
                .open(path)
                .unwrap()
                .set_len(random.u64(..8192))
                .unwrap(),
            _ => {}
        }
    }
}

fn simulate(seed: u64) {
    let data = tempfile::tempdir().unwrap();
    let mut random = Rng::with_seed(seed);
    let logs = [data.path().join("store")];
    let sled = ["store/sled", "store/sled/blobs"].map(|dir| data.path().join(dir));
    // The rows that may be found after the power cut: without the last commit, and with it.
    let mut allowed = [BTreeMap::new(), BTreeMap::new()];
    for cuts_left in (0..4).rev() {
        let store = SledStore::open(data.path(), CACHE_BYTES).unwrap();
        let rows: BTreeMap<_, _> = block_on(store.scan(Scan::all()))
            .unwrap()
            .into_iter()
            .collect();
        assert!(
            allowed.contains(&rows),
            "an acknowledged commit is lost, or the last is there in part"
        );
        let database = store.layers.read().unwrap().database.clone();
        database
            .unwrap()
            .rows
            .large
            .assert_holds_only(rows.values());
        if cuts_left == 0 {
            return;
        }
        allowed[1] = rows;
        let mut checkpoint = None;
        let mut before_last = Files::new();
        for commits_left in (0..random.usize(1..80)).rev() {
            if is_about_to_switch(&store) {
                checkpoint = Some((
                    read_files(&sled),
                    store.layers.read().unwrap().active.clone(),
                ));
            }
            if commits_left == 0 {
                before_last = read_files(&logs);
            }
            let group: Vec<_> = (0..random.usize(1..4))
                .map(|_| batch(&mut random))
                .collect();
            store.commit(&Vec::from_iter(&group)).unwrap();
            allowed = [allowed[1].clone(), apply(allowed[1].clone(), &group)];
        }
        is_about_to_switch(&store);
        drop(store);
        // Opening waits until sled's threads have released its files.
        drop(Database::open(&logs[0], CACHE_BYTES).unwrap());
        match random.u8(..4) {
            0 => allowed[0] = allowed[1].clone(),
            kind => tear(
                before_last,
                [0.02, 0.5, 1.0][usize::from(kind) - 1],
                &mut random,
            ),
        }
        if let Some((before, frozen)) = checkpoint
            && random.u8(..4) > 0
        {
            cut_checkpoint(&logs[0], before, &frozen, &mut random);
        }
    }
}

#[test]
fn power_cut_loses_no_acknowledged_commit_and_leaves_the_last_whole_or_absent() {
    crate::base::seeds::for_each(10, simulate);
}
