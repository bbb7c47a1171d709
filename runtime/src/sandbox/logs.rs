//! An app's log: its most recent lines, tagged with their actors, and kept in memory.

use std::collections::VecDeque;
use std::fmt::Display;

use parking_lot::Mutex;
use serde::Serialize;

use crate::Timestamp;
use crate::base::clock::Clock;
use crate::cell::CellId;

const MAX_LINES: usize = 2000;
pub const MAX_LINE_BYTES: usize = 4096;
const MAX_NOTE_LINES: usize = 50;

/// One line that an actor printed, or that the runtime wrote about it.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct LogLine {
    /// Its number in the app's log. Numbers grow, also across restarts.
    pub seq: u64,
    /// When it was written.
    pub at: Timestamp,
    /// The actor's class.
    pub class: String,
    /// The actor's name.
    pub name: String,
    /// `stdout`, `stderr` or `runtime`.
    pub stream: &'static str,
    /// The text, with control characters other than tabs replaced.
    pub text: String,
}

/// An app's most recent lines.
pub struct Logs {
    lines: Mutex<Lines>,
    clock: Clock,
}

#[derive(Default)]
struct Lines {
    kept: VecDeque<LogLine>,
    /// The number of the last line, even if that has been removed.
    last_seq: Option<u64>,
}

impl Logs {
    pub fn new(clock: Clock) -> Self {
        Self {
            lines: Mutex::default(),
            clock,
        }
    }

    /// Writes the runtime's own message about a cell.
    pub fn note(&self, source: &CellId, text: impl Display) {
        for line in text.to_string().lines().take(MAX_NOTE_LINES) {
            self.push(source, "runtime", line);
        }
    }

    pub(super) fn push(&self, source: &CellId, stream: &'static str, text: &str) {
        let text = text[..text.floor_char_boundary(MAX_LINE_BYTES)].trim_end();
        let text = text.replace(|c: char| c.is_control() && c != '\t', "\u{fffd}");
        tracing::info!(target: "guest", app = source.app(), actor = %source, stream, "{text}");
        let at = self.clock.now();
        let mut lines = self.lines.lock();
        // The first number is derived from the time, so that numbers grow across restarts.
        let seq = lines.last_seq.map_or(at.unix_ms() * 1000, |last| last + 1);
        lines.last_seq = Some(seq);
        if lines.kept.len() == MAX_LINES {
            lines.kept.pop_front();
        }
        lines.kept.push_back(LogLine {
            seq,
            at,
            class: source.class().into(),
            name: source.name().into(),
            stream,
            text,
        });
    }

    /// Removes the lines of an actor, and the runtime's lines that name it.
    pub fn forget(&self, actor: &CellId) {
        let path = actor.to_string();
        let mut lines = self.lines.lock();
        lines.kept.retain(|line| {
            let is_its_own = line.class == actor.class() && line.name == actor.name();
            !(is_its_own || (line.stream == "runtime" && line.text.contains(&path)))
        });
    }

    pub fn starting_at(&self, seq: u64) -> Vec<LogLine> {
        self.lines
            .lock()
            .kept
            .iter()
            .filter(|line| line.seq >= seq)
            .cloned()
            .collect()
    }
}
