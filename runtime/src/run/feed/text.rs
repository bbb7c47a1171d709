//! A feed reduced to the text that the run's own models write, in numbered frames.
//!
//! A frame's number holds its call's number, how much of that call's text has been written, and a
//! few bits of a checksum of that text. So numbers grow, and mean the same on every node.

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::{Stream, stream};
use serde_json::{Value, json};

use super::event::FeedEventKind;
use super::fold::call_number;
use super::options::FeedOptions;
use super::position::Prefix;
use super::reader::Reader;
use crate::Result;
use crate::base::feed::LiveFrame;
use crate::base::text;
use crate::cell::CellId;
use crate::run::Runs;

const CHECKSUM_BITS: u32 = 8;
const OFFSET_BITS: u32 = 26;

struct Frames {
    reader: Reader,
    ready: VecDeque<LiveFrame>,
    call: u64,
    written: Prefix,
}

/// The frames of a run's text from number `seq` on. If the frame before that does not count any
/// more, the stream has a `gap` and then all frames.
pub async fn text_frames(
    runs: &Arc<Runs>,
    run: CellId,
    seq: u64,
) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
    let mut frames = Frames::open(runs, run.clone()).await?;
    if seq > 1 && !frames.skip_to(seq - 1).await? {
        frames = Frames::open(runs, run).await?;
        frames.push(0, "gap", Value::Null);
    }
    Ok(stream::try_unfold(frames, Frames::next))
}

impl Frames {
    async fn open(runs: &Arc<Runs>, run: CellId) -> Result<Self> {
        let options = FeedOptions {
            hide: Some("reasoning,tools,children".into()),
            ..FeedOptions::default()
        };
        Ok(Self {
            reader: Reader::open(runs, run, &options).await?,
            ready: VecDeque::new(),
            call: 0,
            written: Prefix::default(),
        })
    }

    /// The number of the frame that ends with what has been written.
    fn seq(&self) -> u64 {
        let offset = ((self.call + 1) << OFFSET_BITS) + self.written.bytes as u64;
        (offset << CHECKSUM_BITS) + u64::from(self.written.checksum % (1 << CHECKSUM_BITS))
    }

    fn push(&mut self, seq: u64, kind: &'static str, data: Value) {
        let data = text::raw_json(data.to_string());
        self.ready.push_back(LiveFrame { seq, kind, data });
    }

    fn add(&mut self, event: FeedEventKind) {
        match event {
            FeedEventKind::CallStarted { call, model } => {
                self.call = call_number(&call);
                self.written = Prefix::default();
                let data = json!({"effect": self.reader.effect_of_last_call(), "model": model});
                self.push(self.seq(), "start", data);
            }
            FeedEventKind::Text { text, .. } => {
                self.written.extend(text.as_bytes());
                self.push(self.seq(), "text", text.into());
            }
            FeedEventKind::End { status, .. } => self.push(0, "end", status.name().into()),
            _ => {}
        }
    }

    /// Passes all up to the end of frame `last`. Returns false if the text has no such place.
    async fn skip_to(&mut self, last: u64) -> Result<bool> {
        while let Some(mut event) = self.reader.next_ready().await? {
            let mut rest = String::new();
            if let FeedEventKind::Text { text, .. } = &mut event.kind {
                let wanted = (last >> CHECKSUM_BITS).saturating_sub(self.seq() >> CHECKSUM_BITS);
                let wanted = usize::try_from(wanted).unwrap_or(usize::MAX);
                rest = text.split_off(text.floor_char_boundary(wanted));
            }
            self.add(event.kind);
            if self.ready.pop_back().is_some_and(|frame| frame.seq == last) {
                if !rest.is_empty() {
                    let call = String::new();
                    self.add(FeedEventKind::Text { call, text: rest });
                }
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn next(mut self) -> Result<Option<(LiveFrame, Self)>> {
        loop {
            if let Some(frame) = self.ready.pop_front() {
                return Ok(Some((frame, self)));
            }
            match self.reader.next().await? {
                Some(event) => self.add(event.kind),
                None => return Ok(None),
            }
        }
    }
}
