//! Executing a flow: a checkpoint, the work that it begins, and again whenever a node has ended.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::plan::{self, Move, NodeProgress, Standings};
use super::view::Trail;
use crate::agent::{Batch, Claim, News, OfNode, Offered, ToolCall};
use crate::base::{numbers, text};
use crate::manifest::{Action, Flow, Node};
use crate::run::{Answer, Decision, EffectResult, Question, RunScope, result_of};
use crate::store::keys::Table;
use crate::telemetry::SpanKind;
use crate::{Error, ErrorKind, Result, blobs};

/// What a `checkpoint` effect records.
#[derive(Serialize, Deserialize)]
struct Checkpoint {
    /// The run and its attempt that made it. Any other goes on past an end, with the failed nodes reset.
    by: (String, u32),
    number: u64,
    /// The idempotency keys of the nodes that it begins derive from this.
    id: String,
    moves: Vec<Move>,
    /// The version of the app whose graph it follows. Release 0.1.0 wrote none.
    #[serde(default)]
    version: Option<u64>,
}

struct Driver<'a> {
    scope: &'a mut RunScope,
    graph: Arc<Flow>,
    input: Arc<Value>,
    standings: Standings,
    trails: BTreeMap<String, Trail>,
    batch: Batch,
    /// The node of each call of the batch.
    places: Vec<String>,
    /// The tool calls that wait for a reviewer, by node.
    claims: BTreeMap<String, Claim>,
    /// Who made the last checkpoint, and whether that ended an attempt.
    last: Option<((String, u32), bool)>,
    /// The gates that would now show a reviewer another subject than the log has.
    changed_gates: BTreeSet<String>,
}

pub fn execute(
    scope: &mut RunScope,
    graph: Arc<Flow>,
    input: String,
) -> BoxFuture<'_, EffectResult<Answer>> {
    Box::pin(async move {
        let input = Arc::new(numbers::parse::<Option<Value>>(&input)?.unwrap_or(json!({})));
        let (standings, trails, batch, places, claims, last, changed_gates) = Default::default();
        let mut driver = Driver {
            scope,
            graph,
            input,
            standings,
            trails,
            batch,
            places,
            claims,
            last,
            changed_gates,
        };
        let result = driver.run().await;
        // A migration's trial ends wherever the log does.
        if driver.scope.life.is_none() {
            driver.check_gates()?;
        }
        result
    })
}

/// A child has had its own retries, and a tool that is not repeatable must not be called again.
fn is_repeatable(node: &Node) -> bool {
    !["agent", "flow"].contains(&node.kind)
        && matches!(&node.action, Action::Call(tool) if tool.info.repeatable)
}

impl Driver<'_> {
    async fn run(&mut self) -> EffectResult<Answer> {
        loop {
            let Checkpoint {
                by,
                number,
                id,
                moves,
                version,
            } = result_of(self.checkpoint().await)?;
            let is_own = by == self.own();
            let mut is_settled = false;
            self.last = Some((by, false));
            for made in moves {
                match made {
                    Move::End { failed }
                        if is_own
                            || (failed.is_none()
                                && self.scope.spec.replay_from.is_none()
                                && !self.scope.is_replaying()) =>
                    {
                        return Ok(self.result(failed));
                    }
                    Move::End { .. } => {
                        self.last
                            .iter_mut()
                            .for_each(|(_, has_ended)| *has_ended = true);
                        is_settled = true;
                    }
                    made => {
                        self.compare_gate(&made, version).await?;
                        is_settled |= self.make(made, (number, &id)).await?;
                    }
                }
            }
            // A run that is replayed from a node goes back to it before it does anything new.
            while !is_settled && !self.must_go_back().await? {
                if !self.scope.is_replaying() {
                    self.check_gates()?;
                }
                is_settled = match self.scope.advance_batch(&mut self.batch).await? {
                    News::None => false,
                    News::Spawned(place, run) => {
                        self.trail(&self.places[place].clone()).child = Some(run);
                        true
                    }
                    News::Ended(place, result) => {
                        let standing = result
                            .and_then(|json| numbers::parse(&json))
                            .map_or_else(NodeProgress::Failed, NodeProgress::Completed);
                        self.settle(&self.places[place].clone(), standing);
                        true
                    }
                    News::Decided(node, decision) => {
                        self.decided(&node, decision).await.map(|()| true)?
                    }
                };
            }
        }
    }

    /// Notes whether a gate that begins by this move, which was made on that version, has the same subject on this one.
    async fn compare_gate(&mut self, made: &Move, version: Option<u64>) -> Result<()> {
        let Move::Begin {
            node,
            input: recorded,
            ..
        } = made
        else {
            return Ok(());
        };
        self.changed_gates.remove(node);
        let may_differ = match version {
            Some(version) => version != self.scope.deployment.version,
            None => self.scope.life.is_none() || self.scope.spec.origin.is_some(),
        };
        let is_this_gate =
            |gate: &Node| gate.name == *node && matches!(gate.action, Action::Gate { .. });
        let Some(place) = self
            .graph
            .nodes
            .iter()
            .position(is_this_gate)
            .filter(|_| may_differ)
        else {
            return Ok(());
        };
        let recorded = match recorded {
            Some(given) => numbers::parse(given.get())?,
            None => Value::clone(&self.input),
        };
        let graph = self.graph.clone();
        let standings = self.standings.clone();
        let input = self.input.clone();
        let subject = tokio::task::spawn_blocking(move || {
            plan::input_of(&graph.nodes[place], &standings, &input)
        });
        if subject.await? != Some(recorded) {
            self.changed_gates.insert(node.clone());
        }
        Ok(())
    }

    /// Fails if a gate is open, or was approved, for another subject than the flow now gives it.
    fn check_gates(&self) -> Result<()> {
        let counts = |gate: &&String| {
            matches!(
                self.standings.get(*gate),
                Some(NodeProgress::Begun | NodeProgress::Completed(_))
            )
        };
        let Some(gate) = self.changed_gates.iter().find(counts) else {
            return Ok(());
        };
        Err(ErrorKind::ReplayMismatch.error(format!(
            "the gate `{gate}` now has another subject than its reviewer was shown; keep the run's version, or replay \
             it from `{gate}` to ask again"
        )))
    }

    fn own(&self) -> (String, u32) {
        (self.scope.spec.id.clone(), self.scope.attempt)
    }

    fn is_inherited(&self) -> bool {
        self.last
            .as_ref()
            .is_some_and(|((run, _), _)| *run != self.scope.spec.id)
    }

    async fn must_go_back(&mut self) -> Result<bool> {
        Ok(match self.scope.next_recorded_kind().await? {
            Some(kind) => kind == "checkpoint",
            None => self.is_inherited() && self.scope.spec.replay_from.is_some(),
        })
    }

    fn node(&self, name: &str) -> Result<&Node> {
        let gone = || {
            ErrorKind::ReplayMismatch.error(format!(
                "the flow no longer has the node `{name}`, which this run had begun; restart it"
            ))
        };
        self.graph
            .nodes
            .iter()
            .find(|node| node.name == name)
            .ok_or_else(gone)
    }

    fn trail(&mut self, node: &str) -> &mut Trail {
        let trail = self.trails.entry(node.into()).or_default();
        trail.is_saved = false;
        trail
    }

    async fn checkpoint(&mut self) -> EffectResult<Answer> {
        self.scope.in_flight = self.batch.is_in_flight();
        let (effect, mut journal) = self.scope.begin("checkpoint", "nodes", "null").await?;
        let from = self
            .scope
            .spec
            .replay_from
            .as_deref()
            .filter(|_| self.is_inherited());
        let has_ended = self.last.as_ref().is_some_and(|(_, has_ended)| *has_ended);
        let resets = if has_ended || from.is_some() {
            plan::resets(&self.graph, &self.standings, from)
        } else {
            Vec::new()
        };
        let is_busy = |node: &&String| {
            matches!(self.standings.get(*node), Some(NodeProgress::Begun))
                && self.batch.is_calling(node)
        };
        let busy: BTreeSet<_> = self.places.iter().filter(is_busy).cloned().collect();
        let graph = self.graph.clone();
        let standings = self.standings.clone();
        let input = self.input.clone();
        let moves = tokio::task::spawn_blocking(move || {
            plan::plan(&graph, standings, &input, resets, busy)
        })
        .await
        .map_err(Error::from)?;

        // What people read of the nodes is written ahead, as it will be once the moves are made.
        let mut standings = self.standings.clone();
        let now = journal.now();
        let mut trails = self.trails.clone();
        for made in &moves {
            made.apply(&mut standings);
            Trail::follow(&mut trails, made, now, effect.number);
            journal.set_failed_node(if let Move::End { failed } = made {
                failed.clone()
            } else {
                None
            });
        }
        for (node, trail) in trails.iter().filter(|(_, trail)| !trail.is_saved) {
            journal.turn().put_json(
                Table::Nodes,
                node.as_bytes(),
                &trail.row(standings.get(node)),
            );
        }
        self.trails
            .values_mut()
            .for_each(|trail| trail.is_saved = true);
        journal.set_nodes_completed(
            standings
                .values()
                .filter(|standing| matches!(standing, NodeProgress::Completed(_)))
                .count() as u64,
        );

        // The effect's id alone would not do: each replay of a run resumes at an effect with the same one.
        let id = blobs::digest(format!("{}{}", self.scope.spec.id, effect.id).as_bytes());
        let version = Some(self.scope.deployment.version);
        let checkpoint = text::to_json(Checkpoint {
            by: self.own(),
            number: effect.number,
            id,
            moves,
            version,
        })?;
        self.scope.record(journal, effect, Ok(checkpoint)).await
    }

    /// Says whether a node has failed by it, so that another checkpoint must follow.
    async fn make(&mut self, made: Move, (number, id): (u64, &str)) -> EffectResult<bool> {
        let key = match &made {
            Move::Reset(node)
                if matches!(self.standings.get(node), Some(NodeProgress::Failed(_))) =>
            {
                self.trail(node).key.clone()
            }
            Move::Begin { node, .. } => self
                .trail(node)
                .key
                .clone()
                .or_else(|| Some(blobs::digest(format!("{id}{node}").as_bytes()))),
            _ => None,
        };
        Trail::follow(&mut self.trails, &made, self.scope.at, number);
        made.apply(&mut self.standings);
        match made {
            Move::Reset(node) => {
                self.batch.forget(&node);
                self.claims.remove(&node);
                self.trail(&node).key = key;
            }
            Move::Begin { node, input, actor } => {
                self.trail(&node).key.clone_from(&key);
                let input = input.map_or_else(
                    || numbers::to_string(&self.input),
                    |given| given.get().into(),
                );
                self.begin(&node, key.unwrap_or_default(), input, actor)
                    .await?;
                return Ok(matches!(
                    self.standings.get(&node),
                    Some(NodeProgress::Failed(_))
                ));
            }
            Move::Complete { node, .. } | Move::Fail { node, .. } => self.end_span(&node),
            Move::Skip(_) | Move::End { .. } => {}
        }
        Ok(false)
    }

    async fn begin(
        &mut self,
        name: &str,
        key: String,
        arguments: String,
        actor: Option<String>,
    ) -> EffectResult<()> {
        let node = self.node(name)?;
        match (
            &node.action,
            text::payload(&arguments, "the node's input", self.scope.class.limits()),
        ) {
            (_, Err(error)) => self.settle(name, NodeProgress::Failed(error)),
            (
                Action::Gate {
                    reason, timeout, ..
                },
                Ok(subject),
            ) => {
                let question = Question {
                    kind: "gate".into(),
                    reason: reason.clone(),
                    subject,
                    timeout: *timeout,
                };
                self.batch.ask(name, question);
            }
            (Action::Call(tool), _) if node.kind == "tool" => {
                self.admit(name, key, arguments, Offered::of(tool)).await?
            }
            (Action::Call(tool), _) => self.call(
                name,
                Claim {
                    key,
                    arguments,
                    tool: Offered::of(tool),
                },
                actor,
                false,
            ),
            _ => {
                return Err(ErrorKind::ReplayMismatch
                    .error(format!(
                        "the node `{name}` is now of another kind; restart the run"
                    ))
                    .into());
            }
        }
        Ok(())
    }

    /// Puts a tool node through the guardrails, as if a model had chosen the call.
    async fn admit(
        &mut self,
        name: &str,
        key: String,
        arguments: String,
        tool: Offered,
    ) -> EffectResult<()> {
        let call = ToolCall {
            name: tool.name.clone(),
            arguments,
            ..ToolCall::default()
        };
        match self.scope.rule(&call, &[tool]).await? {
            Ok((claim, None)) => self.pay(name, Claim { key, ..claim }).await?,
            Ok((claim, Some(question))) => {
                self.claims.insert(name.into(), Claim { key, ..claim });
                self.batch.ask(name, question);
            }
            Err(reason) => self.settle(
                name,
                NodeProgress::Failed(ErrorKind::Forbidden.error(reason)),
            ),
        }
        Ok(())
    }

    async fn pay(&mut self, node: &str, claim: Claim) -> EffectResult<()> {
        let price = claim.tool.tool.cost;
        match self.scope.pay(claim).await? {
            Ok(claim) => {
                self.trail(node).price = price;
                self.call(node, claim, None, true);
            }
            Err(reason) => self.settle(
                node,
                NodeProgress::Failed(ErrorKind::QuotaExceeded.error(reason)),
            ),
        }
        Ok(())
    }

    fn call(&mut self, node: &str, claim: Claim, actor: Option<String>, is_tool: bool) {
        let span = self.scope.span(&format!("node {node}"));
        self.batch.push(
            claim,
            Some(OfNode {
                name: node.into(),
                actor,
                is_tool,
                span,
            }),
        );
        self.places.push(node.into());
    }

    async fn decided(&mut self, node: &str, decision: Decision) -> EffectResult<()> {
        let has_fallback = matches!(
            self.node(node)?.action,
            Action::Gate {
                has_fallback: true,
                ..
            }
        );
        let standing = match (self.claims.remove(node), decision.approved) {
            (Some(claim), true) => return self.pay(node, claim).await,
            (None, true) => NodeProgress::Completed(json!(decision)),
            (_, false) if has_fallback => NodeProgress::Rejected(json!(decision)),
            (_, false) => NodeProgress::Failed(decision.refusal()),
        };
        self.settle(node, standing);
        Ok(())
    }

    fn settle(&mut self, node: &str, standing: NodeProgress) {
        self.standings.insert(node.into(), standing);
        self.trail(node).ended_at = Some(self.scope.at);
        self.end_span(node);
    }

    fn end_span(&self, node: &str) {
        if self.scope.is_live {
            let error = if let Some(NodeProgress::Failed(error)) = self.standings.get(node) {
                Some(error)
            } else {
                None
            };
            let started_at = self
                .trails
                .get(node)
                .and_then(|trail| trail.started_at)
                .unwrap_or(self.scope.at);
            let describe = || {
                (
                    format!("node {node}"),
                    json!({"torpor.node": node, "torpor.node.kind": self.node(node).ok().map(|node| node.kind)}),
                )
            };
            self.scope.end_span(
                &format!("node {node}"),
                SpanKind::Inner,
                started_at,
                error,
                describe,
            );
        }
    }

    fn result(&self, failed: Option<String>) -> Answer {
        let output = self
            .graph
            .nodes
            .iter()
            .find(|node| matches!(node.action, Action::Output))
            .map(|node| node.name.clone());
        let name = failed.or(output).unwrap_or_default();
        match self.standings.get(&name) {
            Some(NodeProgress::Completed(value)) => Ok(numbers::to_string(value)),
            Some(NodeProgress::Failed(error)) => {
                // A retry begins every failed node again.
                let is_final =
                    self.graph
                        .nodes
                        .iter()
                        .any(|node| match self.standings.get(&node.name) {
                            Some(NodeProgress::Failed(error)) => {
                                error.is_permanent() || !is_repeatable(node)
                            }
                            _ => false,
                        });
                Err(error
                    .clone()
                    .context(format_args!("node `{name}`"))
                    .with_permanent(is_final))
            }
            _ => Err(ErrorKind::ReplayMismatch
                .error("the flow now has another output node; restart the run")),
        }
    }
}
