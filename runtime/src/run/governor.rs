//! What a run tells its app's governor, by mail that is committed with the entry that it is about.

use futures_util::future::BoxFuture;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::log::journal::{AsTurn, Journal};
use super::report::{Report, RunEvent};
use super::start::admission::{AdmissionDecision, AdmissionRequest};
use crate::manifest::Verdict;
use crate::metering::{Settlement, Usage};
use crate::store::record;
use crate::telemetry::{AuditEvent, governor};
use crate::{Result, Timestamp, metering};

/// What a run asks of its app's governor, and waits for.
pub trait Governor: Send + Sync {
    /// Decides whether a run may start. The decision is durable when this returns.
    fn admit<'a>(
        &'a self,
        app: &'a str,
        request: AdmissionRequest,
    ) -> BoxFuture<'a, Result<AdmissionDecision>>;

    /// The app's ceiling on cost, in billionths of a dollar, if it has one.
    fn ceiling<'a>(&'a self, app: &'a str) -> BoxFuture<'a, Result<Option<u64>>>;

    /// Reserves for a call under that ceiling.
    fn reserve<'a>(
        &'a self,
        app: &'a str,
        request: metering::Request,
    ) -> BoxFuture<'a, Result<metering::Answer>>;
}

#[derive(Serialize, Deserialize)]
pub enum GovernorMessage {
    Ended(Box<Report>, Box<RunEvent>),
    Charged(Charge),
    /// With how many tool calls the run has made.
    Evaluated(Box<Evaluation>, u64),
    #[serde(rename = "Deed")]
    Audit(AuditEvent),
    /// Of a reservation under the app's ceiling. It follows the call's charge.
    Settle(Settlement),
}

#[derive(Serialize, Deserialize)]
pub struct Charge {
    pub class: String,
    pub handler: String,
    pub principal: String,
    /// `model:NAME` or `tool:NAME`.
    pub source: String,
    pub usage: Usage,
}

/// When policy was evaluated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum EvaluationPoint {
    /// Before a top-level run.
    Start,
    /// Before a child, a continuation or an evaluator, which inherits its admission.
    Child,
    /// When a run that was held or had to be approved was let go.
    Release,
    /// Before a tool call.
    ToolCall,
}

/// One evaluation of policy.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Evaluation {
    /// Its number among the app's, from 1.
    pub seq: u64,
    /// The actor, as `class/name`.
    pub actor: String,
    /// The run's handler.
    pub handler: String,
    /// The run's id. A denied start that a caller waited for made no run of it.
    pub run: String,
    /// On whose authority the run acts.
    pub principal: String,
    /// The key of the tool call, if it is about one.
    pub tool_call: Option<String>,
    /// When it was made.
    pub point: EvaluationPoint,
    /// What decided: `isolation`, `kill_switch`, `pause`, `budget`, `concurrency`, `dark_launch`, `approval`,
    /// `guardrail`, or `default` where nothing matched.
    pub policy: String,
    /// What was decided.
    pub verdict: Verdict,
    /// Why.
    pub reason: Option<String>,
    /// The figures that it went by.
    pub context: Value,
    /// Its time.
    pub at: Timestamp,
}

impl<T: AsTurn> Journal<T> {
    pub async fn notify(&mut self, notice: &GovernorMessage) -> Result<()> {
        let to = governor(self.view().id().app());
        self.turn().send(&to, record::encode_json(notice)).await
    }
}
