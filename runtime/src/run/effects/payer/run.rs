//! A run as the payer of a guest's own call of a model.

use futures_util::FutureExt;
use serde_json::Value;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::Reserved;
use crate::cell::View;
use crate::metering::Usage;
use crate::run::effects::budget::{Denial, PlannedCall, reserve_beside_guest};
use crate::run::effects::execution::InFlight;
use crate::run::effects::{Effects, Exit, RunContext, RunLink, io};
use crate::run::feed::Speaker;
use crate::run::lifecycle;
use crate::run::log::{Event, Head, Journal, Outcome, Payload};
use crate::run::scheduling::Abort;
use crate::run::spending::charges::{self, OpenCall};
use crate::store::keys::Table;
use crate::telemetry::Trace;
use crate::{Error, ErrorKind, Limit, Result};

pub struct RunPayer {
    link: RunLink,
    /// The number and the id of the request, the step or the tool call that the call belongs to.
    pub(super) effect: u64,
    pub(super) effect_id: String,
    /// The span of that step or tool call.
    pub(super) parent: Option<Trace>,
    /// How many other instances of the run may be calling a model meanwhile.
    peers: u64,
    open: Option<OpenCall>,
    /// Whether the last attempt's bill is kept for [`RunPayer::take_bill`], and not paid at once.
    keeps_bill: bool,
    bill: Option<Bill>,
    pub(super) speaker: Option<Speaker>,
    pub(super) tool_results: Option<String>,
    /// Keeps the run from being released, suspended or ended before the call is charged.
    _hold: Option<(InFlight, [TaskTrackerToken; 2])>,
}

/// What an attempt has used, which the log does not have yet.
pub struct Bill {
    call: OpenCall,
    used: Usage,
    record: Option<Payload>,
    speaker: Option<Speaker>,
}

impl RunPayer {
    fn new(link: RunLink, effect: u64, effect_id: &str) -> Self {
        Self {
            link,
            effect,
            effect_id: effect_id.into(),
            parent: None,
            peers: 0,
            open: None,
            keeps_bill: false,
            bill: None,
            speaker: None,
            tool_results: None,
            _hold: None,
        }
    }

    /// For a recorded request, whose charge must be committed together with its outcome.
    pub(in crate::run) fn of_request(link: RunLink, effect: u64, id: &str) -> Self {
        Self {
            keeps_bill: true,
            ..Self::new(link, effect, id)
        }
    }

    pub(in crate::run) fn of_step(effects: &mut Effects, effect: u64, id: &str) -> Result<Self> {
        let link = effects.link()?;
        Ok(Self {
            parent: link.context.span(None, id),
            _hold: Some((effects.mark_in_flight(), io::hold_run(effects))),
            ..Self::new(link, effect, id)
        })
    }

    /// For the tool call with this `key` and `span`, which is open beside `peers` others.
    pub fn of_tool(link: RunLink, effect: u64, key: &str, span: Option<Trace>, peers: u64) -> Self {
        Self {
            parent: span,
            peers,
            ..Self::new(link, effect, key)
        }
    }

    pub(super) fn context(&self) -> &RunContext {
        &self.link.context
    }

    pub(in crate::run) fn take_bill(&mut self) -> Option<Bill> {
        self.bill.take()
    }

    /// Takes the guest off its instance for a fault of the host, which it would take for the
    /// provider's, and record.
    pub(super) async fn abort(&self, fault: &Error) {
        // Without its lease the guest can record nothing, and the worker may have a later one.
        if !matches!(self.link.turn().await, Ok(None)) {
            self.link.worker.abort(Abort::Fail(fault.clone()));
        }
    }

    pub(super) async fn reserve(
        &mut self,
        mut plan: PlannedCall,
    ) -> Result<Result<Reserved, Denial>> {
        if let Some(bill) = self.bill.take() {
            bill.pay(self.context()).await?;
        }
        let context = &self.link.context;
        let tool_results = match self.tool_results.take() {
            Some(json) => Some(Payload::store(context.cells(), context.app(), json).await?),
            None => None,
        };
        let mut journal = self.link.turn().await?.ok_or_else(Error::stopping)?;
        if journal.state().stop.is_some() {
            return Ok(Err(Denial::Interrupted));
        }
        if let Some(results) = tool_results {
            journal
                .append(Event::ToolResults { results })
                .boxed()
                .await?;
        }
        let is_first = journal.state().usage.model_calls == 0;
        plan.overlapping = plan.overlapping.map(|calls| calls + self.peers);
        let reserving = reserve_beside_guest(&self.link, journal, self.effect, plan);
        let reservation = match reserving.boxed().await {
            Ok(reservation) => reservation,
            Err(Exit::Abort(Abort::Fail(fault))) => return Err(fault),
            Err(_) => return Err(Error::stopping()),
        };
        let estimate = reservation.call.estimate;
        self.open = Some(reservation.call);
        if reservation.outcome.is_err() {
            self.charge(Usage::default(), None).await?;
        }
        Ok(reservation.outcome.map(|permit| Reserved {
            permit,
            estimate,
            is_first,
        }))
    }

    pub(super) async fn charge(&mut self, used: Usage, record: Option<Value>) -> Result<()> {
        let Some(call) = self.open.take() else {
            return Ok(());
        };
        let context = &self.link.context;
        let record = match record {
            Some(json) => {
                Some(Payload::store(context.cells(), context.app(), json.to_string()).await?)
            }
            None => None,
        };
        let bill = Bill {
            call,
            used,
            record,
            speaker: self.speaker.take(),
        };
        if self.keeps_bill {
            self.bill = Some(bill);
            return Ok(());
        }
        bill.pay(context).await
    }

    pub(super) async fn stop_at_limit(&self, limit: Limit, error: &Error) -> Result<()> {
        let mut journal = self.link.turn().await?.ok_or_else(Error::stopping)?;
        lifecycle::stop(&mut journal, Outcome::at_limit(limit, error.clone())).await?;
        drop(journal.submit().await?);
        Ok(())
    }

    pub(super) async fn stopping(&self) -> Error {
        let context = self.context();
        let reason = |view: View| async move {
            let stop = Head::read(&view).await?.and_then(|head| head.state.stop);
            Ok(stop.map(|stop| stop.outcome.error))
        };
        let reason = context.cells().until(&context.run, reason).await;
        match reason {
            Ok(Some(error)) | Err(error) => error,
            Ok(None) => ErrorKind::Cancelled.error("the run was stopped"),
        }
    }
}

impl Bill {
    /// Enters it in a turn of its own. That needs no lease, since the provider bills it either way.
    pub(in crate::run) async fn pay(self, context: &RunContext) -> Result<()> {
        let mut journal = Journal::open(&context.runs, &context.run).await?;
        self.enter(&mut journal).await?;
        drop(journal.submit().await?);
        Ok(())
    }

    /// Does nothing if the call has been charged as an estimate meanwhile, as when its run ended.
    pub(in crate::run) async fn enter(self, journal: &mut Journal) -> Result<()> {
        let claim = self.call.claim.as_deref().unwrap_or_default();
        let open = journal.view().get(Table::OpenCalls, claim.as_bytes());
        if open.await?.is_none() {
            return Ok(());
        }
        if let Some(call) = self.record {
            let effect = self.call.effect;
            let model = self.call.source.trim_start_matches("model:").into();
            let called = Event::ModelCalled {
                effect,
                model,
                call,
            };
            journal.append(called).await?;
        }
        if let Some(speaker) = self.speaker {
            speaker.finish_with(journal.turn());
        }
        charges::charge(journal, self.call, self.used.into()).await
    }
}
