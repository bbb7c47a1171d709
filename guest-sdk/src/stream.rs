//! Attached streams: a live conversation with one client, settled by one commit.

use std::time::Duration;

use schemars::JsonSchema;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use crate::bindings::live;
use crate::error::ErrorJson;
use crate::time::whole_ms;
use crate::trigger::{TaskHandler, parse_input};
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
    /// It was cancelled. The handler may have returned a value within its grace period.
    Cancelled(Option<T>),
    /// Its client left, and its `ON_DETACH` is `Abort`.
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
    /// Sends a frame. It waits for a client that is behind, and fails with `cancelled` once the
    /// stream is stopped.
    pub fn send_frame(&self, frame: impl Serialize) -> Result<()> {
        Ok(live::send_frame(&json::encode(&frame)?)?)
    }

    /// The client's next frame; `None` after `timeout`. It fails with `cancelled` once the stream
    /// is stopped.
    pub fn receive_frame<T: DeserializeOwned>(
        &self,
        timeout: Option<Duration>,
    ) -> Result<Option<T>> {
        live::receive_frame(timeout.map(whole_ms))?
            .map(|frame| json::decode(frame.as_bytes(), "the frame"))
            .transpose()
    }

    /// The claims of the client's ticket, or `null` if the client came with a token.
    pub fn claims(&self) -> &Value {
        &self.info().claims
    }
}

/// How a stream ended, as the host's JSON has it.
#[derive(Deserialize)]
struct EndingJson {
    status: String,
    #[serde(default)]
    output: Box<RawValue>,
    error: Option<ErrorJson>,
}

fn parse_ending<T: DeserializeOwned>(text: &str) -> Result<Ending<T>> {
    let ending: EndingJson = json::decode(text.as_bytes(), "the ending")?;
    let result = match ending.error {
        Some(error) => Err(error.into_error()),
        None => json::decode(ending.output.get().as_bytes(), "the output"),
    };
    Ok(match ending.status.as_str() {
        "completed" | "failed" => result.map_or_else(Ending::Failed, Ending::Completed),
        "cancelled" => Ending::Cancelled(result.ok()),
        "detached" => Ending::Detached(result.ok()),
        _ => Ending::Interrupted,
    })
}

impl TaskHandler {
    pub const fn stream<T: StreamHandler>(name: &'static str) -> Self {
        Self {
            section: "streams",
            name,
            describe: || json!({"input": json::input_schema::<T>(), "on_detach": T::ON_DETACH}),
            work: |input| {
                let handler = parse_input::<T>(input)?;
                let client = Attached(Acquire(Scope::new(false)));
                json::encode(&handler.serve(&client)?)
            },
            commit: |input, ending| {
                let handler = parse_input::<T>(input)?;
                let ending = parse_ending(ending.unwrap_or_default())?;
                json::encode(&handler.commit(ending, &Commit(Turn::new()))?)
            },
        }
    }
}
