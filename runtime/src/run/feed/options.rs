//! What a client can ask of a feed.

use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use super::event::FeedEventKind;
use crate::{ErrorKind, Result};

/// The protocol in which a feed is sent over HTTP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum FeedFormat {
    /// Torpor's own events.
    #[default]
    Torpor,
    /// The AI SDK's UI message stream.
    AiSdk,
    /// The AG-UI protocol.
    AgUi,
}

/// Where a feed begins, and what it shows.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct FeedOptions {
    /// The protocol.
    pub format: FeedFormat,
    /// Begin after the event with this position, or after the request for this approval.
    pub after: Option<String>,
    /// What to leave out, with commas between: `text`, `reasoning`, `tools`, `children`, and
    /// `model:NAME` for all calls of one model.
    pub hide: Option<String>,
    /// For AG-UI: the `threadId` to answer with.
    pub thread_id: Option<String>,
    /// For AG-UI: the `runId` to answer with.
    pub run_id: Option<String>,
    /// For AG-UI: the messages that the client has, without which nothing can be taken back.
    #[schemars(skip)]
    pub messages: Option<Vec<Value>>,
    /// Whether to show the messages of errors and the reasons of reviewers' approvals, which are
    /// not for end users.
    #[serde(skip)]
    pub details: bool,
}

/// What a reader shows, from its [`FeedOptions`].
#[derive(Clone, Default)]
pub struct Filter {
    /// The run's result is then shown instead, so that the app can check it first.
    pub hides_text: bool,
    pub hides_reasoning: bool,
    pub hides_tools: bool,
    pub hides_children: bool,
    pub hidden_models: Vec<String>,
    pub has_details: bool,
    /// Whether a tool call that has others beside it is shown only once something happens to it.
    /// The AI SDK sends a confirmation only if no other call of the last step is open.
    pub defers_tools: bool,
}

impl Filter {
    pub fn new(options: &FeedOptions) -> Result<Self> {
        let mut filter = Self {
            has_details: options.details,
            defers_tools: options.format == FeedFormat::AiSdk,
            ..Self::default()
        };
        for name in options.hide.as_deref().unwrap_or_default().split(',') {
            match name.trim() {
                "" => {}
                "text" => filter.hides_text = true,
                "reasoning" => filter.hides_reasoning = true,
                "tools" => filter.hides_tools = true,
                "children" => filter.hides_children = true,
                other => {
                    let model = other.strip_prefix("model:").ok_or_else(|| {
                        ErrorKind::InvalidRequest.error(format!(
                            "a feed cannot hide {other:.64?}; `hide` takes `text`, `reasoning`, \
                             `tools`, `children` and `model:NAME`"
                        ))
                    })?;
                    filter.hidden_models.push(model.into());
                }
            }
        }
        Ok(filter)
    }

    /// Whether a piece of a model's message is left out. Reasoning often quotes the text.
    pub fn hides(&self, event: &FeedEventKind) -> bool {
        match event {
            FeedEventKind::Text { .. } => self.hides_text,
            FeedEventKind::Reasoning { .. } => self.hides_text || self.hides_reasoning,
            _ => false,
        }
    }
}
