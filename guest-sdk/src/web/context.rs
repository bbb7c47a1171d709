//! What a handler can reach, and handing its request over.

use std::net::IpAddr;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Body, Response};
use crate::bindings::{Address, web as host};
use crate::error::ErrorJson;
use crate::time::whole_ms;
use crate::{Actor, Error, Result, Scope, json};

/// One request's access to the app. It acts for the request's user, and reaches only that user's
/// runs. Each call, send and start takes effect at once, and returns when that is durable.
pub struct Web(Scope);

impl std::ops::Deref for Web {
    type Target = Scope;

    fn deref(&self) -> &Scope {
        &self.0
    }
}

/// The protocol of a run's feed.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FeedFormat {
    /// Torpor's own events.
    #[default]
    Torpor,
    /// The AI SDK's UI message stream.
    AiSdk,
    /// AG-UI.
    AgUi,
}

/// How a run's feed is sent.
#[derive(Clone, Debug, Default, Serialize)]
pub struct FeedOptions {
    format: FeedFormat,
    after: Option<String>,
    hide: Option<String>,
    thread_id: Option<String>,
    run_id: Option<String>,
}

impl From<FeedFormat> for FeedOptions {
    fn from(format: FeedFormat) -> Self {
        Self {
            format,
            ..Self::default()
        }
    }
}

impl FeedOptions {
    /// Begins after this position or approval. The default is the request's `Last-Event-ID`.
    pub fn after(self, position: impl Into<String>) -> Self {
        Self {
            after: Some(position.into()),
            ..self
        }
    }

    /// Leaves out some of `text`, `reasoning`, `tools`, `children` and `model:NAME`.
    pub fn hide(self, parts: &[&str]) -> Self {
        Self {
            hide: Some(parts.join(",")),
            ..self
        }
    }

    /// For AG-UI: the `threadId` and the `runId` that the client has sent.
    pub fn ag_ui_ids(self, thread_id: impl Into<String>, run_id: impl Into<String>) -> Self {
        Self {
            thread_id: Some(thread_id.into()),
            run_id: Some(run_id.into()),
            ..self
        }
    }
}

/// A run at one moment.
#[derive(Deserialize)]
pub struct RunState {
    status: String,
    output: Option<Box<RawValue>>,
    error: Option<ErrorJson>,
}

impl RunState {
    /// Its status, such as `running`, `suspended`, `completed` or `cancelled`.
    pub fn status(&self) -> &str {
        &self.status
    }

    /// Its result if it has completed, its error if it has ended otherwise, and else `None`.
    pub fn output<T: DeserializeOwned>(self) -> Result<Option<T>> {
        if self.status != "completed" {
            return self.error.map_or(Ok(None), |error| Err(error.into_error()));
        }
        let output = self.output.unwrap_or_default();
        json::decode(output.get().as_bytes(), "the run's result").map(Some)
    }
}

impl Web {
    pub(super) fn new() -> Self {
        Self(Scope::new(false))
    }

    /// The client's address, as far as the server's trusted proxies can tell.
    pub fn client_address(&self) -> Option<IpAddr> {
        self.info().client_address
    }

    /// One of the user's runs once it has ended, or as it is after `timeout`.
    pub fn wait_for_run(&self, id: &str, timeout: Duration) -> Result<RunState> {
        let state = host::get_run(id, whole_ms(timeout))?;
        json::decode(state.as_bytes(), "the run")
    }

    /// A response that the host replaces with the feed of one of the user's runs. Headers that are
    /// added to it are kept.
    pub fn hand_over_to_feed(
        &self,
        run: &str,
        options: impl Into<FeedOptions>,
    ) -> Result<Response> {
        let options = json::encode(&options.into())?;
        handover(host::hand_over_to_feed(run, &options)?)
    }

    /// A response that connects the client's WebSocket to an actor. The open handler gets
    /// `parameters`, an object or `()`, and the socket has the user's claims.
    pub fn hand_over_to_socket<A: Actor>(
        &self,
        name: &str,
        parameters: impl Serialize,
    ) -> Result<Response> {
        socket_handover(A::CLASS, name, &json::encode(&parameters)?, None)
    }

    /// Like [`Web::hand_over_to_socket`], for a class by its name, and with other claims.
    pub fn hand_over_to_socket_with(
        &self,
        class: &str,
        name: &str,
        parameters: impl Serialize,
        claims: impl Serialize,
    ) -> Result<Response> {
        let claims = json::encode(&claims)?;
        socket_handover(class, name, &json::encode(&parameters)?, Some(&claims))
    }
}

fn socket_handover(
    class: &str,
    name: &str,
    parameters: &str,
    claims: Option<&str>,
) -> Result<Response> {
    let to = Address {
        class_name: class.into(),
        name: name.into(),
    };
    handover(host::hand_over_to_socket(&to, parameters, claims)?)
}

fn handover(token: String) -> Result<Response> {
    ::http::Response::builder()
        .header("torpor-handover", token)
        .body(Body::default())
        .map_err(Error::from)
}
