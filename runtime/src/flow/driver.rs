//! Executing a flow: a checkpoint, then the work that it begins, and again when a node has ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::gates::ChangedGates;
use super::plan::{self, NodeProgress, Transition};
use super::state::Nodes;
use crate::agent::{
    Admission, AdmittedCall, BatchEvent, NodeCall, OfferedTool, ToolBatch, ToolCall,
    admit_tool_call, pay_for_tool_call,
};
use crate::base::{numbers, text};
use crate::manifest::{Action, Flow, Node};
use crate::run::{
    Answer, Decision, EffectRequest, EffectResult, Effects, EndedSpan, Question, result_of,
};
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Result, blobs};

/// The result of a `checkpoint` effect.
#[derive(Serialize, Deserialize)]
struct Checkpoint {
    /// The run that made the checkpoint, and its attempt. Any other run or attempt goes on past an
    /// end, and resets the failed nodes.
    by: (String, u32),
    /// The effect's number.
    number: u64,
    /// The idempotency keys of the nodes that the checkpoint begins derive from this.
    id: String,
    #[serde(rename = "moves")]
    transitions: Vec<Transition>,
    /// The version of the app whose graph it follows. Release 0.1.0 wrote none.
    #[serde(default)]
    version: Option<u64>,
}

struct Driver<'a> {
    effects: &'a mut Effects,
    graph: Arc<Flow>,
    input: Arc<Value>,
    nodes: Nodes,
    batch: ToolBatch,
    /// The node of each call of the batch, by the call's index.
    call_nodes: Vec<String>,
    /// The tool calls that wait for a reviewer, by node.
    awaiting_approval: BTreeMap<String, AdmittedCall>,
    changed_gates: ChangedGates,
    /// Whether another run made the last checkpoint, and this one inherited it.
    last_is_inherited: bool,
    /// Whether the last checkpoint ended an earlier attempt or run.
    last_was_end: bool,
}

/// Executes the flow `graph` as the body of a run.
pub fn execute(
    effects: &mut Effects,
    graph: Arc<Flow>,
    input: String,
) -> BoxFuture<'_, EffectResult<Answer>> {
    async move {
        let input = numbers::parse::<Option<Value>>(&input)?.unwrap_or(json!({}));
        let mut driver = Driver {
            effects,
            graph,
            input: Arc::new(input),
            nodes: Nodes::default(),
            batch: ToolBatch::default(),
            call_nodes: Vec::new(),
            awaiting_approval: BTreeMap::new(),
            changed_gates: ChangedGates::default(),
            last_is_inherited: false,
            last_was_end: false,
        };
        let result = driver.run().await;
        // A trial replay ends wherever the log does, which may be before the driver's own check.
        if driver.effects.is_trial() {
            driver.changed_gates.check(driver.nodes.progress())?;
        }
        result
    }
    .boxed()
}

/// Whether a retry of the run may begin a failed node again. A child has had its own retries, and a
/// tool that is not repeatable must not be called again.
fn is_repeatable(node: &Node) -> bool {
    !["agent", "flow"].contains(&node.kind)
        && matches!(&node.action, Action::Call(tool) if tool.info.repeatable)
}

fn find_node<'a>(graph: &'a Flow, name: &str) -> Result<&'a Node> {
    graph
        .nodes
        .iter()
        .find(|node| node.name == name)
        .ok_or_else(|| {
            ErrorKind::ReplayMismatch.error(format!(
                "the flow no longer has the node `{name}`, which this run had begun; restart it"
            ))
        })
}

impl Driver<'_> {
    async fn run(&mut self) -> EffectResult<Answer> {
        loop {
            let checkpoint: Checkpoint = result_of(self.checkpoint().await)?;
            let (by_run, by_attempt) = &checkpoint.by;
            let context = self.effects.context();
            self.last_is_inherited = *by_run != context.spec.id;
            self.last_was_end = false;
            let is_own = !self.last_is_inherited && *by_attempt == context.attempt;
            let graph_may_differ = match checkpoint.version {
                Some(version) => version != context.deployment.version,
                None => self.effects.is_trial() || context.spec.origin.is_some(),
            };

            let mut needs_checkpoint = false;
            for transition in &checkpoint.transitions {
                if let Transition::End { failed } = transition {
                    if is_own || (failed.is_none() && self.keeps_earlier_success()) {
                        return Ok(self.result(failed.as_deref()));
                    }
                    self.last_was_end = true;
                    needs_checkpoint = true;
                    continue;
                }
                let progress = self.nodes.progress();
                self.changed_gates
                    .compare(
                        transition,
                        graph_may_differ,
                        &self.graph,
                        progress,
                        &self.input,
                    )
                    .await?;
                needs_checkpoint |= self.apply(transition, &checkpoint).await?;
            }
            while !needs_checkpoint && !self.is_checkpoint_next().await? {
                if !self.effects.is_replaying() {
                    self.changed_gates.check(self.nodes.progress())?;
                }
                needs_checkpoint = self.advance_batch().await?;
            }
        }
    }

    /// Whether the successful end of an earlier attempt or run, just replayed, ends this one too.
    fn keeps_earlier_success(&self) -> bool {
        self.effects.context().spec.replay_from.is_none() && !self.effects.is_replaying()
    }

    /// The node that this run is replayed from, until the run has made a checkpoint of its own.
    fn node_to_rewind_to(&self) -> Option<&str> {
        if !self.last_is_inherited {
            return None;
        }
        self.effects.context().spec.replay_from.as_deref()
    }

    /// A run that is replayed from a node rewinds to it, in a checkpoint, before it does new work.
    async fn is_checkpoint_next(&mut self) -> Result<bool> {
        if let Some(kind) = self.effects.next_recorded_kind().await? {
            return Ok(kind == "checkpoint");
        }
        Ok(self.node_to_rewind_to().is_some())
    }

    /// Performs the `checkpoint` effect, which decides all that can be decided now.
    async fn checkpoint(&mut self) -> EffectResult<Answer> {
        let request = EffectRequest::new("checkpoint", "nodes", "null");
        let mut effect = self.effects.begin(request).await?;
        let progress = self.nodes.progress().clone();
        let from = self.node_to_rewind_to();
        let resets = if self.last_was_end || from.is_some() {
            plan::resets(&self.graph, &progress, from)
        } else {
            Vec::new()
        };
        let mut busy = BTreeSet::new();
        for node in self.batch.calling_nodes() {
            if matches!(progress.get(node), Some(NodeProgress::Begun)) {
                busy.insert(node.to_owned());
            }
        }
        let graph = self.graph.clone();
        let input = self.input.clone();
        let planned =
            tokio::task::spawn_blocking(move || plan::plan(&graph, progress, &input, resets, busy));
        let transitions = planned.await.map_err(Error::from)?;

        let number = effect.number();
        self.nodes
            .save_ahead(effect.journal_mut(), &transitions, number);
        let context = self.effects.context();
        let run = &context.spec.id;
        let checkpoint = text::to_json(Checkpoint {
            by: (run.clone(), context.attempt),
            number,
            // The effect's id alone would not do: all runs that are replayed from one run resume at
            // an effect with the same id.
            id: blobs::digest(format!("{run}{}", effect.id()).as_bytes()),
            transitions,
            version: Some(context.deployment.version),
        })?;
        effect.complete(self.effects, Ok(checkpoint)).await
    }

    /// Returns whether a node has failed as it began, so that another checkpoint must follow.
    async fn apply(
        &mut self,
        transition: &Transition,
        checkpoint: &Checkpoint,
    ) -> EffectResult<bool> {
        // A node that has failed keeps its key through the reset, and until it begins again.
        let kept_key = match transition {
            Transition::Reset(node) if self.nodes.has_failed(node) => self.nodes.key(node),
            Transition::Begin { node, .. } => self.nodes.key(node),
            _ => None,
        };
        self.nodes
            .apply(transition, self.effects.last_effect_at(), checkpoint.number);
        match transition {
            Transition::Reset(node) => {
                self.batch.abandon(node);
                self.awaiting_approval.remove(node);
                self.nodes.details_mut(node).key = kept_key;
            }
            Transition::Begin { node, input, actor } => {
                let new_key = || blobs::digest(format!("{}{node}", checkpoint.id).as_bytes());
                let key = kept_key.unwrap_or_else(new_key);
                self.nodes.details_mut(node).key = Some(key.clone());
                let input = match input {
                    Some(given) => given.get().into(),
                    None => numbers::to_string(&self.input),
                };
                self.begin_node(node, key, input, actor.clone()).await?;
                return Ok(self.nodes.has_failed(node));
            }
            Transition::Complete { node, .. } | Transition::Fail { node, .. } => {
                self.end_span(node)
            }
            Transition::Skip(_) | Transition::End { .. } => {}
        }
        Ok(false)
    }

    async fn begin_node(
        &mut self,
        name: &str,
        key: String,
        arguments: String,
        actor: Option<String>,
    ) -> EffectResult<()> {
        let node = find_node(&self.graph, name)?;
        let limits = self.effects.context().limits();
        let subject = match text::payload(&arguments, "the node's input", limits) {
            Ok(subject) => subject,
            Err(error) => {
                self.end_node(name, NodeProgress::Failed(error));
                return Ok(());
            }
        };
        match &node.action {
            Action::Gate {
                reason, timeout, ..
            } => {
                let question = Question {
                    kind: "gate".into(),
                    reason: reason.clone(),
                    subject,
                    timeout: *timeout,
                };
                self.batch.ask(name, question);
            }
            Action::Call(tool) => {
                let tool = OfferedTool::of(tool);
                if node.kind == "tool" {
                    return self.admit_tool(name, key, arguments, tool).await;
                }
                self.push_call(
                    name,
                    AdmittedCall {
                        key,
                        arguments,
                        tool,
                    },
                    actor,
                    false,
                );
            }
            _ => {
                let message = format!("the node `{name}` is now of another kind; restart the run");
                return Err(ErrorKind::ReplayMismatch.error(message).into());
            }
        }
        Ok(())
    }

    /// Puts a tool node through the guardrails, as if a model had chosen the call.
    async fn admit_tool(
        &mut self,
        node: &str,
        key: String,
        arguments: String,
        tool: OfferedTool,
    ) -> EffectResult<()> {
        let call = ToolCall {
            name: tool.name.clone(),
            arguments,
            ..ToolCall::default()
        };
        let admission = admit_tool_call(self.effects, &call, &[tool]).await?;
        match admission {
            Admission::Allowed(call) => {
                self.pay_and_call(node, AdmittedCall { key, ..call })
                    .await?
            }
            Admission::NeedsApproval(call, question) => {
                self.awaiting_approval
                    .insert(node.into(), AdmittedCall { key, ..call });
                self.batch.ask(node, question);
            }
            Admission::Denied(reason) => {
                let error = ErrorKind::Forbidden.error(reason);
                self.end_node(node, NodeProgress::Failed(error));
            }
        }
        Ok(())
    }

    async fn pay_and_call(&mut self, node: &str, call: AdmittedCall) -> EffectResult<()> {
        match pay_for_tool_call(self.effects, call).await? {
            Ok(call) => {
                self.nodes.details_mut(node).price = call.tool.declared.cost;
                self.push_call(node, call, None, true);
            }
            Err(reason) => {
                let error = ErrorKind::QuotaExceeded.error(reason);
                self.end_node(node, NodeProgress::Failed(error));
            }
        }
        Ok(())
    }

    fn push_call(&mut self, node: &str, call: AdmittedCall, actor: Option<String>, is_tool: bool) {
        let node_call = NodeCall {
            name: node.into(),
            actor,
            is_tool,
            span: self.effects.context().span(None, &format!("node {node}")),
        };
        self.batch.push(call, Some(node_call));
        self.call_nodes.push(node.into());
    }

    /// Waits for the next thing to happen to a node. Returns whether a checkpoint must follow.
    async fn advance_batch(&mut self) -> EffectResult<bool> {
        match self.batch.advance(self.effects).await? {
            BatchEvent::Progressed => return Ok(false),
            BatchEvent::Spawned(index, run) => {
                self.nodes.details_mut(&self.call_nodes[index]).child = Some(run);
            }
            BatchEvent::Ended(index, result) => {
                let node = self.call_nodes[index].clone();
                let reached = NodeProgress::ended(result.as_deref().map_err(Error::clone));
                self.end_node(&node, reached);
            }
            BatchEvent::Decided(node, decision) => self.apply_decision(&node, decision).await?,
        }
        Ok(true)
    }

    /// Applies a reviewer's decision on a gate, or on the call of a tool node.
    async fn apply_decision(&mut self, node: &str, decision: Decision) -> EffectResult<()> {
        let action = &find_node(&self.graph, node)?.action;
        let has_fallback = matches!(
            action,
            Action::Gate {
                has_fallback: true,
                ..
            }
        );
        let reached = match self.awaiting_approval.remove(node) {
            Some(call) if decision.approved => return self.pay_and_call(node, call).await,
            None if decision.approved => NodeProgress::Completed(json!(decision)),
            _ if has_fallback => NodeProgress::Rejected(json!(decision)),
            _ => NodeProgress::Failed(decision.refusal()),
        };
        self.end_node(node, reached);
        Ok(())
    }

    fn end_node(&mut self, node: &str, reached: NodeProgress) {
        self.nodes.end(node, reached, self.effects.last_effect_at());
        self.end_span(node);
    }

    /// Emits the node's span, unless its end is only being replayed.
    fn end_span(&self, node: &str) {
        if !self.effects.has_recorded() {
            return;
        }
        let name = format!("node {node}");
        let span = EndedSpan {
            parent: None,
            id: &name,
            kind: SpanKind::Inner,
            started_at: self
                .nodes
                .started_at(node)
                .unwrap_or(self.effects.last_effect_at()),
            error: self
                .nodes
                .progress()
                .get(node)
                .and_then(NodeProgress::error),
        };
        self.effects.context().end_span(span, || {
            let kind = find_node(&self.graph, node).ok().map(|node| node.kind);
            (
                name.clone(),
                json!({"torpor.node": node, "torpor.node.kind": kind}),
            )
        });
    }

    /// The flow's result: the error of the node `failed`, or else the value of the output node.
    fn result(&self, failed: Option<&str>) -> Answer {
        let nodes = &self.graph.nodes;
        let progress = self.nodes.progress();
        let output = nodes
            .iter()
            .find(|node| matches!(node.action, Action::Output));
        let name = failed
            .or(output.map(|node| node.name.as_str()))
            .unwrap_or_default();
        match progress.get(name) {
            Some(NodeProgress::Completed(value)) => Ok(numbers::to_string(value)),
            Some(NodeProgress::Failed(error)) => {
                // A retry begins every failed node again, so each of them must allow that.
                let forbids_retry = |node: &Node| {
                    let error = progress.get(&node.name).and_then(NodeProgress::error);
                    error.is_some_and(|error| error.is_permanent() || !is_repeatable(node))
                };
                let error = error.clone().context(format_args!("node `{name}`"));
                Err(error.with_permanent(nodes.iter().any(forbids_retry)))
            }
            _ => {
                let message = "the flow now has another output node; restart the run";
                Err(ErrorKind::ReplayMismatch.error(message))
            }
        }
    }
}
