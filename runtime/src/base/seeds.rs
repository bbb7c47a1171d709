//! The seeds of the simulations. `TORPOR_SEEDS=0..10000` chooses them.

const DEFAULT_SEEDS: &str = "0..24";

/// Tries each seed that is a multiple of `step`, and names those that fail.
pub fn for_each(step: u64, simulate: impl Fn(u64)) {
    let seeds = std::env::var("TORPOR_SEEDS").unwrap_or(DEFAULT_SEEDS.into());
    let (first, end) = seeds
        .split_once("..")
        .expect("write TORPOR_SEEDS as in 0..10000");
    let first: u64 = first.parse().unwrap();
    let end: u64 = end.parse().unwrap();
    let mut failed = Vec::new();
    for seed in (first..end).filter(|seed| seed % step == 0) {
        if std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| simulate(seed))).is_err() {
            eprintln!(
                "Seed {seed} failed. Repeat it with TORPOR_SEEDS={seed}..{}",
                seed + 1
            );
            failed.push(seed);
            assert!(
                failed.len() < 3,
                "the seeds {failed:?} failed, and no more were tried"
            );
        }
    }
    assert!(failed.is_empty(), "the seeds {failed:?} failed");
}
