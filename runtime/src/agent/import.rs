//! The `agent` import.

use super::message::{KNOWN_MEMBERS, ToolCall};
use crate::base::text;
use crate::run::{Answer, EffectResult, RunScope, effect, refuse, scope};
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, agent};

impl RunScope {
    async fn call_chosen_tools(&mut self, calls: &str) -> EffectResult<Answer> {
        let json = text::payload(calls, "the tool calls", self.class.limits()).map_err(refuse)?;
        let calls: Vec<ToolCall> = text::options(&json).map_err(refuse)?;
        // This refusal is recorded, so a log in which the calls were made still replays.
        if let Err(error) = text::check_members::<Vec<ToolCall>>(&json, KNOWN_MEMBERS)
            && self
                .next_recorded_kind()
                .await?
                .is_none_or(|kind| kind == "answer")
        {
            return self.record_answer("call-tools", Err(error)).await;
        }
        // Only the servers that are called need be listed.
        let tools = self.class.agent.tools.keys();
        let called: Vec<_> = tools
            .filter(|tool| {
                calls
                    .iter()
                    .any(|call| call.name.split('_').next() == Some(tool))
            })
            .cloned()
            .collect();
        let offered = self.offered(Some(&called)).await?;
        let results = text::to_json(self.call_tools(&calls, &offered).await?);
        self.record_answer("call-tools", results).await
    }

    async fn read_usage(&mut self) -> EffectResult<Answer> {
        let (effect, journal) = self.begin("usage", "so far", "null").await?;
        let usage = text::to_json(journal.state().usage);
        self.record(journal, effect, usage).await
    }
}

impl agent::Host for Guest {
    async fn submit(&mut self, request: String) -> Result<String, Failure> {
        effect!(scope(self)?, submit(&request))
    }

    async fn complete(&mut self, request: String) -> Result<String, Failure> {
        effect!(scope(self)?, complete(&request))
    }

    async fn call_tools(&mut self, calls: String) -> Result<String, Failure> {
        effect!(scope(self)?, call_chosen_tools(&calls))
    }

    async fn usage(&mut self) -> Result<String, Failure> {
        effect!(scope(self)?, read_usage())
    }
}
