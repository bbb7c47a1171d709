//! Random writes, bookmarks, restores and copies, compared with the states that were recorded.

use super::*;

const SEEDS: u64 = 4;
const STEPS: usize = 200;

/// One actor, and what it was.
struct Subject {
    class: &'static str,
    bookmarks: Vec<(String, State)>,
    /// Times after which nothing was written for a minute.
    times: Vec<(Timestamp, State)>,
}

fn random_keys(random: &mut fastrand::Rng) -> Vec<String> {
    let count = random.usize(1..6);
    (0..count).map(|_| random.u8(0..20).to_string()).collect()
}

async fn write_randomly(actor: &Actor, class: &str, random: &mut fastrand::Rng) {
    let number = random.u32(..);
    match (class, random.u8(0..12)) {
        ("bell", 0..=2) => drop(actor.ok("disarm", json!({})).await),
        ("bell", _) => {
            let ms = 30 * DAY.as_millis() as u64 + u64::from(number);
            actor.ok("arm", json!({"ms": ms, "repeats": number})).await;
        }
        (_, 0..=3) => {
            let keys = random_keys(random).into_iter();
            let entries: BTreeMap<_, _> = keys.map(|key| (key, number)).collect();
            actor.ok("put", json!({"entries": entries})).await;
        }
        (_, 4..=5) => {
            let keys = random_keys(random);
            actor.ok("delete", json!({"keys": keys})).await;
        }
        (_, 6) => {
            let key = random.u8(0..20).to_string();
            actor.ok("start-over", json!({"key": key})).await;
        }
        // This is more keys than a cell remembers having saved.
        (_, 7) => fill(actor, random.usize(1..400), random.usize(0..20)).await,
        (_, 8) => drop(actor.err("spoil", json!({"how": "error"})).await),
        (_, 9) => write_sql(actor, "DROP TABLE IF EXISTS t").await,
        _ => {
            let id = number % 8;
            let length = number % 5000;
            let query = format!(
                "CREATE TABLE IF NOT EXISTS t (id INTEGER PRIMARY KEY, text);
                 REPLACE INTO t VALUES ({id}, printf('%.*c', {length}, 'x'))"
            );
            write_sql(actor, &query).await;
        }
    }
}

impl Subject {
    fn random_point(&self, random: &mut fastrand::Rng) -> Option<(RestorePoint, State)> {
        if random.bool() {
            let (id, state) = random.choice(&self.bookmarks)?.clone();
            Some((RestorePoint::Bookmark(id), state))
        } else {
            let (at, state) = random.choice(&self.times)?.clone();
            Some((RestorePoint::At(at), state))
        }
    }

    async fn step(&mut self, runtime: &mut TestRuntime, random: &mut fastrand::Rng, place: &str) {
        let actor = runtime.probe(self.class, "a");
        match random.u8(0..24) {
            0..=11 => write_randomly(&actor, self.class, random).await,
            12..=13 => {
                let id = actor.bookmark().await.unwrap().id;
                self.bookmarks.push((id, state(&actor).await));
            }
            14..=15 => {
                runtime.jump(MINUTE);
                self.times.push((runtime.now(), state(&actor).await));
                runtime.jump(SECOND);
            }
            16 => runtime.advance(random.u32(1..90) * SECOND).await,
            17 if random.u8(0..4) == 0 => runtime.restart().await.unwrap(),
            17..=18 => runtime.evict(),
            19 => {
                if let Some((point, then)) = self.random_point(random) {
                    let copy = actor.copy_to(place, Some(point)).await.unwrap();
                    assert_eq!(state(&copy).await, then, "the copy at {place}");
                    copy.delete().await.unwrap();
                }
            }
            _ => {
                if let Some((point, then)) = self.random_point(random) {
                    let before = state(&actor).await;
                    let restored = actor.restore(point).await.unwrap();
                    assert_eq!(state(&actor).await, then, "the restore at {place}");
                    self.bookmarks.push((restored.bookmark, before));
                }
            }
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn restore_or_copy_equals_the_state_that_was_recorded_at_that_point() {
    for seed in 0..SEEDS {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut runtime = start("").await;
        let app_before = runtime.app("probe").disk_usage().await.unwrap();
        put(&runtime.probe("store", "a"), "0", 0).await;
        runtime.probe("bell", "a").ok("mend", json!({})).await;
        let mut subjects = ["store", "bell"].map(|class| Subject {
            class,
            bookmarks: Vec::new(),
            times: Vec::new(),
        });
        for step in 0..STEPS {
            let subject = &mut subjects[usize::from(step % 4 == 0)];
            let place = format!("seed {seed}, step {step}");
            subject.step(&mut runtime, &mut random, &place).await;
        }

        // The sizes that were kept up turn by turn are those of a fresh import, and they add up.
        let mut stored_bytes = app_before.stored_bytes;
        for Subject { class, .. } in subjects {
            let actor = runtime.probe(class, "a");
            let disk = actor.info().await.unwrap().disk;
            let twin = runtime.probe(class, "twin");
            twin.import(&actor.export().await.unwrap()).await.unwrap();
            let twins_disk = twin.info().await.unwrap().disk;
            assert_eq!(disk.data_bytes, twins_disk.data_bytes, "seed {seed}");
            twin.delete().await.unwrap();
            stored_bytes += disk.stored_bytes;
        }
        runtime.restart().await.unwrap();
        let app = runtime.app("probe");
        let usage = app.disk_usage().await.unwrap();
        assert_eq!(usage.stored_bytes, stored_bytes, "seed {seed}");
        let before = state(&runtime.probe("store", "a")).await;
        runtime.advance(8 * DAY).await;
        assert_eq!(app.disk_usage().await.unwrap().history_bytes, 0);
        assert_eq!(state(&runtime.probe("store", "a")).await, before);
    }
}
