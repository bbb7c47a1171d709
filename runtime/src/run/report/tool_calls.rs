//! A short record of each of a run's tool calls, for its status and its event. The log has them whole.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::cell::View;
use crate::run::log::journal::{AsTurn, Journal};
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

const MAX_TEXT_BYTES: usize = 2048;
const MAX_IN_EVENT: usize = 200;

/// A tool call that has ended. Its input and output are cut at 2 KiB.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct ToolUse {
    /// The tool.
    pub tool: String,
    /// Its arguments, as JSON text.
    pub input: String,
    /// Its result or its error, as the model got it.
    pub output: String,
    /// Whether it failed.
    pub is_error: bool,
    /// How long it took, in milliseconds.
    pub duration_ms: u64,
}

/// Where an agent stood after its last tool call.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Checkpoint {
    // Stored by position: a change of fields is a new record version.
    /// How many tool calls it had made.
    pub tool_calls: u64,
    /// The last of them.
    pub last_tool: String,
    /// The start of its output.
    pub last_output: String,
    /// When it ended.
    pub at: Timestamp,
}

pub async fn first(view: &View) -> Result<Vec<ToolUse>> {
    let rows = view
        .scan(Table::ToolCalls, Scan::all().limit(MAX_IN_EVENT))
        .await?;
    rows.iter()
        .map(|(_, value)| record::decode_json(value))
        .collect()
}

impl<T: AsTurn> Journal<T> {
    /// Call it before the entry that holds the call's end.
    pub fn note_tool_use(
        &mut self,
        tool: &str,
        input: &str,
        output: Result<&str, &str>,
        duration_ms: u64,
    ) {
        let text = output.unwrap_or_else(|error| error);
        let state = self.state();
        let key = keys::numbered(b"", state.last_seq + 1);
        let last_output = text::excerpt(text, 256);
        self.head.checkpoint = Some(Checkpoint {
            tool_calls: state.usage.tool_calls,
            last_tool: tool.into(),
            last_output,
            at: self.now(),
        });
        let [input, text] = [input, text].map(|text| text::excerpt(text, MAX_TEXT_BYTES));
        let used = ToolUse {
            tool: tool.into(),
            input,
            output: text,
            is_error: output.is_err(),
            duration_ms,
        };
        self.turn().put_json(Table::ToolCalls, &key, &used);
    }
}
