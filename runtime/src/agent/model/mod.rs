//! Calling a model, whatever for.
//!
//! An [`Operation`] says what is asked, and what is recorded of the answer. `call` performs one as
//! an effect, with reservations, retries and charges, and `send` makes each of its attempts. `chat`
//! is the operation of a chat model, whose messages `prepare` makes fit to send. `embed` is that of
//! an embedding model. `need` says what a request reserves, and `check` makes one small call
//! outside any run. `gateway` meters the requests that a guest writes itself, and `live` shows
//! an answer in its run's feed.

mod call;
mod chat;
mod check;
mod embed;
mod gateway;
mod live;
mod need;
mod prepare;
mod send;

use std::sync::Arc;

use serde_json::Value;

pub use self::call::ModelCall;
pub use self::chat::ChatOperation;
pub use self::check::{ModelCheck, ModelCheckFailure, TrialCall};
pub use self::embed::{EmbedOperation, EmbeddedBatch, MARKER_TOKENS_PER_TEXT, embedder_of};
pub use self::gateway::find_model_route;
pub use self::need::has_reached;
pub use self::prepare::Preparer;
use super::provider::{Draft, Fault, Outgoing, Quirk, Quirks, provider_of};
use crate::app::Class;
use crate::manifest::{Model, ModelKind};
use crate::metering::Usage;
use crate::sandbox::egress::Scrubber;
use crate::{ErrorKind, Result};

/// Something that a model is asked to do.
pub trait Operation: Sync {
    /// Its `gen_ai.operation.name` in traces.
    fn name(&self) -> &'static str;

    /// Further attributes of its span, as an object.
    fn attributes(&self) -> Value;

    /// Whether the answer shows in the run's feed.
    fn is_live_text(&self) -> bool;

    fn write(&self, quirks: &Quirks) -> Result<Outgoing>;

    /// The quirks that the message of a refused request may point to, the likeliest first.
    fn quirks_in(&self, model: &Model, refusal: &str) -> Vec<Quirk> {
        provider_of(model).quirks_in(refusal)
    }

    /// Checks that a whole answer fits the request that was written last.
    fn check(&self, _draft: &Draft) -> Result<(), Fault> {
        Ok(())
    }

    /// What a request with a body of `body_bytes` needs.
    fn tokens(&self, body_bytes: usize) -> Tokens;

    /// The result, as JSON, of the effect with the number `effect`.
    fn result(
        &self,
        draft: Draft,
        usage: Usage,
        scrubber: &Scrubber,
        effect: u64,
    ) -> Result<String>;
}

/// The tokens of a request that has not been made yet.
pub struct Tokens {
    pub estimate_in: u64,
    /// What is reserved, in case the estimate is low.
    pub most_in: u64,
    pub out: TokensOut,
}

#[derive(Clone, Copy)]
pub enum TokensOut {
    /// The call needs room for this many. An operation without an answer in tokens needs 0.
    Exactly(u64),
    /// The call takes what the budget has left.
    Flexible,
}

/// The class's model with that name, or else its first of that kind.
pub fn granted_model(class: &Class, kind: ModelKind, name: Option<&str>) -> Result<Arc<Model>> {
    let is_wanted = |model: &&Arc<Model>| match name {
        Some(name) => model.name == name,
        None => model.kind == kind,
    };
    let table = &class.grants.table;
    let name = name.unwrap_or("NAME");
    let line = match kind {
        ModelKind::Chat => "",
        ModelKind::Embedding => " with `kind = \"embedding\"`",
    };
    match class.agent.models.iter().find(is_wanted) {
        Some(model) if model.kind == kind => Ok(model.clone()),
        Some(_) => Err(ErrorKind::InvalidRequest.error(format!(
            "the model `{name}` is of the wrong kind: one with `kind = \"embedding\"` can only \
             embed, and any other can only chat"
        ))),
        None => Err(ErrorKind::Forbidden.error(format!(
            "`{table}` has no such model\n  declare it under [models.{name}] in torpor.toml{line}, \
             and add:\n    [{table}]\n    models = [{name:?}]"
        ))),
    }
}
