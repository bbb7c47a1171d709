//! Clocks and random numbers that are the same in every replay.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use parking_lot::Mutex;
use rand::Rng;
use rand::rand_core::{TryRng, utils};
use sha2::{Digest, Sha256};
use wasmtime_wasi::{HostMonotonicClock, HostWallClock, WasiCtxBuilder};

use crate::Timestamp;
use crate::base::clock::Clock;

const BLOCK_BYTES: usize = 32;

/// A guest's deterministic clocks and random numbers.
///
/// Outside a live step, time stands still at the last effect, and random bytes are derived from the
/// seed and that effect's number. So neither depends on what the live steps in between have drawn.
///
/// The bytes are a stored format, because waiting runs replay on later releases: each block of 32
/// is the SHA-256 of the seed, the effect's number and the block's number.
#[derive(Clone)]
pub struct Replay(Arc<Shared>);

struct Shared {
    seed: String,
    /// For each fork in the run's past, in order: its first own effect, and the seed from there on.
    fork_seeds: OnceLock<Vec<(u64, String)>>,
    began_at: Timestamp,
    clock: Clock,
    state: Mutex<State>,
    progressed: AtomicBool,
}

struct State {
    /// Whether the guest gets real time and real random numbers.
    live: bool,
    /// When the last effect ended.
    at: Timestamp,
    /// How many effects have ended.
    effects: u64,
    /// How many random bytes have been drawn since then.
    drawn: u64,
    /// The block that the last of those bytes came from.
    block: [u8; BLOCK_BYTES],
}

impl State {
    fn after(effects: u64, at: Timestamp) -> Self {
        Self {
            live: false,
            at,
            effects,
            drawn: 0,
            block: [0; BLOCK_BYTES],
        }
    }
}

impl Replay {
    pub fn new(seed: &str, began_at: Timestamp, clock: Clock) -> Self {
        Self(Arc::new(Shared {
            seed: seed.into(),
            fork_seeds: OnceLock::new(),
            began_at,
            clock,
            state: Mutex::new(State::after(0, began_at)),
            progressed: AtomicBool::new(false),
        }))
    }

    /// Sets the seeds of the run's forks. Each applies to the numbers that are drawn just before
    /// its effect, and from then on. Call this before any number is drawn.
    pub fn set_fork_seeds(&self, seeds: Vec<(u64, String)>) {
        self.0.fork_seeds.get_or_init(|| seeds);
    }

    /// The seed for the numbers that are drawn once `effects` effects have ended.
    fn seed(&self, effects: u64) -> &str {
        let forks = self.0.fork_seeds.get().map_or(&[][..], Vec::as_slice);
        forks
            .iter()
            .rfind(|(first, _)| *first <= effects)
            .map_or(&self.0.seed, |(_, seed)| seed)
    }

    /// Block number `index` of the bytes that are drawn once `effects` effects have ended.
    fn block(&self, effects: u64, index: u64) -> [u8; BLOCK_BYTES] {
        Sha256::new()
            .chain_update(self.seed(effects))
            .chain_update(effects.to_be_bytes())
            .chain_update(index.to_be_bytes())
            .finalize()
            .into()
    }

    /// Gives real time and real random numbers, until the next [`Replay::settle`].
    pub fn go_live(&self) {
        self.0.state.lock().live = true;
        self.0.progressed.store(true, Ordering::Relaxed);
    }

    /// Records that `effects` effects have ended, the last of them at `at`, and leaves live mode.
    pub fn settle(&self, effects: u64, at: Timestamp) {
        *self.0.state.lock() = State::after(effects, at);
        self.0.progressed.store(true, Ordering::Relaxed);
    }

    /// Whether a step has begun or an effect has ended since this was last asked.
    pub(super) fn take_progress(&self) -> bool {
        self.0.progressed.swap(false, Ordering::Relaxed)
    }

    pub(super) fn install(&self, wasi: &mut WasiCtxBuilder) {
        let hash_seed = Sha256::digest(&self.0.seed)
            .iter()
            .take(16)
            .fold(0, |seed, byte| seed << 8 | u128::from(*byte));
        wasi.wall_clock(self.clone()).monotonic_clock(self.clone());
        wasi.secure_random(self.clone())
            .insecure_random(self.clone())
            .insecure_random_seed(hash_seed);
    }

    fn time(&self) -> Timestamp {
        let state = self.0.state.lock();
        if state.live {
            self.0.clock.now().max(state.at)
        } else {
            state.at
        }
    }
}

impl HostWallClock for Replay {
    fn resolution(&self) -> Duration {
        Duration::from_millis(1)
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.time().unix_ms())
    }
}

impl HostMonotonicClock for Replay {
    fn resolution(&self) -> u64 {
        1_000_000
    }

    fn now(&self) -> u64 {
        u64::try_from(self.time().since(self.0.began_at).as_nanos()).unwrap_or(u64::MAX)
    }
}

impl TryRng for Replay {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        let mut state = self.0.state.lock();
        if state.live {
            rand::rng().fill_bytes(bytes);
            return Ok(());
        }
        for byte in bytes {
            let offset = state.drawn as usize % BLOCK_BYTES;
            if offset == 0 {
                state.block = self.block(state.effects, state.drawn / BLOCK_BYTES as u64);
            }
            *byte = state.block[offset];
            state.drawn += 1;
        }
        Ok(())
    }
}
