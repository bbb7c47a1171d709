//! Model providers: the wire format of each, and one HTTP exchange with any of them.
//!
//! To add a provider, implement [`Provider`] in a file of this folder and list it in
//! [`PROVIDERS`]. No other folder knows which providers exist: a manifest's `provider` is text that
//! is checked against [`provider_names`].

mod anthropic;
mod body;
mod draft;
mod events;
mod exchange;
mod fault;
mod openai;
#[cfg(test)]
mod tests;

use serde_json::Value;

use self::anthropic::Anthropic;
pub use self::body::Body;
pub use self::draft::Draft;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::events::check_stream;
pub use self::exchange::Exchange;
pub use self::fault::Fault;
use self::openai::OpenAi;
use super::catalog::OfferedTool;
use super::message::Request;
use crate::Result;
use crate::manifest::{Endpoint, Model};

const PROVIDERS: &[&dyn Provider] = &[&OpenAi, &Anthropic];

/// The wire format of one provider's API.
trait Provider: Sync {
    /// The value of `provider` that selects this format in a manifest. Traces show it too.
    fn name(&self) -> &'static str;

    /// The members of a request's body that are this provider's own. [`body()`] adds the rest.
    fn body(&self, model: &Model, request: &Request, tools: &[OfferedTool]) -> Value;

    /// Returns the request's method, URL and headers, and writes `max_tokens` into its `body`.
    fn prepare(
        &self,
        endpoint: &Endpoint,
        body: &mut Body,
        max_tokens: u64,
    ) -> Result<http::request::Builder>;

    /// Reads an answer that was not streamed into `draft`.
    fn read_answer(&self, answer: &Value, draft: &mut Draft) -> Result<(), Fault>;

    /// Reads the data of one server-sent event into `draft`. Returns whether it is the last event.
    fn read_event(&self, data: &str, draft: &mut Draft) -> Result<bool, Fault>;

    /// Whether `draft` is a complete answer, although its stream closed without a last event.
    fn is_complete_at_close(&self, draft: &Draft) -> bool;
}

/// The values that `provider` can have in a manifest.
pub fn provider_names() -> Vec<&'static str> {
    PROVIDERS.iter().map(|provider| provider.name()).collect()
}

fn provider_of(model: &Model) -> &'static dyn Provider {
    PROVIDERS
        .iter()
        .copied()
        .find(|provider| provider.name() == model.provider)
        .expect("a deployment has checked each model against `provider_names`")
}

/// The body of a request, still without a limit on the answer's tokens.
pub fn body(model: &Model, request: &Request, tools: &[OfferedTool]) -> Body {
    let mut body = provider_of(model).body(model, request, tools);
    for (name, option) in &model.options {
        match (&mut body[name], option) {
            (Value::Object(members), Value::Object(more)) => members.extend(more.clone()),
            (member, option) => *member = option.clone(),
        }
    }
    if let Some(temperature) = request.temperature {
        body["temperature"] = temperature.into();
    }
    body["model"] = model.id.clone().into();
    body["stream"] = model.stream.into();
    Body::new(&body)
}
