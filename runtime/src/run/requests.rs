//! What others ask of a run's cell and wait for.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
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
use super::{QueuePlace, Runs, effects as guest};
use crate::cell::{CellId, Cells};
use crate::store::record::{self, Record};
use crate::{Result, metering};

/// Nodes of different releases exchange it by position: add variants at the end.
#[derive(Serialize, Deserialize)]
pub(super) enum Request {
    AdmissionState,
    Remove,
    Admit(Box<Start>),
    /// Makes the run from the log of another, which is in that state.
    Inherit(Box<State>, Rerun, Box<Spec>),
    /// The run with that id is about to be made in this one's place. The answer is the first that said so.
    ClaimSuccession(String),
    /// Of a root, by a run of its tree.
    CountSpawn(String),
    Reserve(metering::Request),
    /// The run with that id, which claimed the succession, was refused.
    WithdrawClaim(String),
}

impl Record for Request {}

/// The answer to a request that makes a run: that run, and its place in the queue.
#[derive(Serialize, Deserialize)]
pub enum Made {
    Now(Head, Option<QueuePlace>),
    Earlier(Head),
}

impl Record for Made {}

pub(super) async fn ask<T: Record + DeserializeOwned>(
    cells: &Arc<Cells>,
    run: &CellId,
    request: &Request,
) -> Result<T> {
    cells.ask(run, record::encode(request)).await
}

/// How the run stands once any turn that is applying for it has ended, one way or the other.
pub async fn standing(cells: &Arc<Cells>, run: &CellId) -> Result<Option<AdmissionState>> {
    ask(cells, run, &Request::AdmissionState).await
}

/// Removes all of a run that has ended and has no mail left to send. Says whether it did.
pub async fn remove(cells: &Arc<Cells>, run: &CellId) -> Result<bool> {
    ask(cells, run, &Request::Remove).await
}

impl Runs {
    pub(super) async fn answer_request(
        self: &Arc<Self>,
        run: &CellId,
        request: &[u8],
    ) -> Result<Bytes> {
        match record::decode(request)? {
            Request::AdmissionState => {
                let turn = self.cells.turn(run).await?;
                let standing = Head::read(&turn)
                    .await?
                    .and_then(|head| head.state.standing());
                turn.commit().await.map(|()| record::encode(&standing))
            }
            Request::Remove => self
                .remove(run)
                .await
                .map(|removed| record::encode(&removed)),
            Request::Admit(start) => self
                .admit_here(run, *start)
                .await
                .map(|made| record::encode(&made)),
            Request::Inherit(from, how, spec) => self
                .inherit(run, &from, &how, *spec)
                .await
                .map(|made| record::encode(&made)),
            Request::ClaimSuccession(claimant) => self
                .claim_succession(run, claimant)
                .await
                .map(|successor| record::encode(&successor)),
            Request::WithdrawClaim(claimant) => self
                .withdraw_claim(run, &claimant)
                .await
                .map(|()| record::encode(&())),
            Request::CountSpawn(child) => {
                let mut turn = self.cells.turn(run).await?;
                let counted = guest::count_spawn(&mut turn, &child).await?;
                turn.commit().await.map(|()| record::encode(&counted))
            }
            Request::Reserve(request) => {
                let mut turn = self.cells.turn(run).await?;
                let reservation = charges::reserve_in_tree(&mut turn, request).await?;
                turn.commit().await.map(|()| record::encode(&reservation))
            }
        }
    }

    async fn remove(&self, run: &CellId) -> Result<bool> {
        let mut turn = self.cells.turn(run).await?;
        let Some(head) = Head::read(&turn)
            .await?
            .filter(|head| head.state.outcome.is_some())
        else {
            return Ok(false);
        };
        if turn.unsent().await? > 0 {
            return Ok(false);
        }
        self.release_all_answers(run).await?;
        payload::forget_references(&mut turn).await?;
        list::update(&mut turn, &head.state, Some(list::Listing::of(&head)), None);
        incidents::unlist(&mut turn).await?;
        causes::unlist(&mut turn).await?;
        turn.erase().await?;
        turn.commit().await.map(|()| true)
    }
}
