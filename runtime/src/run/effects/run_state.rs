//! What an open effect can read of its run's state, and write beside its own result. Code outside
//! `run` has no other way to the run's turn.
//!
//! No write here waits for the disk. Each is committed with the turn that the effect holds.

use serde::Serialize;

use super::{OpenEffect, RunContext};
use crate::cell::CellId;
use crate::metering::{Amounts, Usage};
use crate::run::lifecycle::call_receipts;
use crate::run::log::{self, cell};
use crate::run::messages::{Evaluation, GovernorMessage};
use crate::run::report::{causes, incidents, tool_calls};
use crate::run::spending::charges::{self, OpenCall};
use crate::store::keys::Table;
use crate::telemetry::Incident;
use crate::{Result, Timestamp};

/// Reading. A replay does not repeat a read, so only the effect's result may carry it onward.
impl OpenEffect {
    /// The time, but never one before the log's last entry.
    pub fn now(&self) -> Timestamp {
        self.journal().now()
    }

    /// How long the run has worked, not counting its waits.
    pub fn working_ms(&self) -> u64 {
        self.journal().working_ms()
    }

    /// What the run has been charged so far.
    pub fn usage(&self) -> Usage {
        self.journal().state().usage
    }

    /// How many attempts at this effect have failed.
    pub fn failures(&self) -> u32 {
        self.journal().state().step_failures()
    }

    /// The run's input, as JSON. For an agent that is called as a tool it is the input of the
    /// tree's root, which no model wrote.
    pub async fn trusted_input(&self, context: &RunContext) -> Result<String> {
        let cells = &context.runs.cells;
        let input = if context.spec.depth == 0 {
            log::input(self.journal().view()).await?
        } else {
            let root = cells
                .view(&cell(context.app(), &context.spec.root)?)
                .await?;
            log::input(&root).await?
        };
        input.text(cells, context.app()).await
    }
}

/// Charging.
impl OpenEffect {
    /// Records what a reserved call used, and replaces its reservations with that.
    pub async fn charge(&mut self, call: OpenCall, used: Amounts) -> Result<()> {
        charges::charge(self.journal_mut(), call, used).await
    }

    /// Records what a call used that only the run's own limits bind, and so reserved nothing.
    pub async fn charge_unreserved(&mut self, source: String, used: Amounts) -> Result<()> {
        let call = OpenCall::unreserved(self.journal(), self.number(), source)?;
        self.charge(call, used).await
    }
}

/// Calls to actors, which keep their answers until the run releases them.
impl OpenEffect {
    /// Notes that `callee` is about to be called, and may come to keep an answer under `key`.
    pub fn note_actor_called(&mut self, callee: &CellId, key: &str) {
        call_receipts::note_call(self.journal_mut().turn(), callee, key);
    }

    /// Makes the release of that answer due. This effect's result must hold the answer.
    pub async fn note_actor_answered(&mut self, callee: &CellId, key: &str) -> Result<()> {
        call_receipts::note_answered(self.journal_mut().turn(), callee, key).await
    }
}

/// What observers see of the run.
impl OpenEffect {
    /// Lets `id`, by which the outside knows an `effect` or a `job`, lead back to the run. `name`
    /// is the tool that caused it.
    pub fn note_caused(&mut self, kind: &str, id: &str, name: &str) {
        causes::note(self.journal_mut(), kind, id, name);
    }

    /// Shows `tool` as the run's current tool.
    pub fn note_tool_started(&mut self, tool: &str) {
        self.journal_mut().note_tool_started(tool);
    }

    /// Keeps an excerpt of a tool call that has ended, for the run's status and its event.
    pub fn note_tool_ended(
        &mut self,
        tool: &str,
        input: &str,
        result: Result<&str, &str>,
        duration_ms: u64,
    ) {
        tool_calls::note_ended(self.journal_mut(), tool, input, result, duration_ms);
    }

    /// Attaches an incident to the run, unless it has one `about` the same thing.
    pub async fn raise_incident(&mut self, about: &str, incident: Incident) -> Result<()> {
        incidents::raise(self.journal_mut(), about, incident).await
    }

    /// Sends the governor a verdict on a tool call, with the run's count of such calls.
    pub async fn report_evaluation(&mut self, evaluation: Evaluation) -> Result<()> {
        let message = GovernorMessage::Evaluated(evaluation.into(), self.usage().tool_calls);
        message.post(self.journal_mut().turn()).await
    }

    /// Stores the rows of a flow's nodes that have changed, and how many of all its nodes have
    /// completed.
    pub fn save_nodes(
        &mut self,
        changed: impl IntoIterator<Item = (String, impl Serialize)>,
        completed: u64,
    ) {
        let journal = self.journal_mut();
        for (node, row) in changed {
            journal.turn().put_json(Table::Nodes, node.as_bytes(), &row);
        }
        journal.set_nodes_completed(completed);
    }

    /// Sets the node that a flow is shown to have failed at.
    pub fn set_failed_node(&mut self, node: Option<String>) {
        self.journal_mut().set_failed_node(node);
    }
}
