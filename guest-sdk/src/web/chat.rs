//! Serving a chat to the AI SDK's and AG-UI's clients. The host speaks their protocols.

use serde::Serialize;
use serde_json::{Map, Value};

use super::{Request, Response, Web};
use crate::bindings::{Address, chat as host};
use crate::{Actor, Result, StartOptions, json};

/// How a chat's messages are answered, and what its users see of that.
#[derive(Clone, Debug, Default, Serialize)]
pub struct ChatOptions {
    input: Map<String, Value>,
    start: StartOptions,
    hide: Vec<String>,
}

impl ChatOptions {
    /// Gives each run a further argument.
    pub fn input(mut self, name: impl Into<String>, value: impl Into<Value>) -> Self {
        self.input.insert(name.into(), value.into());
        self
    }

    /// Each run's priority and limits.
    pub fn start(self, start: StartOptions) -> Self {
        Self { start, ..self }
    }

    /// Keeps some of `reasoning`, `tools`, `children` and `model:NAME` from the client.
    pub fn hide(self, parts: &[&str]) -> Self {
        Self {
            hide: parts.iter().map(|part| (*part).into()).collect(),
            ..self
        }
    }
}

impl Web {
    /// Serves a request of a chat client, for the chats of the actor `name`. Give it every request
    /// under the chat's path. Whoever gets this far can read those chats, so name the actor by the
    /// user's id.
    ///
    /// Each message starts one run of `handler`, once the earlier ones have been answered. That
    /// takes `conversation: String`, to pass to [`Prompt::continuing`](crate::Prompt::continuing),
    /// and may take the message's `text: String`.
    pub fn chat<A: Actor>(&self, request: Request, name: &str, handler: &str) -> Result<Response> {
        self.chat_with(request, A::CLASS, name, handler, ChatOptions::default())
    }

    /// Like [`Web::chat`], for a class by its name, and with options.
    pub fn chat_with(
        &self,
        request: Request,
        class: &str,
        name: &str,
        handler: &str,
        options: ChatOptions,
    ) -> Result<Response> {
        let to = Address {
            class_name: class.into(),
            name: name.into(),
        };
        let (head, body) = request.into_parts();
        let method = head.method.as_str();
        let path = head.uri.path_and_query().map_or("/", |path| path.as_str());
        let options = json::encode(&options)?;
        let served = host::serve(&to, handler, method, path, &body.text()?, &options)?;

        let mut response = ::http::Response::builder().status(served.status);
        for (name, value) in served.headers {
            response = response.header(name, value);
        }
        Ok(response.body(served.body.into())?)
    }
}
