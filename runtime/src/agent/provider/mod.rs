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
use self::body::MemberPath;
pub use self::draft::Draft;
#[cfg(any(test, feature = "__fuzz"))]
pub use self::events::check_stream;
pub use self::exchange::Exchange;
pub use self::fault::Fault;
use self::openai::OpenAi;
use super::catalog::OfferedTool;
use super::message::Request;
use crate::Result;
use crate::manifest::Model;

const PROVIDERS: &[&dyn Provider] = &[&OpenAi, &Anthropic];

/// The wire format of one provider's API.
trait Provider: Sync {
    /// The value of `provider` that selects this format in a manifest. Traces show it too.
    fn name(&self) -> &'static str;

    /// The request's method, URL and headers. `model.endpoint` has the base URL and the API key.
    fn head(&self, model: &Model) -> Result<http::request::Builder>;

    /// The request's whole body, but for the cap on the answer's tokens. It must pass through
    /// [`merge_options`], after which the members that no option may replace are written.
    fn body(&self, model: &Model, request: &Request, tools: &[OfferedTool]) -> Value;

    /// Where in `body` the cap on the answer's tokens goes, as in `["config", "maxTokens"]`. The
    /// cap is granted only once the body has been measured, so [`Body`] writes it.
    fn max_tokens_path(&self, model: &Model, body: &Value) -> MemberPath;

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

/// The body of a request, still without the cap on the answer's tokens.
pub fn body(model: &Model, request: &Request, tools: &[OfferedTool]) -> Body {
    let provider = provider_of(model);
    let body = provider.body(model, request, tools);
    Body::new(&body, provider.max_tokens_path(model, &body))
}

/// Writes the manifest's `options` for the model into `body`. An option that is an object adds to a
/// member that is one. Any other replaces the member.
fn merge_options(body: &mut Value, model: &Model) {
    for (name, option) in &model.options {
        match (&mut body[name], option) {
            (Value::Object(members), Value::Object(more)) => members.extend(more.clone()),
            (member, option) => *member = option.clone(),
        }
    }
}
