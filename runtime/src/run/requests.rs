//! What others ask of a run's cell and wait for.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::log::event::Spec;
use super::log::journal::Head;
use super::log::payload;
use super::log::state::State;
use super::query::list;
use super::report::{causes, incidents};
use super::rerun::Rerun;
use super::spending::charges;
use super::start::Start;
use super::start::admission::AdmissionState;
use super::{QueuePlace, Runs};
use crate::cell::{CellId, Request, Route};
use crate::{Result, metering};

pub(super) fn routes(runs: &Arc<Runs>) -> Vec<Route> {
    vec![
        Route::new::<Create, _>(runs),
        Route::new::<Inherit, _>(runs),
        Route::new::<ReadAdmissionState, _>(runs),
        Route::new::<Remove, _>(runs),
        Route::new::<ClaimSuccession, _>(runs),
        Route::new::<WithdrawClaim, _>(runs),
        Route::new::<CountSpawn, _>(runs),
        Route::new::<ReserveInTree, _>(runs),
    ]
}

/// The reply to a request that makes a run.
#[derive(Serialize, Deserialize)]
pub enum Made {
    /// The new run, and its place in the queue.
    Now(Head, Option<QueuePlace>),
    /// The same request has made this run before.
    Earlier(Head),
}

/// Creates a run for a caller who waits for the decision of policy.
#[derive(Clone, Serialize, Deserialize)]
pub struct Create(pub Start);

impl Request for Create {
    const NAME: &'static str = "run.create";
    type Service = Arc<Runs>;
    type Reply = Made;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<Made> {
        runs.admit_here(run, self.0).await
    }
}

/// Creates a run from the log of another.
#[derive(Clone, Serialize, Deserialize)]
pub struct Inherit {
    /// The state of the other run.
    pub from: State,
    pub how: Rerun,
    pub spec: Spec,
}

impl Request for Inherit {
    const NAME: &'static str = "run.inherit";
    type Service = Arc<Runs>;
    type Reply = Made;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<Made> {
        runs.inherit(run, &self.from, &self.how, self.spec).await
    }
}

/// Reads a run's admission state in a turn, and so after any turn that is asking to admit it.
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
        Ok(head.and_then(|head| head.state.standing()))
    }
}

/// Removes all of a run that has ended and has no mail left to send. The reply says whether it did.
#[derive(Clone, Serialize, Deserialize)]
pub struct Remove;

impl Request for Remove {
    const NAME: &'static str = "run.remove";
    type Service = Arc<Runs>;
    type Reply = bool;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<bool> {
        let mut turn = runs.cells.turn(run).await?;
        let Some(head) = Head::read(&turn)
            .await?
            .filter(|head| head.state.outcome.is_some())
        else {
            return Ok(false);
        };
        if turn.unsent().await? > 0 {
            return Ok(false);
        }
        runs.release_all_answers(run).await?;
        payload::forget_references(&mut turn).await?;
        list::update(&mut turn, &head.state, Some(list::Listing::of(&head)), None);
        incidents::unlist(&mut turn).await?;
        causes::unlist(&mut turn).await?;
        turn.erase().await?;
        turn.commit().await.map(|()| true)
    }
}

/// Announces a run that is about to take this one's place. The reply is the first such run's id.
#[derive(Clone, Serialize, Deserialize)]
pub struct ClaimSuccession {
    pub claimant: String,
}

impl Request for ClaimSuccession {
    const NAME: &'static str = "run.claim-succession";
    type Service = Arc<Runs>;
    type Reply = String;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<String> {
        runs.claim_succession(run, self.claimant).await
    }
}

/// Undoes a [`ClaimSuccession`] whose run was refused.
#[derive(Clone, Serialize, Deserialize)]
pub struct WithdrawClaim {
    pub claimant: String,
}

impl Request for WithdrawClaim {
    const NAME: &'static str = "run.withdraw-claim";
    type Service = Arc<Runs>;
    type Reply = ();

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<()> {
        runs.withdraw_claim(run, &self.claimant).await
    }
}

/// Counts a new run of a root's tree. If there is no room, the reply has the root's limit.
#[derive(Clone, Serialize, Deserialize)]
pub struct CountSpawn {
    pub child: String,
}

impl Request for CountSpawn {
    const NAME: &'static str = "run.count-spawn";
    type Service = Arc<Runs>;
    type Reply = Result<(), u64>;

    async fn answer(self, runs: &Arc<Runs>, root: &CellId) -> Result<Result<(), u64>> {
        let mut turn = runs.cells.turn(root).await?;
        let counted = super::effects::children::count_spawn(&mut turn, &self.child).await?;
        turn.commit().await?;
        Ok(counted)
    }
}

/// Asks a root for a reservation in its tree's account.
#[derive(Clone, Serialize, Deserialize)]
pub struct ReserveInTree(pub metering::Request);

impl Request for ReserveInTree {
    const NAME: &'static str = "run.reserve-in-tree";
    type Service = Arc<Runs>;
    type Reply = metering::Answer;

    async fn answer(self, runs: &Arc<Runs>, root: &CellId) -> Result<metering::Answer> {
        let mut turn = runs.cells.turn(root).await?;
        let answer = charges::reserve_in_tree(&mut turn, self.0).await?;
        turn.commit().await?;
        Ok(answer)
    }
}
