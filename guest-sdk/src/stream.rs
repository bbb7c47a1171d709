//! Attached streams: a live conversation with one client, settled by one commit.

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::alarm::whole_ms;
use crate::bindings::live;
use crate::error::Fault;
use crate::trigger::{Entry, input};
use crate::{Acquire, Commit, Error, Result, Scope, Turn, json};

/// Serves a stream. The type is what the client opens it with; mark the `impl` with `#[stream]`.
pub trait StreamHandler: DeserializeOwned + JsonSchema {
    /// What `serve` passes to `commit`.
    type Output: Serialize + DeserializeOwned;
    /// What becomes of the stream when its client leaves.
    const ON_DETACH: OnDetach;

    /// Talks with the client, in an instance of its own. It is never run again.
    fn serve(&self, client: &Attached) -> Result<Self::Output>;

    /// Settles the stream, once, however it ended. The client gets the result.
    fn commit(self, ending: Ending<Self::Output>, turn: &Commit) -> Result<Value>;
}

/// What becomes of a stream whose client leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnDetach {
    /// Its handler is stopped.
    Abort,
    /// Its handler goes on, and a client can attach again.
    Continue,
}

/// How a stream ended.
#[derive(Debug)]
#[non_exhaustive]
pub enum Ending<T> {
    /// Its handler returned this.
    Completed(T),
    /// Its handler failed.
    Failed(Error),
    /// It was cancelled. The handler may have returned something within its grace.
    Cancelled(Option<T>),
    /// Its client left, and it aborts on that.
    Detached(Option<T>),
    /// The server stopped or crashed.
    Interrupted,
}

impl<T> Ending<T> {
    /// `completed`, `failed`, `cancelled`, `detached` or `interrupted`.
    pub fn status(&self) -> &'static str {
        match self {
            Self::Completed(_) => "completed",
            Self::Failed(_) => "failed",
            Self::Cancelled(_) => "cancelled",
            Self::Detached(_) => "detached",
            Self::Interrupted => "interrupted",
        }
    }
}

/// A stream's client. Frames are not stored.
pub struct Attached(Acquire);

impl std::ops::Deref for Attached {
    type Target = Acquire;

    fn deref(&self) -> &Acquire {
        &self.0
    }
}

impl Attached {
    /// Sends a frame. It waits for a client that is behind, and fails with `cancelled` once the stream is stopped.
    pub fn send_frame(&self, frame: impl Serialize) -> Result<()> {
        Ok(live::send_frame(&json::encode(&frame)?)?)
    }

    /// The client's next frame; `None` after `timeout`. It fails with `cancelled` once the stream is stopped.
    pub fn receive_frame<T: DeserializeOwned>(
        &self,
        timeout: Option<Duration>,
    ) -> Result<Option<T>> {
        live::receive_frame(timeout.map(whole_ms))?
            .map(|frame| json::decode(frame.as_bytes(), "the frame"))
            .transpose()
    }

    /// What the client's ticket vouches for; `null` if it came with a token.
    pub fn claims(&self) -> &Value {
        &self.info().claims
    }
}

fn ending<T: DeserializeOwned>(text: &str) -> Result<Ending<T>> {
    #[derive(Deserialize)]
    struct Wire {
        status: String,
        #[serde(default)]
        output: Box<RawValue>,
        error: Option<Fault>,
    }
    let Wire {
        status,
        output,
        error,
    } = json::decode(text.as_bytes(), "the ending")?;
    let result = error.map_or_else(
        || json::decode(output.get().as_bytes(), "the output"),
        |fault| Err(fault.into_error()),
    );
    Ok(match &*status {
        "completed" | "failed" => result.map_or_else(Ending::Failed, Ending::Completed),
        "cancelled" => Ending::Cancelled(result.ok()),
        "detached" => Ending::Detached(result.ok()),
        _ => Ending::Interrupted,
    })
}

impl Entry {
    pub const fn stream<T: StreamHandler>(name: &'static str) -> Self {
        Self {
            section: "streams",
            name,
            describe: || json!({"input": json::input_schema::<T>(), "on_detach": T::ON_DETACH}),
            work: |text| {
                json::encode(&input::<T>(text)?.serve(&Attached(Acquire(Scope::new(false))))?)
            },
            commit: |text, outcome| {
                json::encode(
                    &input::<T>(text)?
                        .commit(ending(outcome.unwrap_or_default())?, &Commit(Turn::new()))?,
                )
            },
        }
    }
}
