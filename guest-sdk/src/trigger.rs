//! Durable triggers: outside work that follows a commit, and is settled once.

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::bindings::live;
use crate::time::whole_ms;
use crate::{Error, Result, Scope, Turn, json};

/// What is enqueued for a trigger. `#[trigger]` implements it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an intent",
    note = "mark its `impl Trigger` with #[trigger]"
)]
pub trait Intent: Serialize {
    /// The trigger's name.
    const TRIGGER: &'static str;
}

/// Outside work. The type is its intent; mark the `impl` with `#[trigger]`.
pub trait Trigger: Intent + DeserializeOwned + JsonSchema {
    /// What `acquire` passes to `commit`.
    type Output: Serialize + DeserializeOwned;
    /// What a request to cancel does.
    const CANCELLATION: Cancellation;

    /// Does the work, in an instance of its own. After a crash it runs again, so give providers
    /// [`IntentId::key`].
    fn acquire(&self, work: &Acquire) -> Result<Self::Output>;

    /// Settles the intent, at most once.
    fn commit(self, output: Self::Output, turn: &Commit) -> Result<()>;

    /// Settles an intent that was cancelled before it began, or whose `acquire` passed on the error
    /// of [`Acquire::check`].
    fn commit_cancelled(self, turn: &Commit) -> Result<()>;
}

/// What a request to cancel an intent does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cancellation {
    /// `acquire` is told, and may end as cancelled.
    Cooperative,
    /// The request is refused.
    Ignored,
}

/// Whether an earlier attempt may have been made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Mode {
    /// This is the first attempt.
    #[default]
    Normal,
    /// An earlier attempt failed or was interrupted, and may have reached the provider.
    #[serde(other)]
    Redrive,
}

/// The identity of an intent. It is the same in each attempt.
#[derive(Clone, Debug, Default, Deserialize)]
#[non_exhaustive]
pub struct IntentId {
    /// Its id within its actor.
    pub id: u64,
    /// The number of the fact that it came with.
    pub event: u64,
    /// An idempotency key, made of those two and the actor.
    pub key: String,
    mode: Mode,
}

/// One attempt at an intent. It has no access to the actor's state.
pub struct Acquire(pub(crate) Scope);

impl std::ops::Deref for Acquire {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.0
    }
}

impl Acquire {
    /// Which intent this is.
    pub fn intent(&self) -> &IntentId {
        &self.info().intent
    }

    /// Whether this attempt is the first.
    pub fn mode(&self) -> Mode {
        self.intent().mode
    }

    /// Fails with `cancelled` if the work has been asked to stop. Return that error to end as
    /// cancelled.
    pub fn check(&self) -> Result<()> {
        self.pause(Duration::ZERO)
    }

    /// Sleeps, and fails as [`Acquire::check`] does as soon as the work is asked to stop.
    pub fn pause(&self, duration: Duration) -> Result<()> {
        if live::cancelled(whole_ms(duration)) {
            Err(Error::new("cancelled", "the work was cancelled"))
        } else {
            Ok(())
        }
    }
}

/// The turn that settles an intent or a stream. It can use the ledger, intents, sockets and sends,
/// but cannot do I/O.
pub struct Commit(pub(crate) Turn);

impl std::ops::Deref for Commit {
    type Target = Turn;

    fn deref(&self) -> &Turn {
        &self.0
    }
}

impl Commit {
    /// Which intent this settles.
    pub fn intent(&self) -> &IntentId {
        &self.info().intent
    }
}

/// A trigger or a stream handler with its type erased, as the registry holds it.
#[doc(hidden)]
pub struct TaskHandler {
    /// Where the app's description lists it: `triggers` or `streams`.
    pub(crate) section: &'static str,
    pub(crate) name: &'static str,
    pub(crate) describe: fn() -> Value,
    /// A trigger's `acquire`, or a stream's `serve`.
    pub(crate) work: fn(&str) -> Result<String>,
    /// Takes the input and the outcome, which is `None` for a cancelled intent.
    pub(crate) commit: fn(&str, Option<&str>) -> Result<String>,
}

/// Parses the input of a trigger or a stream. `null` is also tried as `{}`, since a struct without
/// fields may be written as either.
pub fn parse_input<T: DeserializeOwned>(text: &str) -> Result<T> {
    let parsed = match json::parse(text.as_bytes()) {
        Err(_) if text == "null" => json::parse(b"{}"),
        parsed => parsed,
    };
    parsed.map_err(|reason| Error::new(json::INVALID_ARGUMENTS, reason).permanent())
}

impl TaskHandler {
    pub const fn trigger<T: Trigger>() -> Self {
        Self {
            section: "triggers",
            name: T::TRIGGER,
            describe: || {
                json!({
                    "input": json::input_schema::<T>(),
                    "cancellation": T::CANCELLATION,
                    "commit_cancelled": true,
                })
            },
            work: |input| {
                let intent = parse_input::<T>(input)?;
                json::encode(&intent.acquire(&Acquire(Scope::new(false)))?)
            },
            commit: |input, output| {
                let intent = parse_input::<T>(input)?;
                let turn = Commit(Turn::new());
                match output {
                    Some(output) => {
                        let output = json::decode(output.as_bytes(), "the output")?;
                        intent.commit(output, &turn)?;
                    }
                    None => intent.commit_cancelled(&turn)?,
                }
                Ok(String::new())
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mode_of_a_later_host_is_taken_for_a_redrive() {
        let intent: IntentId =
            json::parse(br#"{"id": 1, "event": 2, "key": "k", "mode": "later"}"#).unwrap();
        assert_eq!((intent.key.as_str(), intent.mode), ("k", Mode::Redrive));
    }
}
