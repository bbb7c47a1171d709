//! Calls that are made at once: the tool calls of one turn of a model, or the nodes of a flow.
//!
//! The log is a line, so each effect here is "the next thing that happens to any of the calls". A replay
//! reads those back in the same order, and knows which calls had begun and which had ended.

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::admission::Claim;
use super::catalog::Offered;
use super::execute::Invocation;
use super::message::{Message, ToolCall};
use crate::base::clock::whole_ms;
use crate::base::{numbers, text};
use crate::cell::{CellId, Life, View};
use crate::manifest::ToolKind;
use crate::run::{
    Answer, Asker, Decision, Effect, EffectMetadata, EffectResult, Exit, Finding, Head, Journal,
    Question, RunScope, Wait, result_of,
};
use crate::sandbox::bindings::Address;
use crate::sandbox::without_stack_trace;
use crate::telemetry::{Provenance, SpanKind, Trace};
use crate::{Error, ErrorKind, Result, Timestamp};

const MAX_RUNNING: usize = 16;
/// Why a child may not start, other than that its parent is to stop.
const START_REFUSALS: &[ErrorKind] = &[
    ErrorKind::SpawnDenied,
    ErrorKind::InvalidArguments,
    ErrorKind::InvalidRequest,
];

enum Stage {
    /// It has not begun, perhaps for want of a slot.
    Queued,
    /// It has begun; on this instance, if `true`.
    Running(bool),
    /// Its job's result is to come as a signal, by then.
    Job(Timestamp),
    Child(String),
    /// Its child could not be started.
    Refused(Error),
    Ended,
}

struct Call {
    claim: Claim,
    stage: Stage,
    began_at: Timestamp,
    node: Option<OfNode>,
}

/// What a call has because it is a flow's node.
pub struct OfNode {
    pub name: String,
    /// The actor that it goes to, if not one with the run's own name.
    pub actor: Option<String>,
    pub is_tool: bool,
    pub span: Option<Trace>,
}

/// What a step means for whoever drives the batch. A number is a call's place.
pub enum News {
    None,
    Spawned(usize, String),
    Ended(usize, Result<String>),
    Decided(String, Decision),
}

/// What happens next. `call` is a place among the calls that were admitted.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Step {
    Started {
        call: usize,
        tool: String,
        key: String,
    },
    /// The call has returned, and its job goes on.
    Accepted {
        call: usize,
    },
    Ended {
        call: usize,
        tool: String,
        key: String,
        output: Option<Box<RawValue>>,
        error: Option<Error>,
        duration_ms: u64,
    },
    Decided {
        node: String,
        decision: Decision,
    },
}

#[derive(Default)]
pub struct Batch {
    calls: Vec<Call>,
    /// Each with the node that asks.
    gates: Vec<(String, Question)>,
    running: JoinSet<(usize, Result<String>)>,
}

#[derive(Deserialize)]
struct Met {
    index: usize,
    value: Value,
}

/// A model reads a string as it is, and anything else as JSON.
fn as_text(result: Result<String>) -> String {
    result.map_or_else(
        |error| error.to_string(),
        |json| serde_json::from_str(&json).unwrap_or(json),
    )
}

impl Call {
    fn pool(&self) -> Option<&str> {
        self.claim.tool.tool.pool.as_deref()
    }

    fn is_tool(&self) -> bool {
        self.node.as_ref().is_none_or(|node| node.is_tool)
    }

    fn actor(&self) -> Option<&str> {
        self.node.as_ref()?.actor.as_deref()
    }

    fn conditions(&self) -> Vec<Value> {
        match &self.stage {
            Stage::Job(until) => vec![
                json!({"signal": self.claim.key}),
                json!({"until_ms": until.unix_ms()}),
            ],
            Stage::Child(id) => vec![json!({"run": id})],
            _ => Vec::new(),
        }
    }

    /// Its result, now that one of its conditions holds.
    fn result(&self, condition: &Value, value: Value) -> Result<String> {
        match (&self.stage, Error::deserialize(&value["error"])) {
            (Stage::Child(_), Ok(error)) if value["output"].is_null() => Err(error),
            (Stage::Child(_), Ok(error)) => {
                Err(error.context(numbers::to_string(&value["output"])))
            }
            (Stage::Child(_), Err(_)) => Ok(numbers::to_string(&value["output"])),
            _ if condition.get("signal").is_some() => Ok(numbers::to_string(&value)),
            _ => Err(ErrorKind::Timeout.error("the job did not end within the tool's `timeout`")),
        }
    }
}

impl Batch {
    pub fn push(&mut self, claim: Claim, node: Option<OfNode>) {
        self.calls.push(Call {
            claim,
            stage: Stage::Queued,
            began_at: Timestamp::default(),
            node,
        });
    }

    pub fn ask(&mut self, node: &str, question: Question) {
        self.gates.push((node.into(), question));
    }

    /// Gives up on a node's call or question. Nothing of it may be running on this instance.
    pub fn forget(&mut self, node: &str) {
        self.gates.retain(|(asker, _)| asker != node);
        let own = self
            .calls
            .iter_mut()
            .filter(|call| call.node.as_ref().is_some_and(|own| own.name == node));
        own.for_each(|call| call.stage = Stage::Ended);
    }

    pub fn is_calling(&self, node: &str) -> bool {
        self.calls.iter().any(|call| {
            !matches!(call.stage, Stage::Ended)
                && call.node.as_ref().is_some_and(|own| own.name == node)
        })
    }

    fn has_calls(&self) -> bool {
        self.calls
            .iter()
            .any(|call| !matches!(call.stage, Stage::Ended))
    }

    pub fn is_in_flight(&self) -> bool {
        !self.running.is_empty()
    }
}

impl RunScope {
    /// A message for each call, in their order. A call that is refused or fails is an error for the model.
    pub(super) async fn call_tools(
        &mut self,
        calls: &[ToolCall],
        offered: &[Offered],
    ) -> EffectResult<Vec<Message>> {
        let mut batch = Batch::default();
        let mut messages = Vec::new();
        let mut places = Vec::new();
        // All are admitted before any is paid for, since a limit or a reviewer may yet stop them all.
        let mut admitted = Vec::new();
        for call in calls {
            admitted.push(self.admit(call, offered).await?);
        }
        for (call, claim) in calls.iter().zip(admitted) {
            let paid = if let Ok(claim) = claim {
                self.pay(claim).await?
            } else {
                claim
            };
            let refusal = paid.map(|claim| {
                batch.push(claim, None);
                places.push(messages.len());
            });
            messages.push(Message::result(
                call,
                refusal.err().unwrap_or_default(),
                true,
            ));
        }
        while batch.has_calls() {
            let news = self
                .advance_batch(&mut batch)
                .await
                .inspect_err(|_| self.in_flight = false)?;
            if let News::Ended(call, result) = news {
                let is_error = result.is_err();
                let text = match result {
                    Err(error) => without_stack_trace(&error),
                    output => as_text(output),
                };
                messages[places[call]] = Message::result(&calls[places[call]], text, is_error);
            }
        }
        self.in_flight = false;
        Ok(messages)
    }

    /// Waits for the next thing to happen, as one effect or two.
    pub async fn advance_batch(&mut self, batch: &mut Batch) -> EffectResult<News> {
        let changed =
            || ErrorKind::ReplayMismatch.error("the log has other tool calls than the code admits");
        self.in_flight = batch.is_in_flight();
        let step: Step = result_of(self.next_step(batch).boxed().await)?;
        let place = match step {
            Step::Decided { node, decision } => {
                batch.gates.retain(|(asker, _)| *asker != node);
                return Ok(News::Decided(node, decision));
            }
            Step::Started { call, .. } | Step::Accepted { call } | Step::Ended { call, .. } => call,
        };
        let call = batch.calls.get_mut(place).ok_or_else(changed)?;
        let tool = call.claim.tool.tool.clone();
        let at = self.at;
        let mut news = News::None;
        call.stage = match (step, &tool.kind) {
            (Step::Started { .. }, ToolKind::Agent(class, handler)) => {
                let to = Address {
                    class_name: class.clone(),
                    name: call.actor().unwrap_or(&self.spec.name).into(),
                };
                (call.began_at, self.within) = (at, self.span_of(call));
                let spawned = self
                    .spawn_nested(
                        &to,
                        handler,
                        &call.claim.arguments,
                        "",
                        call.is_tool().into(),
                    )
                    .await;
                self.within = None;
                match result_of::<String>(spawned) {
                    Ok(id) => {
                        news = News::Spawned(place, id.clone());
                        Stage::Child(id)
                    }
                    Err(Exit::Answer(Err(error))) if START_REFUSALS.contains(&error.kind()) => {
                        Stage::Refused(error)
                    }
                    Err(exit) => return Err(exit),
                }
            }
            (Step::Started { .. }, _) => {
                call.began_at = at;
                Stage::Running(matches!(call.stage, Stage::Running(true)))
            }
            (Step::Ended { output, error, .. }, _) => {
                news = News::Ended(
                    place,
                    error.map_or_else(|| Ok(output.unwrap_or_default().get().into()), Err),
                );
                Stage::Ended
            }
            _ => Stage::Job(at + tool.timeout),
        };
        Ok(news)
    }

    /// The actor whose method it calls, if it calls one.
    fn callee(&self, call: &Call) -> Option<CellId> {
        let ToolKind::Method(class) = &call.claim.tool.tool.kind else {
            return None;
        };
        let (actor, _) = self
            .deployment
            .actor(class, call.actor().unwrap_or(&self.spec.name))
            .ok()?;
        Some(actor)
    }

    /// A real tool has a span of its own, within its node's if it has one.
    fn span_of(&mut self, call: &Call) -> Option<Trace> {
        self.within = call.node.as_ref().and_then(|node| node.span.clone());
        let span = if call.is_tool() {
            self.span(&call.claim.key)
        } else {
            self.within.clone()
        };
        self.within = None;
        span
    }

    /// It waits for the disk, so that a call is never made before its start is recorded.
    fn launch(&mut self, batch: &mut Batch, place: usize, life: &Life) {
        let call = &mut batch.calls[place];
        let recorded = life.barrier();
        call.stage = Stage::Running(true);
        let invocation = Invocation {
            runs: self.runs.clone(),
            deployment: self.deployment.clone(),
            actor: self.actor(),
            run: Some(self.spec.id.clone()),
            key: call.claim.key.clone(),
            callee: call.actor().unwrap_or(&self.spec.name).into(),
            provenance: Provenance {
                trace: self.span_of(call),
                ..self.provenance()
            },
            sessions: self.sessions(),
        };
        let tool = call.claim.tool.clone();
        let arguments = call.claim.arguments.clone();
        batch.running.spawn(async move {
            let result = async {
                recorded
                    .wait()
                    .await
                    .map(|()| invocation.run(&tool, arguments))?
                    .await
            };
            (place, result.await)
        });
    }

    async fn next_step(&mut self, batch: &mut Batch) -> EffectResult<Answer> {
        let keys: Value = batch
            .calls
            .iter()
            .map(|call| call.claim.key.as_str())
            .take(1)
            .collect();
        let (effect, mut journal) = self.begin("tool", "next", &keys.to_string()).await?;
        loop {
            let life = journal.view().life().clone();
            let mut on = Vec::new();
            for (node, question) in &batch.gates {
                let awaited =
                    crate::run::approval::poll(&mut journal, &Asker::Node(node.clone()), question)
                        .await?;
                if let Some(decision) = awaited.decision {
                    let metadata = EffectMetadata {
                        approval: Some(awaited.seq),
                        ..EffectMetadata::default()
                    };
                    return self
                        .record_with(
                            journal,
                            effect,
                            text::to_json(Step::Decided {
                                node: node.clone(),
                                decision,
                            }),
                            metadata,
                        )
                        .await;
                }
                on.push("approval".into());
            }
            for place in 0..batch.calls.len() {
                let call = &batch.calls[place];
                match (&call.stage, call.pool()) {
                    (Stage::Running(false), _) if call.claim.tool.info.repeatable => {
                        self.launch(batch, place, &life)
                    }
                    (Stage::Running(false), _) => {
                        let unknown = ErrorKind::OutcomeUnknown
                            .error("the call was cut off, and is not safe to repeat; find out whether it took effect");
                        return self
                            .end_call(
                                journal,
                                effect,
                                (call, place),
                                Err(unknown),
                                EffectMetadata::default(),
                            )
                            .await;
                    }
                    (Stage::Refused(error), _) => {
                        return self
                            .end_call(
                                journal,
                                effect,
                                (call, place),
                                Err(error.clone()),
                                EffectMetadata::default(),
                            )
                            .await;
                    }
                    (Stage::Queued, _) if batch.running.len() >= MAX_RUNNING => {}
                    (Stage::Queued, Some(pool))
                        if !crate::pools::holds::acquire(journal.turn(), pool, &call.claim.key)
                            .await? =>
                    {
                        on.push(format!("slot:{pool}"))
                    }
                    (Stage::Queued, _) => {
                        let is_child = matches!(call.claim.tool.tool.kind, ToolKind::Agent(..));
                        let started = Step::Started {
                            call: place,
                            tool: call.claim.tool.name.clone(),
                            key: call.claim.key.clone(),
                        };
                        if call.is_tool() {
                            journal.note_tool_started(&call.claim.tool.name);
                        }
                        if !is_child {
                            crate::run::report::causes::note(
                                &mut journal,
                                "effect",
                                &call.claim.key,
                                &call.claim.tool.name,
                            );
                        }
                        if let Some(callee) = self.callee(call) {
                            crate::run::call_receipts::note_call(
                                journal.turn(),
                                &callee,
                                &call.claim.key,
                            );
                        }
                        let answer = self.record(journal, effect, text::to_json(started)).await?;
                        if !is_child {
                            self.launch(batch, place, &life);
                        }
                        return Ok(answer);
                    }
                    _ => {}
                }
            }
            let conditions = batch.calls.iter().enumerate().flat_map(|(place, call)| {
                call.conditions().into_iter().map(move |one| (place, one))
            });
            let (places, conditions): (Vec<_>, Vec<_>) = conditions.unzip();
            let mut until = None;
            if !conditions.is_empty() {
                let wait = Wait::parse(
                    &json!({"conditions": conditions}).to_string(),
                    self.class.limits(),
                )?;
                wait.prepare(&mut journal).await?;
                match wait.evaluate(&journal, self.class.limits()).await? {
                    Finding::Blocked {
                        on: awaited,
                        until: deadline,
                        ..
                    } => (on, until) = ([on, awaited].concat(), deadline),
                    Finding::Over(answer, metadata) => {
                        let [Met { index, value }]: [Met; 1] = numbers::parse(&answer?)?;
                        let call = &batch.calls[places[index]];
                        return self
                            .end_call(
                                journal,
                                effect,
                                (call, places[index]),
                                call.result(&conditions[index], value),
                                metadata,
                            )
                            .await;
                    }
                }
            }
            self.in_flight = !batch.running.is_empty();
            if !self.in_flight {
                on.dedup();
                journal = self.suspend(journal, &effect, on, until).await?;
                continue;
            }
            let returned = self.await_return(journal, batch).await?;
            journal = self.journal().await?;
            match returned {
                Some((_, Err(error))) if error.kind() == ErrorKind::Unavailable => {
                    return Err(error.into());
                }
                Some((call, Ok(answer))) if batch.calls[call].claim.tool.tool.ends_by_signal => {
                    let answer: Value = numbers::parse(&answer).unwrap_or_default();
                    if let Some(id) = ["job_id", "id"]
                        .into_iter()
                        .find_map(|name| answer.get(name))
                    {
                        crate::run::report::causes::note(
                            &mut journal,
                            "job",
                            &as_text(Ok(numbers::to_string(id))),
                            &batch.calls[call].claim.tool.name,
                        );
                    }
                    return self
                        .record(journal, effect, text::to_json(Step::Accepted { call }))
                        .await;
                }
                Some((place, result)) => {
                    return self
                        .end_call(
                            journal,
                            effect,
                            (&batch.calls[place], place),
                            result,
                            EffectMetadata::default(),
                        )
                        .await;
                }
                None => journal = self.check_interrupt(journal, &effect).await?,
            }
        }
    }

    /// The next call to return; `None` if the run has had mail first, which may bear on the others.
    async fn await_return(
        &mut self,
        journal: Journal,
        batch: &mut Batch,
    ) -> Result<Option<(usize, Result<String>)>> {
        let seen = journal.state().last_seq;
        let cells = self.runs.cells.clone();
        drop(journal.submit().await?);
        let mail = |view: View| async move {
            Ok(Head::read(&view)
                .await?
                .filter(|head| head.state.last_seq > seen))
        };
        let mail = cells.watch(&self.run, mail);
        tokio::select! {
            biased;
            Some(returned) = batch.running.join_next() => Ok(Some(returned?)),
            () = mail => Ok(None),
        }
    }

    async fn end_call(
        &mut self,
        mut journal: Journal,
        effect: Effect,
        (call, place): (&Call, usize),
        result: Result<String>,
        metadata: EffectMetadata,
    ) -> EffectResult<Answer> {
        if let Some(pool) = call.pool() {
            crate::pools::holds::release(journal.turn(), pool, &call.claim.key).await?;
        }
        if let Some(callee) = self.callee(call).filter(|_| result.is_ok()) {
            crate::run::call_receipts::note_answered(journal.turn(), &callee, &call.claim.key)
                .await?;
        }
        let Claim {
            key,
            tool,
            arguments,
        } = &call.claim;
        let duration_ms = whole_ms(journal.now().since(call.began_at));
        if call.is_tool() {
            let text = as_text(result.clone());
            crate::run::report::tool_calls::note_ended(
                &mut journal,
                &tool.name,
                arguments,
                if result.is_ok() {
                    Ok(&text)
                } else {
                    Err(&text)
                },
                duration_ms,
            );

            self.within = call.node.as_ref().and_then(|node| node.span.clone());
            self.end_span(key, SpanKind::Inner, call.began_at, result.as_ref().err(), || {
                let attributes = json!({"gen_ai.operation.name": "execute_tool", "gen_ai.tool.name": tool.name, "gen_ai.tool.call.id": key});
                (format!("execute_tool {}", tool.name), attributes)
            });
            self.within = None;
        }
        let output = result.clone().ok().map(text::raw_json);
        let error = result.err();
        let step = Step::Ended {
            call: place,
            tool: tool.name.clone(),
            key: key.clone(),
            output,
            error,
            duration_ms,
        };
        self.record_with(journal, effect, text::to_json(step), metadata)
            .await
    }
}

#[cfg(test)]
mod formats {
    use super::Step;
    use crate::store::pins::{from_json, pin_variants};

    const DECISION: &str = r#"{"approved":true,"by":"ann","comment":""}"#;

    #[test]
    fn steps_of_a_batch_keep_their_tags() {
        pin_variants!(json, Step {
            Started { call: 1, tool: "t".into(), key: "k".into() }
                => r#"{"started":{"call":1,"tool":"t","key":"k"}}"#,
            Accepted { call: 1 } => r#"{"accepted":{"call":1}}"#,
            Ended {
                call: 1,
                tool: "t".into(),
                key: "k".into(),
                output: from_json("2"),
                error: None,
                duration_ms: 3,
            } => r#"{"ended":{"call":1,"tool":"t","key":"k","output":2,"error":null,
                "duration_ms":3}}"#,
            Decided { node: "n".into(), decision: from_json(DECISION) }
                => r#"{"decided":{"node":"n","decision":"# + DECISION + "}}",
        });
    }
}
