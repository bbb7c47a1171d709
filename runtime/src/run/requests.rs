//! The routes of all requests that runs answer, and the two requests that a governor makes.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::control::{CancelRun, Decide, SendSignal};
use super::erasure::{Erase, Stop};
use super::feed::{AwaitNews, ReadCall};
use super::lifecycle::call_receipts;
use super::log::{self, AdmissionState, Head};
use super::report::{causes, incidents};
use super::rerun::{ClaimSuccession, Inherit, WithdrawClaim};
use super::spending::{CountSpawn, ReserveInTree};
use super::start::Create;
use super::{Runs, chat};
use crate::Result;
use crate::cell::{CellId, Request, Route};

pub(super) fn routes(runs: &Arc<Runs>) -> Vec<Route> {
    vec![
        Route::new::<Create, _>(runs),
        Route::new::<Inherit, _>(runs),
        Route::new::<Decide, _>(runs),
        Route::new::<SendSignal, _>(runs),
        Route::new::<CancelRun, _>(runs),
        Route::new::<ReadAdmissionState, _>(runs),
        Route::new::<Remove, _>(runs),
        Route::new::<Stop, _>(runs),
        Route::new::<Erase, _>(runs),
        Route::new::<ClaimSuccession, _>(runs),
        Route::new::<WithdrawClaim, _>(runs),
        Route::new::<AwaitNews, _>(runs),
        Route::new::<ReadCall, _>(runs),
        Route::new::<CountSpawn, _>(runs),
        Route::new::<ReserveInTree, _>(runs),
        Route::new::<chat::Enqueue, _>(runs),
        Route::new::<chat::Stop, _>(runs),
        Route::new::<chat::DropLostAnswer, _>(runs),
    ]
}

/// Reads a run's admission state. It takes a turn, and so comes after any turn that is asking the
/// governor to admit the run.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReadAdmissionState;

impl Request for ReadAdmissionState {
    const NAME: &'static str = "run.read-admission-state";
    type Service = Arc<Runs>;
    type Reply = Option<AdmissionState>;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<Option<AdmissionState>> {
        let turn = runs.cells.turn(run).await?;
        let head = Head::read(&turn).await?;
        turn.commit().await?;
        Ok(head.and_then(|head| head.state.admission_state()))
    }
}

/// Removes a run, if it has ended and has no mail left to send. The reply says whether the run was
/// removed.
#[derive(Clone, Serialize, Deserialize)]
pub struct Remove;

impl Request for Remove {
    const NAME: &'static str = "run.remove";
    type Service = Arc<Runs>;
    type Reply = bool;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<bool> {
        let mut turn = runs.cells.turn(run).await?;
        let Some(head) = Head::read(&turn).await? else {
            return Ok(false);
        };
        if head.state.outcome.is_none() || turn.unsent().await? > 0 {
            return Ok(false);
        }
        call_receipts::release_all(runs, run).await?;
        log::forget_references(&mut turn).await?;
        log::unlist(&mut turn, &head);
        incidents::unlist(&mut turn).await?;
        causes::unlist(&mut turn).await?;
        turn.erase().await?;
        turn.commit().await?;
        Ok(true)
    }
}
