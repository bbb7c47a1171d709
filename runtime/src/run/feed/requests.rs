//! The requests with which a reader on any node waits for a run at the node that owns it.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use super::live::Attempt;
use super::position::OpenCall;
use crate::cell::{CellId, Request, View};
use crate::run::Runs;
use crate::store::keys::{self, Table};
use crate::{Error, Result};

/// A request ends after this long, since its node does not notice if a remote reader has left.
const MAX_WAIT: Duration = Duration::from_secs(20);
/// The most that a reader takes at once of a call's text, and of its reasoning.
const MAX_PIECE_BYTES: usize = 16 << 10;

/// Waits until a run has the entry `next`, or a call that has written something.
#[derive(Clone, Serialize, Deserialize)]
pub struct AwaitNews {
    pub next: u64,
    pub hidden_models: Vec<String>,
    pub waits: bool,
}

#[derive(Serialize, Deserialize)]
pub enum News {
    Nothing,
    Entries,
    /// The log has no entry `next`, and none of those before it has this call.
    Call {
        attempt: u64,
        effect: u64,
        model: String,
    },
}

impl Request for AwaitNews {
    const NAME: &'static str = "run.await-news";
    type Service = Arc<Runs>;
    type Reply = News;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<News> {
        let calls = runs.live_calls.of(run);
        let mut changes = calls.channel.subscribe();
        let is_shown = |attempt: &Attempt| {
            let has_written = !attempt.text.is_empty() || !attempt.reasoning.is_empty();
            has_written && !attempt.is_finished && !self.hidden_models.contains(&attempt.model)
        };
        let key = keys::numbered(b"", self.next);
        let key = &key;
        let find_entry = move |view: View| async move {
            let is_there = view.contains(Table::RunLog, key).await?;
            Ok::<_, Error>(is_there.then_some(()))
        };
        loop {
            // Memory is read before the log, so a call that is unfinished here is in no entry that
            // the reader has passed.
            let call = {
                let attempts = changes.borrow_and_update();
                let shown = attempts.iter().find(|attempt| is_shown(attempt));
                shown.map(|attempt| News::Call {
                    attempt: attempt.id,
                    effect: attempt.effect,
                    model: attempt.model.clone(),
                })
            };
            if call.is_some() || !self.waits {
                return Ok(match find_entry(runs.cells.view(run).await?).await? {
                    Some(()) => News::Entries,
                    None => call.unwrap_or(News::Nothing),
                });
            }
            let call_begun = changes.wait_for(|attempts| attempts.iter().any(is_shown));
            tokio::select! {
                () = call_begun.map(drop) => {}
                found = runs.cells.until(run, find_entry) => return found.map(|()| News::Entries),
                () = tokio::time::sleep(MAX_WAIT) => return Ok(News::Nothing),
            }
        }
    }
}

/// Waits until a call has more than the reader has.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReadCall {
    /// `None` if the reader has just resumed. Any attempt that begins with `open` will then do.
    pub attempt: Option<u64>,
    pub open: OpenCall,
    /// A position that a client has made up could name a call of one of these.
    pub hidden_models: Vec<String>,
    pub waits: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Piece {
    pub attempt: u64,
    pub reasoning: String,
    pub text: String,
}

impl ReadCall {
    fn next_piece(&self, attempts: &[Attempt]) -> Option<Piece> {
        let open = &self.open;
        let attempt = attempts.iter().find(|attempt| match self.attempt {
            Some(id) => attempt.id == id,
            None if self.hidden_models.contains(&attempt.model) => false,
            None => open.is_start_of(attempt.effect, &attempt.reasoning, &attempt.text),
        })?;
        let piece = |whole: &str, from: usize| {
            let rest = whole.get(from..).unwrap_or_default();
            rest[..rest.floor_char_boundary(MAX_PIECE_BYTES)].to_owned()
        };
        let reasoning = piece(&attempt.reasoning, open.reasoning.bytes);
        let has_more_reasoning = open.reasoning.bytes + reasoning.len() < attempt.reasoning.len();
        let text = if has_more_reasoning {
            String::new()
        } else {
            piece(&attempt.text, open.text.bytes)
        };
        Some(Piece {
            attempt: attempt.id,
            reasoning,
            text,
        })
    }
}

impl Request for ReadCall {
    const NAME: &'static str = "run.read-call";
    type Service = Arc<Runs>;
    /// `None` once the call is no longer in memory. A piece is empty if the wait has ended.
    type Reply = Option<Piece>;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<Option<Piece>> {
        let calls = runs.live_calls.of(run);
        let mut changes = calls.channel.subscribe();
        loop {
            let piece = self.next_piece(&changes.borrow_and_update());
            let is_empty = |piece: &Piece| piece.text.is_empty() && piece.reasoning.is_empty();
            if !self.waits || !piece.as_ref().is_some_and(is_empty) {
                return Ok(piece);
            }
            tokio::select! {
                _ = changes.changed() => {}
                () = tokio::time::sleep(MAX_WAIT) => return Ok(piece),
                () = runs.cells.tasks.draining() => return Err(Error::stopping()),
            }
        }
    }
}
