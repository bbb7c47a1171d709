//! Detects a run that makes far more tool calls than its handler usually does.

use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Result;
use crate::cell::{Turn, View};
use crate::run::{Evaluation, Mail, Report};
use crate::store::keys::{self, Table};
use crate::store::record::{self, Record};
use crate::telemetry::{Incident, IncidentKind, Severity};

/// A run is an anomaly once it has made this many times the usual number of tool calls.
const ANOMALY_FACTOR: f64 = 10.0;
/// A baseline is not used until it has this many completed runs.
const MIN_RUNS: u32 = 5;
/// How many completed runs the moving average spans.
const AVERAGED_RUNS: u32 = 100;

/// The moving average of the tool calls of one handler's completed runs.
#[derive(Default, Serialize, Deserialize)]
struct ToolCallBaseline {
    runs: u32,
    tool_calls: f64,
}

impl Record for ToolCallBaseline {}

/// The key of a baseline. `actor` is `class/name`, of which only the class counts.
fn key(actor: &str, handler: &str) -> Vec<u8> {
    let class = actor.split('/').next().unwrap_or_default();
    keys::names(&[class, handler])
}

async fn read(governor: &View, key: &[u8]) -> Result<ToolCallBaseline> {
    let stored = governor.record(Table::ToolCallBaselines, key).await?;
    Ok(stored.unwrap_or_default())
}

/// Raises an incident on the run that made `call`, if its count of `tool_calls` is an anomaly.
pub async fn check(turn: &mut Turn, call: &Evaluation, tool_calls: u64) -> Result<()> {
    let baseline = read(turn, &key(&call.actor, &call.handler)).await?;
    // The threshold moves, so every call over it raises the incident. The run keeps only one.
    let threshold = (baseline.tool_calls.max(1.0) * ANOMALY_FACTOR).ceil() as u64;
    if baseline.runs < MIN_RUNS || tool_calls < threshold {
        return Ok(());
    }
    let message = format!(
        "the run has made {tool_calls} tool calls, where `{}` usually makes {:.1}",
        call.handler, baseline.tool_calls
    );
    let context = json!({"tool_calls": tool_calls, "usual": baseline.tool_calls});
    let incident = Incident::new(IncidentKind::Anomaly, Severity::Warning, message, context);
    Mail::Raise("tool calls".into(), record::json(&incident))
        .post(turn, &call.run)
        .await
}

/// Adds a completed run to its handler's baseline.
pub async fn update(turn: &mut Turn, report: &Report) -> Result<()> {
    let key = key(&report.actor, &report.handler);
    let mut baseline = read(turn, &key).await?;
    let deviation = report.tool_calls as f64 - baseline.tool_calls;
    baseline.runs = (baseline.runs + 1).min(AVERAGED_RUNS);
    baseline.tool_calls += deviation / f64::from(baseline.runs);
    turn.put_record(Table::ToolCallBaselines, &key, &baseline);
    Ok(())
}
