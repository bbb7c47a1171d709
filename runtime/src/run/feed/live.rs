//! The model calls that are being written on this node.
//!
//! A call is here from its start until the log durably has it, or until it is given up. So a reader
//! that finds a call neither here nor, afterwards, in the log knows that it will never count.
//! All readers share the one copy of its text, and none of them delays the model.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::cell::{CellId, Turn};
use crate::run::log::Written;

/// How much of one call's reasoning is shown, and logged.
const MAX_REASONING_BYTES: usize = 64 << 10;
/// How much of a stopped call's text is logged.
const MAX_PARTIAL_TEXT_BYTES: usize = 256 << 10;

type Channel = Arc<watch::Sender<Vec<Attempt>>>;

/// For each run that has a call or a reader: its calls, and how many handles there are.
#[derive(Clone, Default)]
pub struct LiveCalls(Arc<Mutex<HashMap<CellId, (Channel, usize)>>>);

/// One attempt at a call of a model.
pub(super) struct Attempt {
    pub id: u64,
    pub effect: u64,
    pub model: String,
    pub reasoning: String,
    pub text: String,
    /// Whether the log may have it already, so that no reader must begin with it here.
    pub is_finished: bool,
}

/// A handle on one run's calls.
pub(super) struct RunCalls {
    all: LiveCalls,
    run: CellId,
    pub channel: Channel,
}

/// Writes one attempt. Dropping it takes the attempt out of memory.
pub struct Speaker {
    calls: RunCalls,
    id: u64,
}

impl LiveCalls {
    pub(super) fn of(&self, run: &CellId) -> RunCalls {
        let mut by_run = self.0.lock();
        let (channel, handles) = by_run.entry(run.clone()).or_default();
        *handles += 1;
        RunCalls {
            all: self.clone(),
            run: run.clone(),
            channel: channel.clone(),
        }
    }

    /// Begins an attempt at a call within the effect numbered `effect`.
    pub fn start(&self, run: &CellId, effect: u64, model: &str) -> Speaker {
        let calls = self.of(run);
        let id = rand::random();
        let attempt = Attempt {
            id,
            effect,
            model: model.into(),
            reasoning: String::new(),
            text: String::new(),
            is_finished: false,
        };
        calls.channel.send_modify(|attempts| attempts.push(attempt));
        Speaker { calls, id }
    }
}

impl Drop for RunCalls {
    fn drop(&mut self) {
        let mut by_run = self.all.0.lock();
        if let Some((_, handles)) = by_run.get_mut(&self.run) {
            *handles -= 1;
            if *handles == 0 {
                by_run.remove(&self.run);
            }
        }
    }
}

fn start_of(text: &str, max_bytes: usize) -> &str {
    &text[..text.floor_char_boundary(max_bytes)]
}

impl Speaker {
    pub fn push(&self, reasoning: &str, text: &str) {
        if reasoning.is_empty() && text.is_empty() {
            return;
        }
        self.change(|attempt| {
            let room = MAX_REASONING_BYTES - attempt.reasoning.len();
            attempt.reasoning.push_str(start_of(reasoning, room));
            attempt.text.push_str(text);
        });
    }

    /// What the log needs besides the call's result, which has the text unless it `is_stopped`.
    pub fn written(&self, is_stopped: bool) -> Option<Written> {
        let attempts = self.calls.channel.borrow();
        let attempt = attempts.iter().find(|attempt| attempt.id == self.id)?;
        let has_text = is_stopped && !attempt.text.is_empty();
        (has_text || !attempt.reasoning.is_empty()).then(|| Written {
            reasoning: attempt.reasoning.clone(),
            partial_text: is_stopped
                .then(|| start_of(&attempt.text, MAX_PARTIAL_TEXT_BYTES).into()),
        })
    }

    /// Keeps the attempt in memory until `turn`, which logs it, is durable or is dropped.
    pub fn finish_with(self, turn: &mut Turn) {
        self.change(|attempt| attempt.is_finished = true);
        turn.after_commit(move || drop(self));
    }

    fn change(&self, change: impl FnOnce(&mut Attempt)) {
        self.calls.channel.send_modify(|attempts| {
            if let Some(attempt) = attempts.iter_mut().find(|attempt| attempt.id == self.id) {
                change(attempt);
            }
        });
    }
}

impl Drop for Speaker {
    fn drop(&mut self) {
        self.calls
            .channel
            .send_modify(|attempts| attempts.retain(|attempt| attempt.id != self.id));
    }
}
