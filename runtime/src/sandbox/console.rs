//! One instance's stdout and stderr, which become lines in its app's log.

use std::fmt::Display;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::Bytes;
use parking_lot::Mutex;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use super::logs::{Logs, MAX_LINE_BYTES};
use crate::cell::CellId;

const MAX_TURN_LINES: usize = 500;
const STDERR_TAIL_BYTES: usize = 4096;

/// Splits what a guest prints into lines, and bounds how many one call may log.
pub struct Console {
    logs: Arc<Logs>,
    source: CellId,
    state: Mutex<CallState>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Output {
    Stdout,
    Stderr,
}

/// What has been printed in the current call.
#[derive(Default)]
struct CallState {
    stdout_line: Vec<u8>,
    stderr_line: Vec<u8>,
    /// How many lines were finished, dropped ones included.
    lines: usize,
    /// The end of stderr. It is kept even when lines are dropped, since a panic's message comes
    /// last.
    stderr_tail: Vec<u8>,
}

impl Output {
    fn name(self) -> &'static str {
        match self {
            Self::Stdout => "stdout",
            Self::Stderr => "stderr",
        }
    }
}

impl CallState {
    fn unfinished_line(&mut self, output: Output) -> &mut Vec<u8> {
        match output {
            Output::Stdout => &mut self.stdout_line,
            Output::Stderr => &mut self.stderr_line,
        }
    }

    fn extend_stderr_tail(&mut self, bytes: &[u8]) {
        let start = bytes.len().saturating_sub(STDERR_TAIL_BYTES);
        self.stderr_tail.extend(&bytes[start..]);
        let excess = self.stderr_tail.len().saturating_sub(STDERR_TAIL_BYTES);
        self.stderr_tail.drain(..excess);
    }
}

impl Console {
    pub fn new(logs: Arc<Logs>, source: CellId) -> Arc<Self> {
        Arc::new(Self {
            logs,
            source,
            state: Mutex::default(),
        })
    }

    /// The cell whose guest prints.
    pub fn source(&self) -> &CellId {
        &self.source
    }

    pub fn stream(self: &Arc<Self>, output: Output) -> Stream {
        Stream {
            console: self.clone(),
            output,
        }
    }

    /// Logs a message of the runtime, which counts against the call's lines.
    pub fn note(&self, text: impl Display) {
        if self.count_line(&mut self.state.lock()) {
            self.logs.note(&self.source, text);
        }
    }

    /// Flushes unfinished lines, resets the count of lines, and returns the end of stderr.
    pub fn end_turn(&self) -> String {
        let mut state = std::mem::take(&mut *self.state.lock());
        for output in [Output::Stdout, Output::Stderr] {
            if !state.unfinished_line(output).is_empty() {
                self.finish_line(&mut state, output);
            }
        }
        String::from_utf8_lossy(&state.stderr_tail).trim().into()
    }

    fn write(&self, output: Output, bytes: &[u8]) {
        let mut state = self.state.lock();
        if output == Output::Stderr {
            state.extend_stderr_tail(bytes);
        }
        for piece in bytes.split_inclusive(|byte| *byte == b'\n') {
            if state.lines > MAX_TURN_LINES {
                return;
            }
            let line = state.unfinished_line(output);
            let room = MAX_LINE_BYTES - line.len();
            line.extend(&piece[..piece.len().min(room)]);
            if piece.ends_with(b"\n") {
                self.finish_line(&mut state, output);
            }
        }
    }

    fn finish_line(&self, state: &mut CallState, output: Output) {
        let line = std::mem::take(state.unfinished_line(output));
        if self.count_line(state) {
            let text = String::from_utf8_lossy(&line);
            self.logs.push(&self.source, output.name(), &text);
        }
    }

    /// Counts a line, and returns whether it may be logged.
    fn count_line(&self, state: &mut CallState) -> bool {
        state.lines += 1;
        if state.lines == MAX_TURN_LINES + 1 {
            let warning = format!("over {MAX_TURN_LINES} lines in one turn; the rest is dropped");
            self.logs.note(&self.source, warning);
        }
        state.lines <= MAX_TURN_LINES
    }
}

/// One output of a console, with the traits that WASI needs.
#[derive(Clone)]
pub struct Stream {
    console: Arc<Console>,
    output: Output,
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
        self.console.write(self.output, &bytes);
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
        self.console.write(self.output, bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<std::io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
