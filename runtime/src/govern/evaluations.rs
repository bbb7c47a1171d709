//! The record of each evaluation of policy, listed by app and by run.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::json;

use super::governor_cells::GovernorCells;
use crate::audit::AuditChains;
use crate::base::text;
use crate::cell::Turn;
use crate::run::Evaluation;
use crate::store::keys::{self, Table};
use crate::store::{Scan, record};
use crate::telemetry::AuditEvent;
use crate::{Page, Paging, Result, Verdict};

#[derive(Clone)]
pub struct Evaluations {
    governors: GovernorCells,
    audit: Arc<AuditChains>,
}

impl Evaluations {
    pub(super) fn new(governors: GovernorCells, audit: Arc<AuditChains>) -> Self {
        Self { governors, audit }
    }

    /// Stores an evaluation under its `seq`. A denial also goes in the audit chain.
    pub(super) async fn record(&self, turn: &mut Turn, evaluation: &Evaluation) -> Result<()> {
        let key = keys::numbered(b"", evaluation.seq);
        turn.put_json(Table::Evaluations, &key, evaluation);
        let key_by_run = keys::numbered(evaluation.run.as_bytes(), evaluation.seq);
        turn.put(Table::EvaluationsByRun, &key_by_run, Bytes::new());

        let verdict = text::variant(evaluation.verdict);
        let metrics = &self.governors.apps().host_config().metrics;
        metrics.evaluated(turn.id().app(), &evaluation.policy, &verdict);
        if evaluation.verdict == Verdict::Deny {
            self.audit
                .append(turn, denial_audit_event(evaluation))
                .await?;
        }
        Ok(())
    }

    /// The app's evaluations, the newest first.
    pub async fn of_app(&self, app: &str, paging: &Paging) -> Result<Page<Evaluation>> {
        let view = self.governors.view(app).await?;
        let scan = paging.narrow(Scan::all().reversed(true))?;
        let rows = view.scan(Table::Evaluations, scan).await?;
        paging.page(rows, |(_, value)| record::decode_json(&value))
    }

    /// One run's evaluations, the oldest first.
    pub async fn of_run(&self, app: &str, run: &str, paging: &Paging) -> Result<Page<Evaluation>> {
        let view = self.governors.view(app).await?;
        let scan = paging.narrow(Scan::prefix(run.as_bytes()))?;
        let rows = view.scan(Table::EvaluationsByRun, scan).await?;
        let seqs = paging.page(rows, |(key, _)| keys::number_of(&key))?;
        let mut items = Vec::new();
        for seq in seqs.items {
            let key = keys::numbered(b"", seq);
            if let Some(evaluation) = view.json::<Evaluation>(Table::Evaluations, &key).await? {
                items.push(evaluation);
            }
        }
        Ok(Page {
            items,
            next: seqs.next,
        })
    }
}

fn denial_audit_event(evaluation: &Evaluation) -> AuditEvent {
    let action = match evaluation.tool_call {
        Some(_) => "tool.call",
        None => "run.start",
    };
    let details = json!({
        "run": evaluation.run,
        "actor": evaluation.actor,
        "handler": evaluation.handler,
        "point": evaluation.point,
        "policy": evaluation.policy,
        "reason": evaluation.reason,
    });
    AuditEvent::new(&evaluation.principal, action, "denied", details)
}
