//! The work of a flow's nodes: their calls and their questions to reviewers, from the checkpoint
//! that begins a node until the node ends.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Arc;

use serde_json::{Value, json};

use super::checkpoint::Checkpoint;
use super::plan::{FlowProgress, NodeProgress, Transition};
use super::state::Nodes;
use crate::agent::{
    BatchEvent, CheckedCall, NodeCall, OfferedTool, ToolBatch, ToolCall, ToolCallVerdict,
    check_tool_call, pay_for_tool_call,
};
use crate::base::{numbers, text};
use crate::manifest::{Action, Flow, Node};
use crate::run::{Decision, EffectResult, Effects, EndedSpan, OpenEffect, Question};
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Result, blobs};

/// Carries out what checkpoints have decided, and keeps each node's progress. It never decides
/// which node comes next.
pub struct NodeRunner {
    graph: Arc<Flow>,
    input: Arc<Value>,
    nodes: Nodes,
    batch: ToolBatch,
    /// The node of each call of the batch, by the call's index.
    call_nodes: Vec<String>,
    /// The tool calls that wait for a reviewer, by node, each with the questions still to be asked.
    awaiting_approval: BTreeMap<String, (CheckedCall, VecDeque<Question>)>,
}

impl NodeRunner {
    pub fn new(graph: Arc<Flow>, input: Arc<Value>) -> Self {
        Self {
            graph,
            input,
            nodes: Nodes::default(),
            batch: ToolBatch::default(),
            call_nodes: Vec::new(),
            awaiting_approval: BTreeMap::new(),
        }
    }

    pub fn progress(&self) -> &FlowProgress {
        self.nodes.progress()
    }

    /// The nodes that have begun, and whose calls have not ended.
    pub fn busy_nodes(&self) -> BTreeSet<String> {
        let mut busy = BTreeSet::new();
        for node in self.batch.calling_nodes() {
            if matches!(self.progress().get(node), Some(NodeProgress::Begun)) {
                busy.insert(node.to_owned());
            }
        }
        busy
    }

    /// See [`Nodes::save_ahead`].
    pub fn save_ahead(&mut self, checkpoint: &mut OpenEffect, transitions: &[Transition]) {
        self.nodes.save_ahead(checkpoint, transitions);
    }

    /// Carries out one transition of `checkpoint`. Returns whether a node has failed as it began,
    /// so that another checkpoint must follow.
    pub async fn apply(
        &mut self,
        effects: &mut Effects,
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
            .apply(transition, effects.last_effect_at(), checkpoint.number);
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
                self.begin_node(effects, node, key, input, actor.clone())
                    .await?;
                return Ok(self.nodes.has_failed(node));
            }
            Transition::Complete { node, .. } | Transition::Fail { node, .. } => {
                self.end_span(effects, node)
            }
            Transition::Skip(_) | Transition::End { .. } => {}
        }
        Ok(false)
    }

    async fn begin_node(
        &mut self,
        effects: &mut Effects,
        name: &str,
        key: String,
        arguments: String,
        actor: Option<String>,
    ) -> EffectResult<()> {
        let node = find_node(&self.graph, name)?;
        let limits = effects.context().limits();
        let subject = match text::payload(&arguments, "the node's input", limits) {
            Ok(subject) => subject,
            Err(error) => {
                self.end_node(effects, name, NodeProgress::Failed(error));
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
                    ..Question::default()
                };
                self.batch.ask(name, question);
            }
            Action::Call(tool) => {
                let tool = OfferedTool::of(tool);
                if node.kind == "tool" {
                    return self.check_tool(effects, name, key, arguments, tool).await;
                }
                self.push_call(
                    effects,
                    name,
                    CheckedCall {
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
    async fn check_tool(
        &mut self,
        effects: &mut Effects,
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
        let verdict = check_tool_call(effects, &call, &[tool]).await?;
        match verdict {
            ToolCallVerdict::Allowed(call) => {
                self.pay_and_call(effects, node, CheckedCall { key, ..call })
                    .await?
            }
            ToolCallVerdict::NeedsApproval(call, questions) => {
                self.ask_or_call(effects, node, CheckedCall { key, ..call }, questions)
                    .await?
            }
            ToolCallVerdict::Denied(reason) => {
                let error = ErrorKind::Forbidden.error(reason);
                self.end_node(effects, node, NodeProgress::Failed(error));
            }
        }
        Ok(())
    }

    /// Asks the next question about a call, or makes the call if none is left.
    async fn ask_or_call(
        &mut self,
        effects: &mut Effects,
        node: &str,
        call: CheckedCall,
        mut questions: VecDeque<Question>,
    ) -> EffectResult<()> {
        let Some(question) = questions.pop_front() else {
            return self.pay_and_call(effects, node, call).await;
        };
        self.awaiting_approval
            .insert(node.into(), (call, questions));
        self.batch.ask(node, question);
        Ok(())
    }

    async fn pay_and_call(
        &mut self,
        effects: &mut Effects,
        node: &str,
        call: CheckedCall,
    ) -> EffectResult<()> {
        match pay_for_tool_call(effects, call).await? {
            Ok(call) => {
                self.nodes.details_mut(node).price = call.tool.declared.cost;
                self.push_call(effects, node, call, None, true);
            }
            Err(reason) => {
                let error = ErrorKind::QuotaExceeded.error(reason);
                self.end_node(effects, node, NodeProgress::Failed(error));
            }
        }
        Ok(())
    }

    fn push_call(
        &mut self,
        effects: &Effects,
        node: &str,
        call: CheckedCall,
        actor: Option<String>,
        is_tool: bool,
    ) {
        let node_call = NodeCall {
            name: node.into(),
            actor,
            is_tool,
            span: effects.context().span(None, &format!("node {node}")),
        };
        self.batch.push(call, Some(node_call));
        self.call_nodes.push(node.into());
    }

    /// Waits for the next thing to happen to a node. Returns whether a checkpoint must follow.
    pub async fn advance(&mut self, effects: &mut Effects) -> EffectResult<bool> {
        match self.batch.advance(effects).await? {
            BatchEvent::Progressed => return Ok(false),
            BatchEvent::Spawned(index, run) => {
                self.nodes.details_mut(&self.call_nodes[index]).child = Some(run);
            }
            BatchEvent::Ended(index, result) => {
                let node = self.call_nodes[index].clone();
                let result = result.map(|output| output.to_json());
                let reached = NodeProgress::ended(result.as_deref().map_err(Error::clone));
                self.end_node(effects, &node, reached);
            }
            BatchEvent::Decided(node, decision) => {
                self.apply_decision(effects, &node, decision).await?
            }
        }
        Ok(true)
    }

    /// Applies a reviewer's decision on a gate node, or on the call of a tool node.
    async fn apply_decision(
        &mut self,
        effects: &mut Effects,
        node: &str,
        decision: Decision,
    ) -> EffectResult<()> {
        let action = &find_node(&self.graph, node)?.action;
        let has_fallback = matches!(
            action,
            Action::Gate {
                has_fallback: true,
                ..
            }
        );
        let reached = match self.awaiting_approval.remove(node) {
            Some((call, questions)) if decision.approved => {
                return self.ask_or_call(effects, node, call, questions).await;
            }
            None if decision.approved => NodeProgress::Completed(json!(decision)),
            _ if has_fallback => NodeProgress::Rejected(json!(decision)),
            _ => NodeProgress::Failed(decision.refusal()),
        };
        self.end_node(effects, node, reached);
        Ok(())
    }

    fn end_node(&mut self, effects: &Effects, node: &str, reached: NodeProgress) {
        self.nodes.end(node, reached, effects.last_effect_at());
        self.end_span(effects, node);
    }

    /// Emits the node's span, unless its end is only being replayed.
    fn end_span(&self, effects: &Effects, node: &str) {
        if !effects.has_recorded() {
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
                .unwrap_or(effects.last_effect_at()),
            error: self
                .nodes
                .progress()
                .get(node)
                .and_then(NodeProgress::error),
        };
        effects.context().end_span(span, || {
            let kind = find_node(&self.graph, node).ok().map(|node| node.kind);
            (
                name.clone(),
                json!({"torpor.node": node, "torpor.node.kind": kind}),
            )
        });
    }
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
