//! One call of a batch: the task that makes it, and what the log records of it.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::execute::Invocation;
use super::files::Files;
use super::guardrails::CheckedCall;
use super::mcp::Sessions;
use super::tool_output::{ToolOutput, output_text};
use crate::base::clock::whole_ms;
use crate::base::{numbers, text};
use crate::cell::CellId;
use crate::manifest::ToolKind;
use crate::run::{
    Condition, Decision, EndedSpan, Launch, Member, Occurrence, OpenEffect, RunContext, SetChange,
    SetEntry,
};
use crate::telemetry::{SpanKind, Trace};
use crate::{Error, ErrorKind, Result, Timestamp};

/// What a call has because it is a flow's node.
pub struct NodeCall {
    pub name: String,
    /// The name of the actor that the call goes to, if that is not the name of the run's own.
    pub actor: Option<String>,
    /// Whether it is a `tool` node. Only those count as tool calls, and are reported as such.
    pub is_tool: bool,
    pub span: Option<Trace>,
}

pub struct BatchCall {
    pub checked: CheckedCall,
    /// When its start was recorded.
    pub started_at: Timestamp,
    node: Option<NodeCall>,
    sessions: Sessions,
}

/// The result of a `tool` effect. `call` is an index among the batch's calls.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BatchEntry {
    Started {
        call: usize,
        tool: String,
        key: String,
    },
    /// The call has returned, and the job that it began goes on.
    Accepted {
        call: usize,
    },
    Ended {
        call: usize,
        tool: String,
        key: String,
        output: Option<Box<RawValue>>,
        /// Whether `output` is `{"$parts": [..]}`, and not data that only looks like that.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        has_parts: bool,
        error: Option<Error>,
        duration_ms: u64,
        /// The artifacts that were stored for `output`. The entry's metadata lists them.
        #[serde(skip)]
        files: Vec<String>,
    },
    Decided {
        node: String,
        decision: Decision,
    },
}

impl SetEntry for BatchEntry {
    fn decided(name: &str, decision: Decision) -> Self {
        Self::Decided {
            node: name.into(),
            decision,
        }
    }

    fn files(&self) -> &[String] {
        match self {
            Self::Ended { files, .. } => files,
            _ => &[],
        }
    }

    fn change(&self) -> SetChange<'_> {
        match self {
            Self::Started { call, .. } => SetChange::Started(*call),
            Self::Accepted { call } => SetChange::Continues(*call),
            Self::Ended { call, .. } => SetChange::Ended(*call),
            Self::Decided { node, .. } => SetChange::Decided(node),
        }
    }
}

impl Member for BatchCall {
    const KIND: &'static str = "tool";
    type Entry = BatchEntry;
    type Output = ToolOutput;

    fn key(&self) -> &str {
        &self.checked.key
    }

    fn pool(&self) -> Option<&str> {
        self.checked.tool.declared.pool.as_deref()
    }

    fn is_repeatable(&self) -> bool {
        self.checked.tool.info.repeatable
    }

    fn task(&self, launch: Launch) -> Option<BoxFuture<'static, Result<ToolOutput>>> {
        if self.is_child_run() {
            return None;
        }
        let context = &launch.link.context;
        let invocation = Invocation {
            services: context.tool_services().clone(),
            deployment: context.deployment.clone(),
            actor: context.actor(),
            run: Some(context.run.clone()),
            key: self.checked.key.clone(),
            callee: self.actor_name(context).into(),
            provenance: context.provenance(self.span(context).as_ref()),
            sessions: self.sessions.clone(),
            launch: Some(Arc::new(launch)),
        };
        let tool = self.checked.tool.clone();
        let arguments = self.checked.arguments.clone();
        Some(async move { invocation.run(&tool, arguments).await }.boxed())
    }

    async fn entry_for(
        &self,
        context: &RunContext,
        effect: &mut OpenEffect,
        index: usize,
        occurrence: Occurrence<ToolOutput>,
    ) -> Result<BatchEntry> {
        let result = match occurrence {
            Occurrence::Starting => return Ok(self.start(context, effect, index)),
            Occurrence::Returned(Ok(output)) if self.checked.tool.declared.ends_by_signal => {
                return Ok(self.accept_job(effect, index, &output.to_json()));
            }
            Occurrence::Returned(result) => result,
            Occurrence::Met(Condition::Run(_), outcome) => {
                child_result(&outcome).map(ToolOutput::Own)
            }
            Occurrence::Met(Condition::Signal(_), payload) => {
                Ok(ToolOutput::Own(numbers::to_string(&payload)))
            }
            Occurrence::Met(..) => {
                Err(ErrorKind::Timeout.error("the job did not end within the tool's `timeout`"))
            }
            Occurrence::Failed(error) => Err(error),
            Occurrence::CutOff => Err(ErrorKind::OutcomeUnknown.error(
                "the call was cut off, and is not safe to repeat; find out whether it took effect",
            )),
        };
        self.end(context, effect, index, result).await
    }
}

/// A call's result, from the outcome of its child run as a wait gives that.
fn child_result(outcome: &Value) -> Result<String> {
    let output = &outcome["output"];
    match Error::deserialize(&outcome["error"]) {
        Ok(error) if output.is_null() => Err(error),
        Ok(error) => Err(error.context(numbers::to_string(output))),
        Err(_) => Ok(numbers::to_string(output)),
    }
}

impl BatchCall {
    pub fn new(checked: CheckedCall, node: Option<NodeCall>, sessions: Sessions) -> Self {
        Self {
            checked,
            started_at: Timestamp::default(),
            node,
            sessions,
        }
    }

    pub fn node_name(&self) -> Option<&str> {
        Some(&self.node.as_ref()?.name)
    }

    pub fn is_tool(&self) -> bool {
        self.node.as_ref().is_none_or(|node| node.is_tool)
    }

    /// The name of the actor that the call goes to, if its tool is a method or an agent.
    pub fn actor_name<'a>(&'a self, context: &'a RunContext) -> &'a str {
        let chosen = self.node.as_ref().and_then(|node| node.actor.as_deref());
        chosen.unwrap_or(&context.spec.name)
    }

    /// The span that the call's work belongs to. A tool has its own, within any node's.
    pub fn span(&self, context: &RunContext) -> Option<Trace> {
        if self.is_tool() {
            context.span(self.node_span(), &self.checked.key)
        } else {
            self.node_span().cloned()
        }
    }

    fn node_span(&self) -> Option<&Trace> {
        self.node.as_ref()?.span.as_ref()
    }

    fn is_child_run(&self) -> bool {
        matches!(self.checked.tool.declared.kind, ToolKind::Agent(..))
    }

    /// The actor whose method it calls, if its tool is a method.
    fn callee(&self, context: &RunContext) -> Option<CellId> {
        let ToolKind::Method(class) = &self.checked.tool.declared.kind else {
            return None;
        };
        let (actor, _) = context
            .deployment
            .actor(class, self.actor_name(context))
            .ok()?;
        Some(actor)
    }

    fn start(&self, context: &RunContext, effect: &mut OpenEffect, index: usize) -> BatchEntry {
        let CheckedCall { key, tool, .. } = &self.checked;
        if self.is_tool() {
            effect.note_tool_started(&tool.name);
        }
        if !self.is_child_run() {
            effect.note_caused("effect", key, &tool.name);
        }
        if let Some(callee) = self.callee(context) {
            effect.note_actor_called(&callee, key);
        }
        BatchEntry::Started {
            call: index,
            tool: tool.name.clone(),
            key: key.clone(),
        }
    }

    /// `output` is what the call that began the job has returned, which may name the job.
    fn accept_job(&self, effect: &mut OpenEffect, index: usize, output: &str) -> BatchEntry {
        let output: Value = numbers::parse(&text::well_formed(output)).unwrap_or_default();
        if let Some(id) = output.get("job_id").or(output.get("id")) {
            let id = output_text(&numbers::to_string(id));
            effect.note_caused("job", &id, &self.checked.tool.name);
        }
        BatchEntry::Accepted { call: index }
    }

    async fn end(
        &self,
        context: &RunContext,
        effect: &mut OpenEffect,
        index: usize,
        result: Result<ToolOutput>,
    ) -> Result<BatchEntry> {
        let CheckedCall { key, tool, .. } = &self.checked;
        if result.is_ok()
            && let Some(callee) = self.callee(context)
        {
            effect.note_actor_answered(&callee, key).await?;
        }
        let mut files = Vec::new();
        let result = match result {
            Ok(output) if self.is_tool() => match output.store_files(Files::of(context)).await {
                Err(error) if error.is_host_fault() => return Err(error),
                Err(error) => Err(error),
                Ok((stored, digests)) => {
                    files = digests;
                    Ok(stored)
                }
            },
            other => other,
        };
        let has_parts = matches!(result, Ok(ToolOutput::Parts(_)));
        let result = result.map(|output| output.to_json());
        let duration_ms = whole_ms(effect.now().since(self.started_at));
        if self.is_tool() {
            self.report_tool_use(context, effect, &result, duration_ms);
        }
        let error = result.as_ref().err().cloned();
        Ok(BatchEntry::Ended {
            call: index,
            tool: tool.name.clone(),
            key: key.clone(),
            output: result.ok().map(text::raw_json),
            has_parts,
            error,
            duration_ms,
            files,
        })
    }

    /// Shows the ended call in the run's status, and emits its span.
    fn report_tool_use(
        &self,
        context: &RunContext,
        effect: &mut OpenEffect,
        result: &Result<String>,
        duration_ms: u64,
    ) {
        let CheckedCall {
            key,
            tool,
            arguments,
        } = &self.checked;
        let text = match result {
            Ok(output) => Ok(output_text(output)),
            Err(error) => Err(error.to_string()),
        };
        let text = text.as_deref().map_err(String::as_str);
        effect.note_tool_ended(&tool.name, arguments, text, duration_ms);

        let span = EndedSpan {
            parent: self.node_span(),
            id: key,
            kind: SpanKind::Inner,
            started_at: self.started_at,
            error: result.as_ref().err(),
        };
        context.end_span(span, || {
            let attributes = json!({
                "gen_ai.operation.name": "execute_tool",
                "gen_ai.tool.name": tool.name,
                "gen_ai.tool.call.id": key,
            });
            (format!("execute_tool {}", tool.name), attributes)
        });
    }
}
