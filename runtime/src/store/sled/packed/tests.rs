//! Blocks against a plain map: with writes cut off at any point, and with readers alongside.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};

use fastrand::Rng;

use super::block::MAX_STORED_BYTES;
use super::large::MAX_PIECED_BYTES;
use super::*;
use crate::store::Scan;

/// Room for a few blocks, so that the tests meet hits, misses and evictions.
const CACHE_BYTES: usize = 16 << 10;

thread_local! {
    /// How many more writes sled gets before a crash.
    pub static WRITES_LEFT: Cell<usize> = const { Cell::new(usize::MAX) };
}

pub fn count_write() -> Result<()> {
    let left = WRITES_LEFT
        .get()
        .checked_sub(1)
        .ok_or_else(crate::Error::stopping)?;
    WRITES_LEFT.set(left);
    Ok(())
}

/// Opens the same rows at each call.
fn opener() -> impl Fn() -> Packed {
    let dir = tempfile::tempdir().unwrap();
    let engine = Engine::open(&dir.path().join("sled"), 1 << 30).unwrap();
    move || Packed::open(&engine, dir.path().join("values"), CACHE_BYTES).unwrap()
}

/// Of few letters, so that keys are prefixes and successors of each other.
fn key(random: &mut Rng) -> Bytes {
    (0..random.usize(..5))
        .map(|_| [0, 1, b'a', 255][random.usize(..4)])
        .collect()
}

fn writes(random: &mut Rng, deletes: f64) -> Writes {
    let write = |random: &mut Rng| {
        let lengths = match random.u8(..5) {
            0 => [
                MAX_INLINE_BYTES + 1,
                2 * MAX_STORED_BYTES - 4,
                MAX_PIECED_BYTES,
                MAX_PIECED_BYTES + 1,
            ],
            _ => [0, 30, 300, MAX_INLINE_BYTES],
        };
        let length = lengths[random.usize(..4)];
        let mut value = vec![random.u8(..); length];
        // Half of the values cannot be compressed.
        if random.bool() {
            random.fill(&mut value);
        }
        (key(random), (random.f64() >= deletes).then(|| value.into()))
    };
    (0..random.usize(..80)).map(|_| write(random)).collect()
}

fn scan(random: &mut Rng) -> Scan {
    let scan = Scan::all()
        .starting_at(&key(random))
        .reversed(random.bool());
    let scan = if random.bool() {
        scan.before(&key(random))
    } else {
        scan
    };
    scan.limit(random.usize(..60))
        .max_bytes(random.usize(..20_000))
}

#[test]
fn rows_are_whole_and_nothing_is_left_over_wherever_a_write_was_cut_off() {
    let open = opener();
    let mut model = BTreeMap::<Bytes, Bytes>::new();
    let mut random = Rng::with_seed(1);
    let mut packed = open();
    let mut crashes = 0;
    for round in 0..400 {
        let deletes = if round / 25 % 2 == 0 { 0.2 } else { 0.95 };
        let mut written = writes(&mut random, deletes);
        WRITES_LEFT.set(random.usize(..80));
        let is_cut = packed.write(&written).is_err();
        WRITES_LEFT.set(usize::MAX);
        if is_cut {
            // A backup must still be possible, as on a full disk.
            packed.scan(&Scan::all()).unwrap();
            // The log has gone on meanwhile.
            written.extend(writes(&mut random, deletes));
            // Recovery is cut off too.
            for writes_left in [random.usize(..200), random.usize(..200), usize::MAX] {
                packed = open();
                WRITES_LEFT.set(writes_left);
                let recovered = packed
                    .undo_partial_write(&written)
                    .and_then(|()| packed.write(&written));
                assert!(recovered.is_ok() || WRITES_LEFT.get() == 0, "{recovered:?}");
            }
            crashes += 1;
        }
        for (key, value) in written {
            match value {
                Some(value) => model.insert(key, value),
                None => model.remove(&key),
            };
        }
        for _ in 0..10 {
            let scan = scan(&mut random);
            let key = key(&mut random);
            let mut expected = Vec::new();
            let mut bytes = 0;
            for (key, value) in scan.walk(model.range::<[u8], _>(scan.bounds())) {
                if expected.len() < scan.limit && bytes < scan.max_bytes {
                    bytes += value.len();
                    expected.push((key.clone(), value.clone()));
                }
            }
            assert_eq!(
                packed.scan(&scan).unwrap(),
                expected,
                "round {round}: {scan:?}"
            );
            assert_eq!(
                packed.get(&key).unwrap().as_ref(),
                model.get(&key),
                "round {round}"
            );
            assert_eq!(
                packed.contains(&key),
                Ok(model.contains_key(&key)),
                "round {round}"
            );
        }
        let mut stored = 0;
        for entry in packed.blocks.iter() {
            let (last, value) = entry.unwrap();
            let stored_bytes = value.len();
            let block = Block::decode(Bytes::from_owner(last), Bytes::from_owner(value)).unwrap();
            let rows = block.unpack().unwrap().rows().count();
            // Taking over an empty block's range can lengthen the key that a block begins with.
            assert!(stored_bytes <= MAX_STORED_BYTES + 16, "round {round}");
            if let Some(cached) = packed.cache.find(&block.last) {
                assert_eq!((&cached.after, &cached.body), (&block.after, &block.body));
            }
            stored += rows;
        }
        assert!(packed.cache.bytes() <= CACHE_BYTES);
        assert_eq!(stored, model.len(), "round {round}");
        packed.large.assert_holds_only(model.values());
    }
    assert!((100..400).contains(&crashes), "{crashes} crashes");
    packed
        .write(&model.into_keys().map(|key| (key, None)).collect())
        .unwrap();
    assert_eq!(packed.blocks.len(), 1);
}

#[test]
fn reader_finds_each_row_that_stays_while_blocks_split_and_merge_around_it() {
    let open = opener();
    let mut random = Rng::with_seed(2);
    let is_over = AtomicBool::new(false);
    let packed = open();
    let staying: Vec<Bytes> = (0..30)
        .map(|_| [&key(&mut random)[..], b"stays"].concat().into())
        .collect();
    let staying: Writes = staying
        .into_iter()
        .map(|key| (key.clone(), Some(key)))
        .collect();
    packed.write(&staying).unwrap();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            for reverse in [true, false]
                .into_iter()
                .cycle()
                .take_while(|_| !is_over.load(Ordering::SeqCst))
            {
                let scan = Scan::all().reversed(reverse);
                let found = packed.scan(&scan).unwrap();
                let found = found
                    .iter()
                    .map(|(key, _)| key)
                    .filter(|key| key.ends_with(b"stays"));
                assert!(found.eq(scan.walk(staying.keys())));
                for (key, value) in &staying {
                    assert_eq!(&packed.get(key).unwrap(), value);
                }
            }
        });
        let rounds =
            (0..300).map(|round| writes(&mut random, if round / 10 % 2 == 0 { 0.1 } else { 1.0 }));
        let written = rounds
            .into_iter()
            .try_for_each(|writes| packed.write(&writes));
        is_over.store(true, Ordering::SeqCst);
        written.unwrap();
    });
}

#[test]
fn reader_sees_a_large_value_whole_while_it_changes_its_length_and_its_home() {
    let open = opener();
    let mut random = Rng::with_seed(3);
    let is_over = AtomicBool::new(false);
    let packed = open();
    let lengths = [
        1,
        MAX_INLINE_BYTES + 1,
        5000,
        MAX_PIECED_BYTES,
        MAX_PIECED_BYTES + 1,
        100_000,
    ];
    let values: Vec<Bytes> = lengths
        .map(|length| {
            std::iter::repeat_with(|| random.u8(..))
                .take(length)
                .collect()
        })
        .into();
    let mut write = || packed.write(&[("key".into(), random.choice(&values).cloned())].into());
    write().unwrap();
    std::thread::scope(|threads| {
        threads.spawn(|| {
            while !is_over.load(Ordering::SeqCst) {
                assert!(values.contains(&packed.get(b"key").unwrap().unwrap()));
            }
        });
        let written = (0..500).try_for_each(|_| write());
        is_over.store(true, Ordering::SeqCst);
        written.unwrap();
    });
}

#[test]
fn large_value_whose_file_is_changed_or_gone_is_reported_as_damage() {
    let open = opener();
    let packed = open();
    packed
        .write(&[("key".into(), Some(vec![1; 100_000].into()))].into())
        .unwrap();
    let path = packed.large.file_of(b"key");
    let kind = || packed.get(b"key").err().map(|error| error.kind());
    for length in [50_000, 2] {
        std::fs::File::options()
            .write(true)
            .open(&path)
            .unwrap()
            .set_len(length)
            .unwrap();
        assert_eq!(kind(), Some(crate::ErrorKind::StoreDamaged));
    }
    std::fs::remove_file(path).unwrap();
    assert_eq!(kind(), Some(crate::ErrorKind::StoreDamaged));
}

#[test]
fn writes_that_change_nothing_rewrite_no_block() {
    let open = opener();
    let packed = open();
    let mut writes = Writes::from([("key".into(), Some("value".into()))]);
    packed.write(&writes).unwrap();
    writes.insert("absent".into(), None);
    WRITES_LEFT.set(0);
    assert_eq!(packed.write(&writes), Ok(()));
}
