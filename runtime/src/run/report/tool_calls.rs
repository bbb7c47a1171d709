//! A short record of each of a run's tool calls, for its status and its event. The log has them in
//! full.

use crate::Result;
use crate::base::text;
use crate::cell::View;
use crate::run::log::{Checkpoint, Journal};
use crate::run::messages::ToolUse;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};

const MAX_TEXT_BYTES: usize = 2048;
const MAX_CHECKPOINT_BYTES: usize = 256;
const MAX_IN_EVENT: usize = 200;

/// Records a tool call that has ended, and makes it the run's checkpoint. Call it before the entry
/// that holds the call's end.
pub fn note_ended(
    journal: &mut Journal,
    tool: &str,
    input: &str,
    result: Result<&str, &str>,
    duration_ms: u64,
) {
    let (Ok(output) | Err(output)) = result;
    journal.note_tool_ended(Checkpoint {
        tool_calls: journal.state().usage.tool_calls,
        last_tool: tool.into(),
        last_output: text::excerpt(output, MAX_CHECKPOINT_BYTES),
        at: journal.now(),
    });
    let tool_use = ToolUse {
        tool: tool.into(),
        input: text::excerpt(input, MAX_TEXT_BYTES),
        output: text::excerpt(output, MAX_TEXT_BYTES),
        is_error: result.is_err(),
        duration_ms,
    };
    let key = keys::numbered(b"", journal.state().last_seq + 1);
    journal.turn().put_json(Table::ToolCalls, &key, &tool_use);
}

/// The run's first tool calls, as many as its event holds.
pub(super) async fn for_event(view: &View) -> Result<Vec<ToolUse>> {
    let scan = Scan::all().limit(MAX_IN_EVENT);
    let rows = view.scan(Table::ToolCalls, scan).await?;
    rows.iter()
        .map(|(_, value)| record::decode_json(value))
        .collect()
}
