//! What guests print: bounded, tagged with the actor, and kept in memory.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use serde::Serialize;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::Timestamp;
use crate::base::clock::Clock;
use crate::cell::CellId;

const MAX_LINES: usize = 2000;
const MAX_LINE_BYTES: usize = 4096;
const MAX_TURN_LINES: usize = 500;
const STDERR_TAIL_BYTES: usize = 4096;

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
    lines: Mutex<VecDeque<LogLine>>,
    clock: Clock,
}

impl Logs {
    pub fn new(clock: Clock) -> Self {
        Self {
            lines: Mutex::default(),
            clock,
        }
    }

    /// Writes what the runtime has to say about a cell.
    pub fn note(&self, source: &CellId, text: impl std::fmt::Display) {
        text.to_string()
            .lines()
            .take(50)
            .for_each(|line| self.push(source, "runtime", line));
    }

    fn push(&self, source: &CellId, stream: &'static str, text: &str) {
        let text = text[..text.floor_char_boundary(MAX_LINE_BYTES)].trim_end();
        let text = text.replace(|c: char| c.is_control() && c != '\t', "\u{fffd}");
        tracing::info!(target: "guest", app = source.app(), actor = %source, stream, "{text}");
        let at = self.clock.now();
        let mut lines = self.lines.lock();
        let seq = lines
            .back()
            .map_or(at.unix_ms() * 1000, |last| last.seq + 1);
        if lines.len() == MAX_LINES {
            lines.pop_front();
        }
        lines.push_back(LogLine {
            seq,
            at,
            class: source.class().into(),
            name: source.name().into(),
            stream,
            text,
        });
    }

    pub fn starting_at(&self, seq: u64) -> Vec<LogLine> {
        self.lines
            .lock()
            .iter()
            .filter(|line| line.seq >= seq)
            .cloned()
            .collect()
    }
}

/// One instance's stdout and stderr.
pub struct Console {
    logs: Arc<Logs>,
    pub source: CellId,
    state: Mutex<Unflushed>,
}

#[derive(Default)]
struct Unflushed {
    /// The unfinished line of stdout, and that of stderr.
    partial: [Vec<u8>; 2],
    lines: usize,
    /// Kept whatever else is dropped, since a panic's message comes last.
    stderr_tail: Vec<u8>,
}

const STREAMS: [&str; 2] = ["stdout", "stderr"];

impl Console {
    pub fn new(logs: Arc<Logs>, source: CellId) -> Arc<Self> {
        Arc::new(Self {
            logs,
            source,
            state: Mutex::default(),
        })
    }

    pub fn streams(self: &Arc<Self>) -> [Stream; 2] {
        [0, 1].map(|index| Stream {
            console: self.clone(),
            index,
        })
    }

    pub fn note(&self, text: impl std::fmt::Display) {
        if self.admit(&mut self.state.lock()) {
            self.logs.note(&self.source, text);
        }
    }

    /// Flushes unfinished lines, starts a new allowance, and returns the end of stderr.
    pub fn end_turn(&self) -> String {
        let mut state = std::mem::take(&mut *self.state.lock());
        for index in 0..STREAMS.len() {
            if !state.partial[index].is_empty() {
                self.emit(&mut state, index);
            }
        }
        String::from_utf8_lossy(&state.stderr_tail).trim().into()
    }

    fn write(&self, index: usize, bytes: &[u8]) {
        let mut state = self.state.lock();
        if index == 1 {
            state
                .stderr_tail
                .extend(&bytes[bytes.len().saturating_sub(STDERR_TAIL_BYTES)..]);
            let excess = state.stderr_tail.len().saturating_sub(STDERR_TAIL_BYTES);
            state.stderr_tail.drain(..excess);
        }
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            if state.lines > MAX_TURN_LINES {
                return;
            }
            let room = MAX_LINE_BYTES - state.partial[index].len();
            state.partial[index].extend(&piece[..piece.len().min(room)]);
            if piece.ends_with(b"\n") {
                self.emit(&mut state, index);
            }
        }
    }

    fn emit(&self, state: &mut Unflushed, index: usize) {
        let line = std::mem::take(&mut state.partial[index]);
        if self.admit(state) {
            self.logs.push(
                &self.source,
                STREAMS[index],
                &String::from_utf8_lossy(&line),
            );
        }
    }

    fn admit(&self, state: &mut Unflushed) -> bool {
        state.lines += 1;
        if state.lines == MAX_TURN_LINES + 1 {
            self.logs.note(
                &self.source,
                format_args!("over {MAX_TURN_LINES} lines in one turn; the rest is dropped"),
            );
        }
        state.lines <= MAX_TURN_LINES
    }
}

/// A stream of a console, as WASI wants it.
#[derive(Clone)]
pub struct Stream {
    console: Arc<Console>,
    index: usize,
}

impl IsTerminal for Stream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for Stream {
    fn async_stream(&self) -> Box<dyn tokio::io::AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }

    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }
}

#[wasmtime_wasi::async_trait]
impl Pollable for Stream {
    async fn ready(&mut self) {}
}

impl OutputStream for Stream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.console.write(self.index, &bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(64 << 10)
    }
}

impl tokio::io::AsyncWrite for Stream {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<std::io::Result<usize>> {
        self.console.write(self.index, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
