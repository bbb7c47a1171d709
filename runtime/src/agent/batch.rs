//! The tool calls of one turn of a model, made at once.
//!
//! The log is a line, so each effect here is "the next thing that happens to any of the calls". A replay
//! reads those back in the same order, and knows which calls had begun and which had ended.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use super::admission::Claim;
use super::catalog::Offered;
use super::execute::Invocation;
use super::message::{Message, ToolCall};
use crate::app::ToolKind;
use crate::cell::{Life, View};
use crate::run::{Answer, Effect, Exit, Finding, Flow, Head, Journal, Marks, RunScope, Wait, result_of};
use crate::sandbox::bindings::Address;
use crate::{Error, ErrorKind, Result, Timestamp, text};

const MAX_RUNNING: usize = 16;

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
}

/// What happens next. `call` is a place among the calls that were admitted.
#[derive(Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "snake_case")]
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
        text: String,
        is_error: bool,
        duration_ms: u64,
    },
}

#[derive(Default)]
struct Batch {
    calls: Vec<Call>,
    running: JoinSet<(usize, Result<String>)>,
}

#[derive(Deserialize)]
struct Met {
    index: usize,
    value: Value,
}

/// A model reads a string as it is, and anything else as JSON.
fn as_text(json: String) -> String {
    serde_json::from_str(&json).unwrap_or(json)
}

impl Call {
    fn pool(&self) -> Option<&str> {
        self.claim.tool.tool.pool.as_deref()
    }

    fn ended(&self, call: usize, result: Result<String>, now: Timestamp) -> Step {
        let (is_error, text) = (result.is_err(), result.map_or_else(|error| error.to_string(), as_text));
        let (tool, key, duration_ms) = (
            self.claim.tool.name.clone(),
            self.claim.key.clone(),
            now.unix_ms().saturating_sub(self.began_at.unix_ms()),
        );
        Step::Ended { call, tool, key, text, is_error, duration_ms }
    }

    fn conditions(&self) -> Vec<Value> {
        match &self.stage {
            Stage::Job(until) => vec![json!({"signal": self.claim.key}), json!({"until_ms": until.unix_ms()})],
            Stage::Child(id) => vec![json!({"run": id})],
            _ => Vec::new(),
        }
    }

    /// Its result, now that one of its conditions holds.
    fn result(&self, condition: &Value, value: Value) -> Result<String> {
        match (&self.stage, Error::deserialize(&value["error"])) {
            (Stage::Child(_), Ok(error)) if value["output"].is_null() => Err(error),
            (Stage::Child(_), Ok(error)) => Err(error.context(&value["output"])),
            (Stage::Child(_), Err(_)) => Ok(value["output"].to_string()),
            _ if condition.get("signal").is_some() => Ok(value.to_string()),
            _ => Err(ErrorKind::Timeout.error("the job did not end within the tool's `timeout`")),
        }
    }
}

impl RunScope {
    /// A message for each call, in their order. A call that is refused or fails is an error for the model.
    pub(super) async fn call_tools(&mut self, calls: &[ToolCall], offered: &[Offered]) -> Flow<Vec<Message>> {
        let (mut batch, mut messages, mut places) = (Batch::default(), Vec::new(), Vec::new());
        // All are admitted before any is paid for, since a limit or a reviewer may yet stop them all.
        let mut admitted = Vec::new();
        for call in calls {
            admitted.push(self.admit(call, offered).await?);
        }
        for (call, claim) in calls.iter().zip(admitted) {
            let paid = if let Ok(claim) = claim { self.pay(claim).await? } else { claim };
            let refusal = paid.map(|claim| {
                batch.calls.push(Call { claim, stage: Stage::Queued, began_at: self.at });
                places.push(messages.len());
            });
            messages.push(Message::result(call, refusal.err().unwrap_or_default(), true));
        }
        let driven = self.drive(&mut batch, |call, text, is_error| {
            messages[places[call]] = Message::result(&calls[places[call]], text, is_error);
        });
        let driven = driven.await;
        self.in_flight = false;
        driven.map(|()| messages)
    }

    async fn drive(&mut self, batch: &mut Batch, mut ended: impl FnMut(usize, String, bool)) -> Flow<()> {
        let changed = || ErrorKind::ReplayMismatch.error("the log has other tool calls than the code admits");
        while batch.calls.iter().any(|call| !matches!(call.stage, Stage::Ended)) {
            self.in_flight = !batch.running.is_empty();
            let step: Step = result_of(Box::pin(self.next_step(batch)).await)?;
            let (Step::Started { call: place, .. } | Step::Accepted { call: place } | Step::Ended { call: place, .. }) =
                step;
            let call = batch.calls.get_mut(place).ok_or_else(changed)?;
            let (tool, at) = (call.claim.tool.tool.clone(), self.at);
            call.stage = match (step, &tool.kind) {
                (Step::Started { .. }, ToolKind::Agent(class, handler)) => {
                    let to = Address { class_name: class.clone(), name: self.spec.name.clone() };
                    call.began_at = at;
                    match result_of(self.spawn_nested(&to, handler, &call.claim.arguments, "", 1).await) {
                        Ok(id) => Stage::Child(id),
                        Err(Exit::Answer(Err(error))) if error.kind() == ErrorKind::SpawnDenied => {
                            Stage::Refused(error)
                        }
                        Err(exit) => return Err(exit),
                    }
                }
                (Step::Started { .. }, _) => {
                    call.began_at = at;
                    Stage::Running(matches!(call.stage, Stage::Running(true)))
                }
                (Step::Accepted { .. }, _) => Stage::Job(at + tool.timeout),
                (Step::Ended { text, is_error, .. }, _) => {
                    ended(place, text, is_error);
                    Stage::Ended
                }
            };
        }
        Ok(())
    }

    /// It waits for the disk, so that a call is never made before its start is recorded.
    fn launch(&mut self, batch: &mut Batch, place: usize, life: &Life) {
        let (call, recorded) = (&mut batch.calls[place], life.barrier());
        call.stage = Stage::Running(true);
        let invocation = Invocation {
            runs: self.runs.clone(),
            deployment: self.deployment.clone(),
            actor: self.actor(),
            run: Some(self.spec.id.clone()),
            key: call.claim.key.clone(),
            sessions: self.sessions(),
        };
        let (tool, arguments) = (call.claim.tool.clone(), call.claim.arguments.clone());
        batch.running.spawn(async move {
            let result = async { recorded.wait().await.map(|()| invocation.run(&tool, arguments))?.await };
            (place, result.await)
        });
    }

    async fn next_step(&mut self, batch: &mut Batch) -> Flow<Answer> {
        let keys: Value = batch.calls.iter().map(|call| call.claim.key.as_str()).take(1).collect();
        let (effect, mut journal) = self.begin("tool", "next", &keys.to_string()).await?;
        loop {
            let (life, mut on) = (journal.turn.life().clone(), Vec::new());
            for place in 0..batch.calls.len() {
                let call = &batch.calls[place];
                match (&call.stage, call.pool()) {
                    (Stage::Running(false), _) if call.claim.tool.info.repeatable => self.launch(batch, place, &life),
                    (Stage::Running(false), _) => {
                        let unknown = ErrorKind::OutcomeUnknown
                            .error("the call was cut off, and is not safe to repeat; find out whether it took effect");
                        return self.end_call(journal, effect, (call, place), Err(unknown), Marks::default()).await;
                    }
                    (Stage::Refused(error), _) => {
                        return self
                            .end_call(journal, effect, (call, place), Err(error.clone()), Marks::default())
                            .await;
                    }
                    (Stage::Queued, _) if batch.running.len() >= MAX_RUNNING => {}
                    (Stage::Queued, Some(pool)) if !journal.has_slot(pool, &call.claim.key).await? => {
                        on.push(format!("slot:{pool}"))
                    }
                    (Stage::Queued, _) => {
                        let is_child = matches!(call.claim.tool.tool.kind, ToolKind::Agent(..));
                        let started = Step::Started {
                            call: place,
                            tool: call.claim.tool.name.clone(),
                            key: call.claim.key.clone(),
                        };
                        let answer = self.record(journal, effect, text::to_json(started)).await?;
                        if !is_child {
                            self.launch(batch, place, &life);
                        }
                        return Ok(answer);
                    }
                    _ => {}
                }
            }
            let conditions = batch
                .calls
                .iter()
                .enumerate()
                .flat_map(|(place, call)| call.conditions().into_iter().map(move |one| (place, one)));
            let ((places, conditions), mut until): ((Vec<_>, Vec<_>), _) = (conditions.unzip(), None);
            if !conditions.is_empty() {
                let wait = Wait::parse(&json!({"conditions": conditions}).to_string(), self.class.limits())?;
                wait.prepare(&mut journal).await?;
                match wait.evaluate(&journal, self.class.limits()).await? {
                    Finding::Blocked { on: awaited, until: deadline } => {
                        (on, until) = ([on, awaited].concat(), deadline)
                    }
                    Finding::Over(answer, marks) => {
                        let [Met { index, value }]: [Met; 1] = text::from_json(&answer?)?;
                        let call = &batch.calls[places[index]];
                        return self
                            .end_call(
                                journal,
                                effect,
                                (call, places[index]),
                                call.result(&conditions[index], value),
                                marks,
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
                Some((_, Err(error))) if error.kind() == ErrorKind::Unavailable => return Err(error.into()),
                Some((call, Ok(_))) if batch.calls[call].claim.tool.tool.ends_by_signal => {
                    return self.record(journal, effect, text::to_json(Step::Accepted { call })).await;
                }
                Some((place, result)) => {
                    return self
                        .end_call(journal, effect, (&batch.calls[place], place), result, Marks::default())
                        .await;
                }
                None => journal = self.heed(journal, &effect).await?,
            }
        }
    }

    /// The next call to return; `None` if the run has had mail first, which may bear on the others.
    async fn await_return(&mut self, journal: Journal, batch: &mut Batch) -> Result<Option<(usize, Result<String>)>> {
        let (seen, cells) = (journal.state().last_seq, self.runs.cells.clone());
        drop(journal.submit().await?);
        let mail = |view: View| async move { Ok(Head::read(&view).await?.filter(|head| head.state.last_seq > seen)) };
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
        marks: Marks,
    ) -> Flow<Answer> {
        if let Some(pool) = call.pool() {
            journal.release_slot(pool, &call.claim.key).await?;
        }
        let step = call.ended(place, result, journal.now());
        self.record_with(journal, effect, text::to_json(step), marks).await
    }
}
