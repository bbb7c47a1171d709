//! Reading effects' results back from the log, each checked against what the code asks for now.

use std::collections::BTreeMap;
use std::fmt::Display;

use serde_json::Value;
use sha2::{Digest, Sha256};

use super::RunContext;
use super::permission::approval_options;
use crate::base::text;
use crate::run::log::{self, Asker, Awaited, Cursor, Effect, Event, Payload, Progress};
use crate::{Error, ErrorKind, Result, Timestamp};

const MAX_NAME_BYTES: usize = 200;
/// Longer options are recorded as their digest.
const MAX_OPTIONS_BYTES: usize = 200;

/// The effects that the log held when the worker began, and how many the code has passed.
pub struct History {
    /// The number of the next effect.
    next: u64,
    progress: Progress,
    cursor: Cursor,
    /// The result of effect `next`, once it has been read.
    peeked: Option<Recorded>,
    /// The entry of the code's last request for approval, if the code has not had the decision.
    open_approval: Option<u64>,
    /// The effect that the log shows begun and not ended, with its options if those are recorded.
    begun: Option<(Effect, Option<String>)>,
}

/// An effect whose result is in the log.
pub struct Recorded {
    effect: Effect,
    options: Option<String>,
    pub result: Result<Payload>,
    pub draws: Option<u64>,
    pub at: Timestamp,
}

impl Recorded {
    /// `None` for an entry that is no effect's result.
    fn of(event: Event, at: Timestamp) -> Option<Self> {
        let (effect, result, metadata) = match event {
            Event::EffectCompleted {
                effect,
                output,
                metadata,
            } => (effect, Ok(output), metadata),
            Event::EffectFailed {
                effect,
                error,
                metadata,
            } => (effect, Err(error), metadata),
            _ => return None,
        };
        Some(Self {
            effect,
            options: metadata.options,
            result,
            draws: metadata.draws,
            at,
        })
    }
}

impl History {
    pub fn new(progress: Progress, approvals: &[Awaited]) -> Self {
        let open_approval = approvals
            .iter()
            .find(|awaited| awaited.asker == Asker::Effect)
            .map(|awaited| awaited.seq);
        let begun = progress
            .open
            .as_ref()
            .map(|open| (open.effect.clone(), None));
        Self {
            next: 0,
            progress,
            cursor: Cursor::default(),
            peeked: None,
            open_approval,
            begun,
        }
    }

    /// Treats an open request for approval as the start of its effect, so that the code must ask
    /// for just that again.
    pub async fn load_open_approval(&mut self, context: &RunContext) -> Result<()> {
        let Some(seq) = self.open_approval else {
            return Ok(());
        };
        if self.begun.is_some() {
            return Ok(());
        }
        let cells = &context.runs.cells;
        let (_, event) = log::event(&*cells.turn(&context.run).await?, seq).await?;
        if let Event::ApprovalRequested {
            reason,
            subject,
            deadline,
            timeout_ms,
            for_user,
            ..
        } = event
        {
            let subject = subject.text(cells, context.app()).await?;
            let effect = self.effect_at(self.progress.effects, "approval", &reason, &subject);
            let is_timeout_recorded = deadline.is_some() == timeout_ms.is_some();
            let options = is_timeout_recorded
                .then(|| canonical_options(&approval_options(timeout_ms, for_user)));
            self.begun = Some((effect, options));
        }
        Ok(())
    }

    pub fn next_number(&self) -> u64 {
        self.next
    }

    pub fn advance(&mut self) {
        self.next += 1;
    }

    pub fn is_replaying(&self) -> bool {
        self.next < self.progress.effects
    }

    /// The id of the run that recorded the next effect. A fork inherits effects from other runs.
    pub fn run_id(&self) -> &str {
        self.progress.run_at(self.next)
    }

    /// Gives the next effect its number and id. `arguments` must be valid JSON.
    pub fn identify(&self, kind: &str, name: &str, arguments: &str) -> Effect {
        self.effect_at(self.next, kind, name, arguments)
    }

    fn effect_at(&self, number: u64, kind: &str, name: &str, arguments: &str) -> Effect {
        let run = self.progress.run_at(number);
        let arguments = text::canonical(arguments);
        let identity = format!(
            r#"["{run}",{number},"{kind}",{{"arguments":{arguments},"name":{}}}]"#,
            Value::from(name)
        );
        Effect {
            number,
            id: hex::encode(Sha256::digest(identity)),
            kind: kind.into(),
            name: name[..name.floor_char_boundary(MAX_NAME_BYTES)].into(),
        }
    }

    /// The effect that the log has next, whether it has ended or only begun.
    pub async fn expected(&mut self, context: &RunContext) -> Result<Option<&Effect>> {
        if !self.is_replaying() {
            let begun = self.begun.as_ref().map(|(effect, _)| effect);
            return Ok(begun.filter(|begun| begun.number == self.next));
        }
        while self.peeked.is_none() {
            if self.cursor.needs_page() {
                let turn = context.runs.cells.turn(&context.run).await?;
                self.cursor.read_page(&turn).await?;
                drop(turn);
                tokio::task::consume_budget().await;
            }
            let seq = self.cursor.seq;
            let stored = self.cursor.take()?;
            if !self.progress.is_void(seq) {
                self.peeked = Recorded::of(stored.event()?, stored.at);
            }
        }
        Ok(self.peeked.as_ref().map(|recorded| &recorded.effect))
    }

    /// The options of the effect that [`History::expected`] has just returned, if the log has them.
    fn expected_options(&self) -> Option<&str> {
        match (&self.peeked, &self.begun) {
            (Some(recorded), _) => recorded.options.as_deref(),
            (None, Some((begun, options))) if begun.number == self.next => options.as_deref(),
            _ => None,
        }
    }

    /// Takes the result of `effect`, if the log has one. Fails if the log has another effect next.
    pub async fn take(
        &mut self,
        context: &RunContext,
        effect: &Effect,
        options: Option<&str>,
    ) -> Result<Option<Recorded>> {
        if let Some(expected) = self.expected(context).await?
            && expected.id != effect.id
        {
            let is_alike = expected.kind == effect.kind && expected.name == effect.name;
            let detail = if is_alike {
                " with other arguments"
            } else {
                ""
            };
            return Err(mismatch(
                expected,
                format_args!("asks for {effect}{detail}"),
            ));
        }
        if let Some(expected) = self.expected_options()
            && let Some(asked) = options
            && expected != asked
        {
            let now = format!("asks for it with the options {asked}, not {expected}");
            return Err(mismatch(effect, now));
        }
        Ok(self.peeked.take())
    }

    /// Fails if the log has a further effect. `ending` says what the code does instead.
    pub async fn check_exhausted(&mut self, context: &RunContext, ending: &str) -> Result<()> {
        match self.expected(context).await? {
            Some(expected) => Err(mismatch(expected, ending)),
            None => Ok(()),
        }
    }
}

/// Options as they are recorded and compared: members are sorted, and `null` ones are left out.
pub fn canonical_options(options: &str) -> String {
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

fn mismatch(recorded: &Effect, now: impl Display) -> Error {
    ErrorKind::ReplayMismatch.error(format!(
        "effect {} of the log is {recorded}, but the code now {now}; outside its steps a run must \
         do the same every time, so keep its version, or fork it from an earlier entry",
        recorded.number
    ))
}
