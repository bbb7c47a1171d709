//! Answering effects from the log, each checked against what the guest asks for now.

use std::collections::BTreeMap;

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::permission::approval_options;
use super::{Answer, EffectResult, Exit, RunScope};
use crate::base::text;
use crate::run::log::Payload;
use crate::run::log::Progress;
use crate::run::log::{self, Cursor};
use crate::run::log::{Asker, Awaited};
use crate::run::log::{Effect, Event};
use crate::run::scheduling::Abort;
use crate::store::Scan;
use crate::store::keys::{self, Table};
use crate::{Error, ErrorKind, Result, Timestamp};

const MAX_NAME_BYTES: usize = 200;
/// Longer options are recorded as their digest.
const MAX_OPTIONS_BYTES: usize = 200;

/// The effects that the log held when the worker began, and how far the guest has come through them.
pub struct History {
    /// The number of the guest's next effect.
    pub next: u64,
    recorded: Progress,
    cursor: Cursor,
    peeked: Option<Recorded>,
    /// The entry of the request for approval that the guest had made last, if it has not had the decision.
    open_approval: Option<u64>,
    /// The effect that is begun in the log, and its options, if those are recorded.
    begun: Option<(Effect, Option<String>)>,
}

struct Recorded {
    effect: Effect,
    options: Option<String>,
    result: Result<Payload>,
    draws: Option<u64>,
    at: Timestamp,
}

impl History {
    pub fn new(recorded: Progress, approvals: &[Awaited]) -> Self {
        let open_approval = approvals
            .iter()
            .find(|awaited| awaited.asker == Asker::Effect)
            .map(|awaited| awaited.seq);
        let begun = recorded
            .open
            .as_ref()
            .map(|open| (open.effect.clone(), None));
        Self {
            next: 0,
            recorded,
            cursor: Cursor::default(),
            peeked: None,
            open_approval,
            begun,
        }
    }

    pub fn is_replaying(&self) -> bool {
        self.next < self.recorded.effects
    }

    pub fn run_id(&self) -> &str {
        self.recorded.run_at(self.next)
    }

    /// The options of the effect that [`RunScope::expected`] has just given, if the log has them.
    fn expected_options(&self) -> Option<&str> {
        match (&self.peeked, &self.begun) {
            (Some(recorded), _) => recorded.options.as_deref(),
            (None, Some((begun, options))) if begun.number == self.next => options.as_deref(),
            _ => None,
        }
    }

    /// The next effect, were it this one. The arguments must be checked JSON.
    pub fn effect(&self, kind: &str, name: &str, arguments: &str) -> Effect {
        self.effect_at(self.next, kind, name, arguments)
    }

    fn effect_at(&self, number: u64, kind: &str, name: &str, arguments: &str) -> Effect {
        let run = self.recorded.run_at(number);
        let arguments = text::canonical(arguments);
        let identity = format!(
            r#"["{run}",{number},"{kind}",{{"arguments":{arguments},"name":{}}}]"#,
            Value::from(name)
        );
        let name = name[..name.floor_char_boundary(MAX_NAME_BYTES)].into();
        Effect {
            number,
            id: hex::encode(Sha256::digest(identity)),
            kind: kind.into(),
            name,
        }
    }
}

/// Options as they are recorded and compared: with their members sorted, and without those that are `null`.
pub fn comparable(options: &str) -> String {
    let text = match text::options::<BTreeMap<String, Value>>(options) {
        Ok(members) => {
            Value::from_iter(members.into_iter().filter(|(_, value)| !value.is_null())).to_string()
        }
        Err(_) => options.into(),
    };
    if text.len() > MAX_OPTIONS_BYTES {
        hex::encode(Sha256::digest(text))
    } else {
        text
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
    /// Reads what a replay needs besides the log's results. Call it before the guest begins.
    pub async fn prepare_replay(&mut self) -> Result<()> {
        if self
            .spec
            .origin
            .as_ref()
            .is_some_and(|origin| origin.by != "continue")
        {
            let mut seeds = Vec::new();
            for (key, seed) in self
                .runs
                .cells
                .turn(&self.run)
                .await?
                .scan(Table::Seeds, Scan::all())
                .await?
            {
                seeds.push((
                    keys::number_of(&key)?,
                    String::from_utf8_lossy(&seed).into(),
                ));
            }
            self.replay.set_fork_seeds(seeds);
        }
        // A request for approval is the start of its effect, so the code must come to ask for just that again.
        let Some(seq) = self
            .history
            .open_approval
            .filter(|_| self.history.begun.is_none())
        else {
            return Ok(());
        };
        let (_, event) = log::event(&*self.runs.cells.turn(&self.run).await?, seq).await?;
        if let Event::ApprovalRequested {
            reason,
            subject,
            deadline,
            timeout_ms,
            ..
        } = event
        {
            let subject = subject.text(&self.runs.cells, self.run.app()).await?;
            let effect = self.history.effect_at(
                self.history.recorded.effects,
                "approval",
                &reason,
                &subject,
            );
            let is_timeout_recorded = deadline.is_some() == timeout_ms.is_some();
            let options = is_timeout_recorded.then(|| comparable(&approval_options(timeout_ms)));
            self.history.begun = Some((effect, options));
        }
        Ok(())
    }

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
                .begun
                .as_ref()
                .map(|(effect, _)| effect)
                .filter(|begun| begun.number == history.next));
        }
        while history.peeked.is_none() {
            if history.cursor.needs_page() {
                history
                    .cursor
                    .read_page(&*self.runs.cells.turn(&self.run).await?)
                    .await?;
                tokio::task::consume_budget().await;
            }
            let seq = history.cursor.seq;
            let stored = history.cursor.take()?;
            if history.recorded.void.iter().any(|void| void.contains(&seq)) {
                continue;
            }
            history.peeked = match stored.event()? {
                Event::EffectCompleted {
                    effect,
                    output,
                    metadata,
                } => Some(Recorded {
                    effect,
                    options: metadata.options,
                    result: Ok(output),
                    draws: metadata.draws,
                    at: stored.at,
                }),
                Event::EffectFailed {
                    effect,
                    error,
                    metadata,
                } => Some(Recorded {
                    effect,
                    options: metadata.options,
                    result: Err(error),
                    draws: metadata.draws,
                    at: stored.at,
                }),
                _ => None,
            };
        }
        Ok(history.peeked.as_ref().map(|recorded| &recorded.effect))
    }

    /// Returns only if the log has no result for `effect`, and it is to be performed.
    pub(super) async fn replay_effect(&mut self, effect: &Effect) -> EffectResult<()> {
        if let Some(recorded) = self
            .expected()
            .await?
            .filter(|recorded| recorded.id != effect.id)
        {
            let alike = (&recorded.kind, &recorded.name) == (&effect.kind, &effect.name);
            let detail = if alike { " with other arguments" } else { "" };
            return Err(mismatch(recorded, format_args!("asks for {effect}{detail}")).into());
        }
        if let Some((recorded, asked)) =
            self.history.expected_options().zip(self.options.as_deref())
            && recorded != asked
        {
            return Err(mismatch(
                effect,
                format_args!("asks for it with the options {asked}, not {recorded}"),
            )
            .into());
        }
        let Some(Recorded {
            result, draws, at, ..
        }) = self.history.peeked.take()
        else {
            return if self.life.is_some() {
                Ok(())
            } else {
                Err(Exit::Abort(Abort::Replayed))
            };
        };
        self.advance(at);
        self.step_draws = draws;
        Err(Exit::Answer(match result {
            Ok(output) => Ok(output.text(&self.runs.cells, self.run.app()).await?),
            Err(error) => Err(error),
        }))
    }

    /// Checks that a guest that has returned left no recorded effect out. A trap speaks for itself.
    pub async fn check_all_replayed(&mut self, result: &Answer) -> Result<()> {
        let ending = match result {
            Ok(_) if self.is_in_step() => {
                return Err(ErrorKind::Trap.error("the run returned with a step still open"));
            }
            Ok(_) => "returns".into(),
            Err(error) if error.kind() == ErrorKind::Guest && !self.is_in_step() => {
                format!("fails ({error})")
            }
            Err(_) => return Ok(()),
        };
        self.expected()
            .await?
            .map_or(Ok(()), |recorded| Err(mismatch(recorded, ending)))
    }
}
