//! The text that runs' models write, for clients that follow it.
//!
//! Memory holds a run's latest calls, with all the text of each. Earlier calls are read from the log.
//!
//! A frame from the log is numbered by its entry. In memory each start and each byte takes a number, and a frame has
//! the last of its own. Those begin from the time, so they are above the log's, and grow across restarts.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::{FutureExt, Stream, stream};
use parking_lot::Mutex;
use serde_json::{Value, json};
use tokio::sync::watch;

use super::Runs;
use super::log::Cursor;
use super::log::event::{Event, Status};
use crate::base::feed::LiveFrame;
use crate::base::text;
use crate::cell::CellId;
use crate::{Result, Timestamp};

/// Calls that the log has too are kept up to this size, so that a client can resume within them.
const RECORDED_BYTES: usize = 128 << 10;
/// What an attempt takes beyond its text, roughly.
const ATTEMPT_OVERHEAD_BYTES: usize = 128;
const FRAME_BYTES: usize = 16 << 10;
/// Beyond this many runs, the oldest that nobody is using are dropped.
const KEPT: usize = 1024;
/// The numbers of frames from the log are below this.
const LOG_FRAMES_END: u64 = 1 << 34;

#[derive(Default)]
pub struct LiveText(Mutex<(HashMap<CellId, Transcript>, VecDeque<CellId>)>);

/// What memory holds of one run's text.
#[derive(Clone)]
pub struct Transcript(Arc<watch::Sender<Attempts>>);

#[derive(Default)]
struct Attempts {
    kept: VecDeque<Attempt>,
    bytes: usize,
    next_seq: u64,
    /// The log durably has the results of the effects before this one.
    recorded_effects: u64,
    /// Nothing is dropped while there are any, so a reader misses nothing however slow it is.
    readers: usize,
}

/// One attempt at a call of a model.
struct Attempt {
    /// The number of its `start` frame.
    seq: u64,
    effect: u64,
    model: String,
    text: String,
}

fn start_frame(seq: u64, effect: u64, model: &str) -> LiveFrame {
    LiveFrame {
        seq,
        kind: "start",
        data: text::raw_json(json!({"effect": effect, "model": model}).to_string()),
    }
}

fn text_frame(seq: u64, text: &str) -> LiveFrame {
    LiveFrame {
        seq,
        kind: "text",
        data: text::raw_json(Value::from(text).to_string()),
    }
}

impl LiveText {
    pub fn transcript(&self, run: &CellId, now: Timestamp) -> Transcript {
        let (transcripts, order) = &mut *self.0.lock();
        if let Some(transcript) = transcripts.get(run) {
            return transcript.clone();
        }
        // Two at a time, so that it shrinks again after a crowd.
        for _ in 0..order.len().saturating_sub(KEPT).min(2) {
            let Some(oldest) = order.pop_front() else {
                break;
            };
            if transcripts
                .get(&oldest)
                .is_some_and(|transcript| Arc::strong_count(&transcript.0) > 1)
            {
                order.push_back(oldest);
            } else {
                transcripts.remove(&oldest);
            }
        }
        let attempts = Attempts {
            next_seq: (now.unix_ms() * 1000).max(LOG_FRAMES_END),
            ..Attempts::default()
        };
        let transcript = Transcript(Arc::new(watch::Sender::new(attempts)));
        order.push_back(run.clone());
        transcripts.insert(run.clone(), transcript.clone());
        transcript
    }

    /// Forgets the runs that another node takes over, whose text would have a hole if they came back.
    pub(super) fn forget(&self, is_gone: impl Fn(&CellId) -> bool) {
        let (transcripts, order) = &mut *self.0.lock();
        transcripts.retain(|run, _| !is_gone(run));
        order.retain(|run| !is_gone(run));
    }
}

impl Transcript {
    /// Begins an attempt at the call that is effect number `effect`.
    pub fn start(&self, effect: u64, model: &str) {
        self.0.send_modify(|all| {
            // A retry of the run goes back to earlier effects.
            all.recorded_effects = all.recorded_effects.min(effect);
            all.kept.push_back(Attempt {
                seq: all.next_seq,
                effect,
                model: model.into(),
                text: String::new(),
            });
            all.bytes += ATTEMPT_OVERHEAD_BYTES;
            all.next_seq += 1;
        });
    }

    /// Adds to the text of the attempt that began last.
    pub fn push(&self, text: &str) {
        self.0.send_modify(|all| {
            if let Some(attempt) = all.kept.back_mut() {
                attempt.text.push_str(text);
                all.bytes += text.len();
                all.next_seq += text.len() as u64;
            }
        });
    }

    /// Notes that the log durably has the result of that effect.
    pub(super) fn recorded(&self, effect: u64) {
        self.0.send_modify(|all| {
            all.recorded_effects = effect + 1;
            all.trim();
        });
    }
}

impl Attempts {
    fn first_seq(&self) -> u64 {
        self.kept.front().map_or(self.next_seq, |oldest| oldest.seq)
    }

    fn trim(&mut self) {
        while self.readers == 0
            && self.bytes > RECORDED_BYTES
            && let Some(oldest) = self
                .kept
                .pop_front_if(|oldest| oldest.effect < self.recorded_effects)
        {
            self.bytes -= oldest.text.len() + ATTEMPT_OVERHEAD_BYTES;
        }
    }

    /// The frame that begins at `seq`, if that has been written.
    fn frame(&self, seq: u64) -> Option<LiveFrame> {
        let begun = self.kept.partition_point(|attempt| attempt.seq <= seq);
        let attempt = self
            .kept
            .get(begun.checked_sub(1)?)
            .filter(|_| seq < self.next_seq)?;
        if seq == attempt.seq {
            return Some(start_frame(seq, attempt.effect, &attempt.model));
        }
        let from = attempt
            .text
            .floor_char_boundary((seq - attempt.seq - 1) as usize);
        let to = attempt.text.floor_char_boundary(from + FRAME_BYTES);
        Some(text_frame(attempt.seq + to as u64, &attempt.text[from..to]))
    }
}

/// Gives the calls that only the log has, then those in memory, and at last how the run ended.
struct Reader {
    runs: Arc<Runs>,
    run: CellId,
    transcript: Transcript,
    /// Frames that are ready to be given.
    ready: VecDeque<LiveFrame>,
    /// `None` once it has had all that it needs of the log.
    earlier: Option<EarlierCalls>,
    /// Where it is in memory.
    seq: u64,
    end: Shared<BoxFuture<'static, Result<Status>>>,
    has_ended: bool,
}

/// A walk over the part of a log whose calls are not in memory.
struct EarlierCalls {
    cursor: Cursor,
    first_frame: u64,
    last_entry: u64,
    /// The calls from this effect on are in memory.
    end_effect: u64,
    void: Vec<Range<u64>>,
}

impl Drop for Reader {
    fn drop(&mut self) {
        self.transcript.0.send_modify(|all| {
            all.readers -= 1;
            all.trim();
        });
    }
}

impl Reader {
    async fn next(mut self) -> Result<Option<(LiveFrame, Self)>> {
        loop {
            if let Some(frame) = self.ready.pop_front() {
                return Ok(Some((frame, self)));
            }
            if self.has_ended {
                return Ok(None);
            }
            match self.earlier.take() {
                Some(earlier) => self.read_entry(earlier).await?,
                None => self.read_memory().await?,
            }
        }
    }

    async fn read_entry(&mut self, mut earlier: EarlierCalls) -> Result<()> {
        let entry = earlier.cursor.seq;
        if entry > earlier.last_entry {
            return Ok(());
        }
        if earlier.cursor.needs_page() {
            earlier
                .cursor
                .read_page(&self.runs.cells.view(&self.run).await?)
                .await?;
            tokio::task::yield_now().await;
            if earlier.cursor.needs_page() {
                return Err(super::no_such_run(&self.run));
            }
        }
        if let Event::EffectCompleted { effect, output, .. } = earlier.cursor.take()?.event()?
            && effect.kind == "model"
            && effect.number < earlier.end_effect
            && !earlier.void.iter().any(|void| void.contains(&entry))
        {
            let reply: Value =
                text::from_json(&output.text(&self.runs.cells, self.run.app()).await?)?;
            self.ready
                .push_back(start_frame(2 * entry, effect.number, &effect.name));
            if let Some(text) = reply["message"]["text"]
                .as_str()
                .filter(|text| !text.is_empty())
            {
                self.ready.push_back(text_frame(2 * entry + 1, text));
            }
            self.ready.retain(|frame| frame.seq >= earlier.first_frame);
        }
        self.earlier = Some(earlier);
        Ok(())
    }

    /// Waits for the next frame, or for the run's end.
    async fn read_memory(&mut self) -> Result<()> {
        let mut changes = self.transcript.0.subscribe();
        let seq = self.seq;
        let ended = tokio::select! {
            biased;
            () = async { drop(changes.wait_for(|all| all.next_seq > seq).await) } => None,
            status = self.end.clone() => Some(status?),
        };
        let frame = self.transcript.0.borrow().frame(seq);
        if let Some(frame) = frame {
            self.seq = frame.seq + 1;
            self.ready.push_back(frame);
        } else if let Some(status) = ended {
            self.has_ended = true;
            self.ready.push_back(LiveFrame {
                seq: 0,
                kind: "end",
                data: text::raw_json(text::to_json(status)?),
            });
        }
        Ok(())
    }
}

impl Runs {
    /// The frames of a run's text from number `seq` on. If that one is gone, a `gap` and then all of them.
    pub async fn tail_text(
        self: &Arc<Self>,
        run: CellId,
        seq: u64,
    ) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
        self.head(&run).await?;
        let transcript = self.live_text.transcript(&run, self.cells.clock.now());
        transcript.0.send_modify(|all| all.readers += 1);
        let end = self.clone().end_of(run.clone()).boxed().shared();
        let ready = VecDeque::new();
        let mut reader = Reader {
            runs: self.clone(),
            run,
            transcript,
            ready,
            earlier: None,
            seq,
            end,
            has_ended: false,
        };
        // Memory drops nothing from here on, so each call is either in this much of the log, or is or will be there.
        let state = self.head(&reader.run).await?.state;
        let (in_memory, end_effect) = {
            let all = reader.transcript.0.borrow();
            (
                all.first_seq()..=all.next_seq,
                all.kept
                    .iter()
                    .map(|attempt| attempt.effect)
                    .min()
                    .unwrap_or(u64::MAX),
            )
        };
        if !in_memory.contains(&seq) {
            let is_gone = seq >= LOG_FRAMES_END;
            if is_gone {
                reader.ready.push_back(LiveFrame {
                    seq: 0,
                    kind: "gap",
                    data: text::raw_json("null".into()),
                });
            }
            let first_frame = if is_gone { 0 } else { seq };
            reader.seq = *in_memory.start();
            reader.earlier = Some(EarlierCalls {
                cursor: Cursor::at(first_frame / 2),
                first_frame,
                last_entry: state.last_seq,
                end_effect,
                void: state.progress.void,
            });
        }
        Ok(stream::try_unfold(reader, Reader::next))
    }

    async fn end_of(self: Arc<Self>, run: CellId) -> Result<Status> {
        loop {
            let status = self.info(&run, Duration::from_secs(3600)).await?.status;
            if status.has_ended() {
                return Ok(status);
            }
        }
    }
}
