//! Who pays when a guest's own request is a call of a model.
//!
//! The agent's layer finds the [`ModelRoute`] of a request, and makes the call. It reserves and
//! charges through a [`Payer`]: a `run`, for its own requests and those of its steps and tools, or
//! else an actor's `turn`.

mod run;
mod turn;

use std::fmt::Display;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde_json::Value;

pub use self::run::{Bill, RunPayer};
pub use self::turn::TurnPayer;
use super::EndedSpan;
use super::budget::{Denial, Permit, PlannedCall};
use crate::app::Class;
use crate::metering::Usage;
use crate::run::Runs;
use crate::run::feed::Speaker;
use crate::sandbox::egress::{Gateway, Relay};
use crate::telemetry::Trace;
use crate::{Error, Limit, Result};

/// A route of a provider's API, at which a class is granted one or more models.
pub trait ModelRoute: Send + Sync {
    /// Makes the call, or refuses it. All that it has reserved is charged before `relay` ends.
    fn call<'a>(
        &'a self,
        payer: &'a mut Payer,
        request: http::Request<Bytes>,
        relay: Relay,
    ) -> BoxFuture<'a, ()>;
}

/// The route that a request of the class's code goes to, if it is a call of a model.
pub type FindModelRoute = fn(&Arc<Class>, &http::Method, &http::Uri) -> Option<Box<dyn ModelRoute>>;

/// Pays for the attempts at one request, one after another.
pub enum Payer {
    Run(Box<RunPayer>),
    Turn(Box<TurnPayer>),
}

/// An attempt that has been reserved for, and must be charged.
pub struct Reserved {
    pub permit: Permit,
    /// What it is taken to have used if its answer is never seen.
    pub estimate: Usage,
    /// Whether no earlier call of the run has been charged.
    pub is_first: bool,
}

impl Payer {
    /// A gateway whose task goes on until the call is charged, though the guest may be gone.
    pub fn into_gateway(mut self, route: Box<dyn ModelRoute>) -> Gateway {
        Box::new(move |request, relay| {
            let cells = self.runs().cells.clone();
            cells.tasks.spawn(async move {
                route.call(&mut self, request, relay).await;
                Ok(())
            });
        })
    }

    pub fn runs(&self) -> &Arc<Runs> {
        match self {
            Self::Run(payer) => &payer.context().runs,
            Self::Turn(payer) => &payer.runs,
        }
    }

    /// Durably reserves for an attempt. After a denial nothing is left to charge.
    pub async fn reserve(&mut self, plan: PlannedCall) -> Result<Result<Reserved, Denial>> {
        match self {
            Self::Run(payer) => payer.reserve(plan).await,
            Self::Turn(payer) => payer.reserve(plan).await,
        }
    }

    /// Charges the attempt. A run logs `record`, which is JSON, with the charge.
    pub async fn charge(&mut self, used: Usage, record: Option<Value>) -> Result<()> {
        match self {
            Self::Run(payer) => payer.charge(used, record).await,
            Self::Turn(payer) => payer.charge(used).await,
        }
    }

    /// Stops a run for reaching `limit`. Returns false for a turn, which goes on.
    pub async fn stop_at_limit(&self, limit: Limit, error: &Error) -> Result<bool> {
        match self {
            Self::Run(payer) => payer.stop_at_limit(limit, error).await.map(|()| true),
            Self::Turn(_) => Ok(false),
        }
    }

    /// Completes, with the reason, once the run is to stop.
    pub async fn stopping(&self) -> Error {
        match self {
            Self::Run(payer) => payer.stopping().await,
            Self::Turn(_) => std::future::pending().await,
        }
    }

    /// Deals with a fault of the host during the call, before the guest can get it.
    pub async fn on_fault(&self, fault: &Error) {
        if let Self::Run(payer) = self {
            payer.abort(fault).await;
        }
    }

    /// `None` for a turn, which has no feed.
    pub fn start_live_call(&self, model: &str) -> Option<Speaker> {
        match self {
            Self::Run(payer) => Some(payer.context().start_live_call(payer.effect, model)),
            Self::Turn(_) => None,
        }
    }

    /// Has a run keep the attempt in its feed until the next charge is durable.
    pub fn keep_until_charged(&mut self, speaker: Option<Speaker>) {
        if let Self::Run(payer) = self {
            payer.speaker = speaker;
        }
    }

    /// Has a run log these results of tool calls, as JSON, with its next reservation.
    pub fn note_tool_results(&mut self, results: String) {
        if let Self::Run(payer) = self {
            payer.tool_results = Some(results);
        }
    }

    /// The span that `id` names, under that of the work which made the request.
    pub fn span(&self, id: &str) -> Option<Trace> {
        match self {
            Self::Run(payer) => payer.context().span(payer.parent.as_ref(), id),
            Self::Turn(payer) => payer.span(id),
        }
    }

    /// Emits that span. Its `parent` is filled in here.
    pub fn end_span(&self, span: EndedSpan, describe: impl FnOnce() -> (String, Value)) {
        match self {
            Self::Run(payer) => {
                let parent = payer.parent.as_ref();
                payer.context().end_span(EndedSpan { parent, ..span }, || {
                    let (name, mut attributes) = describe();
                    attributes["torpor.effect"] = payer.effect_id.clone().into();
                    (name, attributes)
                });
            }
            Self::Turn(payer) => payer.end_span(span, describe),
        }
    }

    /// Writes a line to the actor's log output.
    pub fn note(&self, line: impl Display) {
        match self {
            Self::Run(payer) => payer.context().note(line),
            Self::Turn(payer) => payer.note(line),
        }
    }
}
