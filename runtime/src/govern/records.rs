//! What a governor keeps of its runs' notices: evaluations, events and audit entries.

use serde::{Deserialize, Serialize};
use serde_json::json;

use super::admission::counters::GovernorCounters;
use super::admission::room;
use super::{Governors, costs};
use crate::base::text;
use crate::blobs::digest;
use crate::cell::{Turn, View};
use crate::metering::account;
use crate::run::{Evaluation, GovernorMessage, Mail, Report, RunEvent, RunOutcome};
use crate::store::keys::{self, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::telemetry::{AuditEvent, Incident, IncidentKind, Severity, governor};
use crate::{Page, Paging, Result, Verdict};

/// How many times its handler's usual number of tool calls a run must make to be an anomaly.
const UNUSUAL: f64 = 10.0;
/// How many completed runs it takes to know what is usual, and how many the average then spans.
const FEWEST_RUNS: u32 = 5;
const REMEMBERED_RUNS: u32 = 100;

#[derive(Default, Serialize, Deserialize)]
struct ToolCallBaseline {
    runs: u32,
    tool_calls: f64,
}

impl Record for ToolCallBaseline {}

fn baseline_key(actor: &str, handler: &str) -> Vec<u8> {
    keys::names(&[actor.split('/').next().unwrap_or_default(), handler])
}

fn from(seq: u64) -> Scan {
    Scan::all().starting_at(&keys::numbered(b"", seq))
}

async fn check_baseline(turn: &mut Turn, call: &Evaluation, tool_calls: u64) -> Result<()> {
    let baseline: ToolCallBaseline = turn
        .record(
            Table::ToolCallBaselines,
            &baseline_key(&call.actor, &call.handler),
        )
        .await?
        .unwrap_or_default();
    // It is raised at each call over the threshold, which moves. The run keeps one such incident.
    let threshold = (baseline.tool_calls.max(1.0) * UNUSUAL).ceil() as u64;
    if baseline.runs < FEWEST_RUNS || tool_calls < threshold {
        return Ok(());
    }
    let message = format!(
        "the run has made {tool_calls} tool calls, where `{}` usually makes {:.1}",
        call.handler, baseline.tool_calls
    );
    let incident = Incident::new(
        IncidentKind::Anomaly,
        Severity::Warning,
        message,
        json!({"tool_calls": tool_calls, "usual": baseline.tool_calls}),
    );
    Mail::Raise("tool calls".into(), record::json(&incident))
        .post(turn, &call.run)
        .await
}

impl Governors {
    /// Numbers and stores it. A denial goes in the audit chain too.
    pub(super) async fn keep_evaluation(
        &self,
        turn: &mut Turn,
        counters: &mut GovernorCounters,
        evaluation: Evaluation,
    ) -> Result<()> {
        counters.evaluations += 1;
        let evaluation = Evaluation {
            seq: counters.evaluations,
            ..evaluation
        };
        let Evaluation {
            seq,
            actor,
            handler,
            run,
            principal,
            tool_call,
            point,
            policy,
            verdict,
            reason,
            ..
        } = &evaluation;
        turn.put_json(Table::Evaluations, &keys::numbered(b"", *seq), &evaluation);
        turn.put(
            Table::EvaluationsByRun,
            &keys::numbered(run.as_bytes(), *seq),
            Default::default(),
        );
        self.apps
            .host_config()
            .metrics
            .evaluated(turn.id().app(), policy, &text::variant(verdict));
        if *verdict != Verdict::Deny {
            return Ok(());
        }
        let details = json!({"run": run, "actor": actor, "handler": handler, "point": point, "policy": policy, "reason": reason});
        self.audit
            .append(
                turn,
                AuditEvent::new(
                    principal,
                    if tool_call.is_some() {
                        "tool.call"
                    } else {
                        "run.start"
                    },
                    "denied",
                    details,
                ),
            )
            .await
    }

    pub(super) async fn take_notice(&self, turn: &mut Turn, notice: GovernorMessage) -> Result<()> {
        let mut counters = GovernorCounters::read(turn).await?;
        match notice {
            GovernorMessage::Audit(deed) => return self.audit.append(turn, deed).await,
            GovernorMessage::Settle(settlement) => return account::settle(turn, &settlement).await,
            GovernorMessage::Ended(report, event) => {
                self.take_end(turn, &mut counters, &report, *event).await?
            }
            GovernorMessage::Evaluated(evaluation, tool_calls) => {
                check_baseline(turn, &evaluation, tool_calls).await?;
                self.keep_evaluation(turn, &mut counters, *evaluation)
                    .await?;
            }
            GovernorMessage::Charged(charge) => {
                let usage = charge.usage;
                self.apps.host_config().metrics.charged(
                    turn.id().app(),
                    &charge.source,
                    [usage.tokens_in, usage.tokens_out],
                    usage.cost_nanousd,
                );
                counters.spend(turn.now(), usage.cost_nanousd);
                costs::attribute(turn, &charge).await?;
            }
        }
        counters.save(turn);
        Ok(())
    }

    async fn take_end(
        &self,
        turn: &mut Turn,
        counters: &mut GovernorCounters,
        report: &Report,
        event: RunEvent,
    ) -> Result<()> {
        let outcome = text::variant(report.outcome);
        let key = baseline_key(&report.actor, &report.handler);
        if report.continued_as.is_none() {
            counters.unseat(turn, &report.run).await?;
            room::fill(turn, counters).await?;
        }
        if report.outcome == RunOutcome::Completed {
            let baseline: ToolCallBaseline = turn
                .record(Table::ToolCallBaselines, &key)
                .await?
                .unwrap_or_default();
            let runs = (baseline.runs + 1).min(REMEMBERED_RUNS);
            let tool_calls = baseline.tool_calls
                + (report.tool_calls as f64 - baseline.tool_calls) / f64::from(runs);
            turn.put_record(
                Table::ToolCallBaselines,
                &key,
                &ToolCallBaseline { runs, tool_calls },
            );
        }
        self.apps.host_config().metrics.run_ended(
            turn.id().app(),
            &event.class,
            &report.handler,
            &outcome,
            report.duration(),
        );
        costs::count_run(turn, report).await?;
        counters.events += 1;
        turn.put_json(
            Table::Events,
            &keys::numbered(b"", counters.events),
            &RunEvent {
                seq: counters.events,
                ..event
            },
        );

        let mut details = json!({
            "run": report.run, "actor": report.actor, "handler": report.handler, "cost_usd": report.cost_usd,
            "report": digest(record::json(report).as_bytes()),
            "on_behalf_of": report.on_behalf_of, "node": report.node, "error": report.error.as_ref().map(|error| error.code()),
        });
        details
            .as_object_mut()
            .into_iter()
            .for_each(|members| members.retain(|_, value| !value.is_null()));
        self.audit
            .append(
                turn,
                AuditEvent::new(&report.principal, "run.end", &outcome, details),
            )
            .await
    }

    /// The app's, the newest first; or one run's, the oldest first.
    pub async fn evaluations(
        &self,
        app: &str,
        run: Option<&str>,
        paging: &Paging,
    ) -> Result<Page<Evaluation>> {
        let view = self.view(app).await?;
        let Some(run) = run else {
            let rows = view
                .scan(
                    Table::Evaluations,
                    paging.narrow(Scan::all().reversed(true))?,
                )
                .await?;
            return paging.page(rows, |(_, value)| record::decode_json(&value));
        };
        let rows = view
            .scan(
                Table::EvaluationsByRun,
                paging.narrow(Scan::prefix(run.as_bytes()))?,
            )
            .await?;
        let numbers = paging.page(rows, |(key, _)| keys::number_of(&key))?;
        let mut items = Vec::new();
        for seq in numbers.items {
            items.extend(
                view.json::<Evaluation>(Table::Evaluations, &keys::numbered(b"", seq))
                    .await?,
            );
        }
        Ok(Page {
            items,
            next: numbers.next,
        })
    }

    pub async fn events(&self, app: &str, seq: u64, paging: &Paging) -> Result<Page<RunEvent>> {
        let rows = self
            .view(app)
            .await?
            .scan(Table::Events, paging.narrow(from(seq))?)
            .await?;
        paging.page(rows, |(_, value)| record::decode_json(&value))
    }

    /// Some events from `seq` on, as soon as there is any.
    pub async fn tail_events(&self, app: &str, seq: u64) -> Result<Vec<RunEvent>> {
        self.apps.check(app)?;
        let read = |view: View| async move {
            Ok(Some(
                view.scan(Table::Events, from(seq).limit(256).max_bytes(1 << 20))
                    .await?,
            )
            .filter(|rows| !rows.is_empty()))
        };
        self.cells
            .until(&governor(app), read)
            .await?
            .iter()
            .map(|(_, value)| record::decode_json(value))
            .collect()
    }
}
