//! Answering effects from the log, each checked against what the guest asks for now.

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::{Answer, Exit, Flow, RunScope};
use crate::run::event::{Effect, Event};
use crate::run::log::Cursor;
use crate::run::payload::Payload;
use crate::run::state::Progress;
use crate::run::workers::Halt;
use crate::{Error, ErrorKind, Result, Timestamp, text};

const MAX_NAME_BYTES: usize = 200;

/// The effects that the log held when the worker began, and how far the guest has come through them.
pub struct History {
    /// The number of the guest's next effect.
    pub next: u64,
    recorded: Progress,
    cursor: Cursor,
    peeked: Option<Recorded>,
}

struct Recorded {
    effect: Effect,
    result: Result<Payload>,
    at: Timestamp,
}

impl History {
    pub fn new(recorded: Progress) -> Self {
        Self { next: 0, recorded, cursor: Cursor::default(), peeked: None }
    }

    pub fn is_replaying(&self) -> bool {
        self.next < self.recorded.effects
    }

    pub fn run_id(&self) -> &str {
        self.recorded.run_at(self.next)
    }

    /// The next effect, were it this one. The arguments must be checked JSON.
    pub fn effect(&self, kind: &str, name: &str, arguments: &str) -> Effect {
        let (run, number, arguments) = (self.run_id(), self.next, text::canonical(arguments));
        let identity =
            format!(r#"["{run}",{number},"{kind}",{{"arguments":{arguments},"name":{}}}]"#, Value::from(name));
        let name = name[..name.floor_char_boundary(MAX_NAME_BYTES)].into();
        Effect { number, id: hex::encode(Sha256::digest(identity)), kind: kind.into(), name }
    }
}

fn mismatch(recorded: &Effect, now: impl std::fmt::Display) -> Error {
    ErrorKind::ReplayMismatch.error(format!(
        "effect {} of the log is {recorded}, but the code now {now}; outside its steps a run must do the same \
         every time, so keep its version, or fork it from an earlier entry",
        recorded.number
    ))
}

impl RunScope {
    pub fn is_replaying(&self) -> bool {
        self.history.is_replaying()
    }

    /// The kind of the effect that the log has next.
    pub async fn next_recorded_kind(&mut self) -> Result<Option<String>> {
        Ok(self.expected().await?.map(|effect| effect.kind.clone()))
    }

    /// The effect that the log has next, ended or begun.
    pub(super) async fn expected(&mut self) -> Result<Option<&Effect>> {
        let history = &mut self.history;
        if history.next >= history.recorded.effects {
            return Ok(history
                .recorded
                .open
                .as_ref()
                .map(|open| &open.effect)
                .filter(|open| open.number == history.next));
        }
        while history.peeked.is_none() {
            if history.cursor.needs_page() {
                history.cursor.read_page(&*self.runs.cells.turn(&self.run).await?).await?;
                tokio::task::consume_budget().await;
            }
            let (seq, stored) = (history.cursor.seq, history.cursor.take()?);
            if history.recorded.void.iter().any(|void| void.contains(&seq)) {
                continue;
            }
            history.peeked = match stored.event()? {
                Event::EffectCompleted { effect, output, .. } => {
                    Some(Recorded { effect, result: Ok(output), at: stored.at })
                }
                Event::EffectFailed { effect, error, .. } => {
                    Some(Recorded { effect, result: Err(error), at: stored.at })
                }
                _ => None,
            };
        }
        Ok(history.peeked.as_ref().map(|recorded| &recorded.effect))
    }

    /// Returns only if the log has no result for `effect`, and it is to be performed.
    pub(super) async fn replay_effect(&mut self, effect: &Effect) -> Flow<()> {
        if let Some(recorded) = self.expected().await?.filter(|recorded| recorded.id != effect.id) {
            let alike = (&recorded.kind, &recorded.name) == (&effect.kind, &effect.name);
            let detail = if alike { " with other arguments" } else { "" };
            return Err(mismatch(recorded, format_args!("asks for {effect}{detail}")).into());
        }
        let Some(Recorded { result, at, .. }) = self.history.peeked.take() else {
            return if self.life.is_some() { Ok(()) } else { Err(Exit::Halt(Halt::Replayed)) };
        };
        self.advance(at);
        Err(Exit::Answer(match result {
            Ok(output) => Ok(output.text(&self.runs.cells, self.run.app()).await?),
            Err(error) => Err(error),
        }))
    }

    /// Checks that a guest that has returned left no recorded effect out. A trap speaks for itself.
    pub async fn check_all_replayed(&mut self, result: &Answer) -> Result<()> {
        let ending = match result {
            Ok(_) if self.is_in_step() => return Err(ErrorKind::Trap.error("the run returned with a step still open")),
            Ok(_) => "returns".into(),
            Err(error) if error.kind() == ErrorKind::Guest && !self.is_in_step() => format!("fails ({error})"),
            Err(_) => return Ok(()),
        };
        self.expected().await?.map_or(Ok(()), |recorded| Err(mismatch(recorded, ending)))
    }
}
