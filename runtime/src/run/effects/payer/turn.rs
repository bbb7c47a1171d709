//! An actor's turn as the payer of a guest's own call of a model.
//!
//! A turn commits nothing before its end, and may be rolled back. So the app's governor keeps the
//! call while it is open, and settles it.

use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio_util::task::AbortOnDropHandle;

use super::Reserved;
use crate::Result;
use crate::actor::ModelCaller;
use crate::base::text;
use crate::metering::{Answer, Need, Portion, Usage, account};
use crate::run::Runs;
use crate::run::effects::EndedSpan;
use crate::run::effects::budget::{Account, Denial, Permit, PlannedCall, Spender};
use crate::run::messages::{CallUpdate, LeasedCall};
use crate::telemetry::{Span, Trace, Tracer, governor};

/// How long after a crash an open call is charged as an estimate, and frees what it has reserved.
const LEASE: Duration = Duration::from_secs(30);
const RENEWAL: Duration = Duration::from_secs(10);

pub struct TurnPayer {
    pub(super) runs: Arc<Runs>,
    caller: ModelCaller,
    open: Option<Lease>,
}

/// A call that the governor keeps, and the task that keeps it from lapsing.
struct Lease {
    /// As the governor has it, or had it when it lapsed.
    call: Arc<Mutex<LeasedCall>>,
    renewal: AbortOnDropHandle<()>,
}

impl TurnPayer {
    pub fn new(runs: Arc<Runs>, caller: ModelCaller) -> Self {
        Self {
            runs,
            caller,
            open: None,
        }
    }

    fn spender(&self) -> Spender<'_> {
        let caller = &self.caller;
        Spender {
            runs: &self.runs,
            class: &caller.class,
            actor: caller.actor.clone(),
            principal: &caller.provenance.principal,
            budgets: &caller.provenance.budgets,
            settler: governor(caller.actor.app()),
        }
    }

    pub(super) async fn reserve(&mut self, plan: PlannedCall) -> Result<Result<Reserved, Denial>> {
        let accounts = match self.spender().accounts_for(&plan, None).await? {
            Ok(accounts) => accounts,
            Err(denial) => return Ok(Err(denial)),
        };
        let claim = text::random_id();
        let estimate_for = |tokens_out| plan.need.unseen_usage(Usage::default(), tokens_out);
        let cells = accounts.iter().map(|account| account.cell.clone());
        let mut call = LeasedCall {
            claim: claim.clone(),
            model: plan.source.trim_start_matches("model:").into(),
            principal: self.caller.provenance.principal.clone(),
            estimate: Usage::default(),
            lapses_at: self.runs.cells.clock.now() + LEASE,
            class: self.caller.actor.class().into(),
            handler: self.caller.handler.clone(),
            accounts: Some(cells.collect()),
        };
        if accounts.is_empty() {
            call.estimate = estimate_for(plan.need.tokens_out);
        }
        let app = self.caller.actor.app();
        let lease = Lease::begin(&self.runs, app, call).await?;

        let outcome = self.reserve_in_all(&accounts, &claim, &plan).await;
        if let Ok(Ok(permit)) = &outcome
            && !accounts.is_empty()
        {
            let estimate = estimate_for(permit.tokens_out);
            renew(&self.runs, app, &lease.call, Some(estimate)).await?;
        }
        self.open = Some(lease);
        if !matches!(outcome, Ok(Ok(_))) {
            self.charge(Usage::default()).await?;
        }
        Ok(outcome?.map(|permit| Reserved {
            estimate: estimate_for(permit.tokens_out),
            permit,
            is_first: true,
        }))
    }

    async fn reserve_in_all(
        &self,
        accounts: &[Account],
        claim: &str,
        plan: &PlannedCall,
    ) -> Result<Result<Permit, Denial>> {
        let spender = self.spender();
        let portion = plan.overlapping.map_or(Portion::All, Portion::Among);
        let mut permit = Permit {
            tokens_out: plan.need.tokens_out,
            cut_by: None,
        };
        for account in accounts {
            let need = Need {
                tokens_out: permit.tokens_out,
                ..plan.need
            };
            permit = loop {
                let request = account.request(claim, need, portion);
                let settlements = match account.ask(&spender, request).await? {
                    Answer::Granted(grant) => {
                        break account.permit(&spender, grant).after(permit);
                    }
                    Answer::Refused(lack) => return Ok(Err(account.denial(&spender, lack))),
                    Answer::Crowded { settlements, .. } => settlements,
                };
                let cells = &self.runs.cells;
                tokio::select! {
                    settled = account::next_settlement(cells, &account.cell, settlements) => settled?,
                    () = plan.given_up.cancelled() => return Ok(Err(Denial::Interrupted)),
                }
            };
        }
        Ok(Ok(permit))
    }

    pub(super) async fn charge(&mut self, used: Usage) -> Result<()> {
        let Some(lease) = self.open.take() else {
            return Ok(());
        };
        // The lock comes first, so that no renewal is cut off.
        let call = lease.call.lock().await;
        lease.renewal.abort();
        let end = CallUpdate::End(call.clone(), used);
        let governor = self.runs.governor()?;
        governor.update_call(self.caller.actor.app(), end).await?;
        Ok(())
    }

    fn tracer(&self) -> &Tracer {
        &self.runs.apps.host_config().tracer
    }

    pub(super) fn span(&self, id: &str) -> Option<Trace> {
        let parent = self.caller.provenance.trace.as_ref();
        self.tracer().begin(parent, || id.into())
    }

    pub(super) fn end_span(&self, span: EndedSpan, describe: impl FnOnce() -> (String, Value)) {
        let Some(own) = self.span(span.id) else {
            return;
        };
        let ModelCaller {
            actor,
            handler,
            provenance,
            ..
        } = &self.caller;
        self.tracer().emit(|| {
            let (name, mut attributes) = describe();
            attributes["torpor.app"] = json!(actor.app());
            attributes["torpor.class"] = json!(actor.class());
            attributes["torpor.actor"] = json!(actor.name());
            attributes["torpor.handler"] = json!(handler);
            attributes["torpor.principal"] = json!(provenance.principal);
            Span {
                name,
                kind: span.kind,
                own,
                parent: provenance.trace.as_ref().map(|parent| parent.span_id),
                started_at: span.started_at,
                duration: self.runs.cells.clock.now().since(span.started_at),
                attributes,
                error: span.error.cloned(),
            }
        });
    }

    pub(super) fn note(&self, line: impl Display) {
        let logs = &self.caller.class.grants.logs;
        logs.note(&self.caller.actor, format_args!("{line}"));
    }
}

impl Lease {
    async fn begin(runs: &Arc<Runs>, app: &str, call: LeasedCall) -> Result<Self> {
        let begin = CallUpdate::Begin(call.clone());
        runs.governor()?.update_call(app, begin).await?;
        let call = Arc::new(Mutex::new(call));
        let renewing = keep_renewing(runs.clone(), app.into(), call.clone());
        Ok(Self {
            call,
            renewal: AbortOnDropHandle::new(tokio::spawn(renewing)),
        })
    }
}

async fn keep_renewing(runs: Arc<Runs>, app: String, call: Arc<Mutex<LeasedCall>>) {
    loop {
        runs.cells.clock.sleep(RENEWAL).await;
        // After a failure the next renewal may still be in time.
        let _ = renew(&runs, &app, &call, None).await;
    }
}

/// Puts the call's lapse off, and replaces its estimate if one is given.
async fn renew(
    runs: &Runs,
    app: &str,
    call: &Mutex<LeasedCall>,
    estimate: Option<Usage>,
) -> Result<()> {
    let mut call = call.lock().await;
    let renewed = LeasedCall {
        lapses_at: runs.cells.clock.now() + LEASE,
        estimate: estimate.unwrap_or(call.estimate),
        ..call.clone()
    };
    let update = CallUpdate::Renew(renewed.clone(), call.lapses_at);
    if runs.governor()?.update_call(app, update).await? {
        *call = renewed;
    }
    Ok(())
}
