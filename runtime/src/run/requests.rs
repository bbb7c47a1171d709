//! What others ask of a run's cell and wait for.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::admission::Standing;
use super::journal::Head;

use super::{Runs, causes, incidents, list, payload};
use crate::Result;
use crate::cell::{CellId, Cells};
use crate::store::record;

#[derive(Serialize, Deserialize)]
enum Request {
    Standing,
    Remove,
}

async fn ask<T: DeserializeOwned>(cells: &Cells, run: &CellId, request: &Request) -> Result<T> {
    record::decode(&cells.ask(run, record::encode(request)).await?)
}

/// How the run stands once any turn that is applying for it has ended, one way or the other.
pub async fn standing(cells: &Cells, run: &CellId) -> Result<Option<Standing>> {
    ask(cells, run, &Request::Standing).await
}

/// Removes all of a run that has ended and has no mail left to send. Says whether it did.
pub async fn remove(cells: &Cells, run: &CellId) -> Result<bool> {
    ask(cells, run, &Request::Remove).await
}

impl Runs {
    pub(super) async fn answer_request(self: &Arc<Self>, run: &CellId, request: &[u8]) -> Result<Bytes> {
        match record::decode(request)? {
            Request::Standing => {
                let turn = self.cells.turn(run).await?;
                let standing = Head::read(&turn).await?.and_then(|head| head.standing());
                turn.commit().await.map(|()| record::encode(&standing))
            }
            Request::Remove => self.remove(run).await.map(|removed| record::encode(&removed)),
        }
    }

    async fn remove(&self, run: &CellId) -> Result<bool> {
        let mut turn = self.cells.turn(run).await?;
        let Some(head) = Head::read(&turn).await?.filter(|head| head.state.outcome.is_some()) else { return Ok(false) };
        if turn.unsent().await? > 0 {
            return Ok(false);
        }
        payload::forget_references(&mut turn).await?;
        list::update(&mut turn, &head.state, Some(list::Listing::of(&head)), None);
        incidents::unlist(&mut turn).await?;
        causes::unlist(&mut turn).await?;
        turn.erase().await?;
        turn.commit().await.map(|()| true)
    }
}
