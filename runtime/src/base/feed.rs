//! Live frames, numbered and kept in a bounded buffer, so that a reader can reconnect and get those
//! that it missed.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::{Stream, stream};
use serde::Serialize;
use serde_json::value::RawValue;
use tokio::sync::watch;

use super::text;
use crate::{ErrorKind, Result};

/// What a buffered frame takes beyond its data, roughly.
const FRAME_OVERHEAD_BYTES: usize = 96;

/// One item of a live stream. It is not stored.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct LiveFrame {
    /// Its number, from which a reader can resume.
    pub seq: u64,
    /// What it is, such as `frame` or `end`.
    #[serde(rename = "type")]
    pub kind: &'static str,
    /// Its content, as JSON.
    pub data: Box<RawValue>,
}

/// A buffer of frames with any number of readers. Clones are the same feed.
#[derive(Clone)]
pub(crate) struct Feed(Arc<watch::Sender<State>>);

#[derive(Default)]
struct State {
    frames: VecDeque<LiveFrame>,
    bytes: usize,
    max_bytes: usize,
    next_seq: u64,
    closed: bool,
    readers: usize,
    ever_read: bool,
    /// Some reader has taken all the frames before this number.
    taken: u64,
}

/// Counts as attached until it is dropped.
struct Reader {
    feed: Feed,
    seq: u64,
}

fn size(data: &str) -> usize {
    data.len() + FRAME_OVERHEAD_BYTES
}

impl State {
    fn first_seq(&self) -> u64 {
        self.next_seq - self.frames.len() as u64
    }

    /// Drops the oldest frames, but only those before `seq`, until `bytes` more fit. Returns
    /// whether they then fit, which they always do in an empty buffer.
    fn make_room(&mut self, bytes: usize, seq: u64) -> bool {
        while self.bytes + bytes > self.max_bytes
            && let Some(oldest) = self.frames.pop_front_if(|oldest| oldest.seq < seq)
        {
            self.bytes -= size(oldest.data.get());
        }
        self.bytes + bytes <= self.max_bytes || self.frames.is_empty()
    }

    fn check_kept(&self, seq: u64) -> Result<()> {
        let first = self.first_seq();
        if seq < first {
            return Err(ErrorKind::Gone.error(format!(
                "frame {seq} has left the buffer; attach from {first}, or raise `frame_buffer`"
            )));
        }
        Ok(())
    }
}

impl Feed {
    pub fn new(first_seq: u64, max_bytes: usize) -> Self {
        Self(Arc::new(watch::Sender::new(State {
            next_seq: first_seq,
            max_bytes,
            ..State::default()
        })))
    }

    /// Adds a frame of valid JSON. The oldest frames are dropped to make room for it.
    pub fn push(&self, kind: &'static str, data: String) {
        self.0.send_modify(|state| {
            // The last frame may go over the limit, so that it drops none that a reader needs.
            if kind != "end" {
                state.make_room(size(&data), u64::MAX);
            }
            state.bytes += size(&data);
            state.frames.push_back(LiveFrame {
                seq: state.next_seq,
                kind,
                data: text::raw_json(data),
            });
            state.next_seq += 1;
        });
    }

    /// Waits until pushing `data` would drop no frame that an attached reader has yet to take.
    pub async fn room_for(&self, data: &str) {
        let mut changes = self.0.subscribe();
        loop {
            let mut has_room = false;
            // Making room is no change that a reader has to be woken for.
            self.0.send_if_modified(|state| {
                has_room = state.readers == 0 || state.make_room(size(data), state.taken);
                false
            });
            // The sender is in `self`, so the channel cannot close.
            if has_room || changes.changed().await.is_err() {
                return;
            }
        }
    }

    pub fn close(&self) {
        self.0.send_modify(|state| state.closed = true);
    }

    pub async fn closed(&self) {
        drop(self.0.subscribe().wait_for(|state| state.closed).await);
    }

    /// Whether a reader from `seq` on would get nothing.
    pub fn is_over_at(&self, seq: u64) -> bool {
        let state = self.0.borrow();
        state.closed && seq >= state.next_seq
    }

    /// Completes when the last reader has left, or when `timeout` completes before any reader has
    /// attached.
    pub async fn wait_for_no_readers(&self, timeout: impl Future<Output = ()>) {
        let mut changes = self.0.subscribe();
        tokio::select! {
            () = timeout => {}
            _ = changes.wait_for(|state| state.ever_read) => {}
        }
        drop(changes.wait_for(|state| state.readers == 0).await);
    }

    /// The frames from `seq` on; with 0, from the oldest that is kept.
    pub fn attach(&self, seq: u64) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
        let seq = if seq == 0 {
            self.0.borrow().first_seq()
        } else {
            seq
        };
        self.0.borrow().check_kept(seq)?;
        self.0.send_modify(|state| {
            state.readers += 1;
            state.ever_read = true;
            state.taken = seq;
        });
        let reader = Reader {
            feed: self.clone(),
            seq,
        };
        Ok(stream::try_unfold(reader, Reader::next))
    }
}

impl Reader {
    async fn next(mut self) -> Result<Option<(LiveFrame, Self)>> {
        let mut changes = self.feed.0.subscribe();
        let frame = match changes
            .wait_for(|state| state.closed || state.next_seq > self.seq)
            .await
        {
            Ok(state) => {
                state.check_kept(self.seq)?;
                usize::try_from(self.seq - state.first_seq())
                    .ok()
                    .and_then(|at| state.frames.get(at))
                    .cloned()
            }
            Err(_) => None,
        };
        self.seq = self.seq.saturating_add(1);
        self.feed
            .0
            .send_modify(|state| state.taken = state.taken.max(self.seq));
        Ok(frame.map(|frame| (frame, self)))
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.feed.0.send_modify(|state| state.readers -= 1);
    }
}
