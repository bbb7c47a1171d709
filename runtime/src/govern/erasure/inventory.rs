//! What an erasure has found that it must remove. It is stored, because the rows that it was
//! learned from go first.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{CellId, Cells};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::telemetry::governor;

const ROWS_PER_TURN: usize = 1000;

/// Stored by position, as a key: add variants at the end.
#[derive(Serialize, Deserialize)]
pub enum Item {
    /// The id of a run, which need not exist.
    Run(String),
    /// The id of a run that exists or did, and its actor.
    StoppedRun(String, CellId),
    /// An artifact's digest.
    Artifact(String),
    /// The id under which an actor may keep its answer to a run's call.
    Call(String),
}

impl record::Record for Item {}

/// The items of one erasure. Each is durable before it is here.
#[derive(Default)]
pub struct Inventory {
    pub runs: BTreeSet<String>,
    /// The actor of each of those runs that has been stopped.
    pub stopped: BTreeMap<String, CellId>,
    pub artifacts: BTreeSet<String>,
    pub calls: BTreeSet<String>,
}

impl Inventory {
    pub async fn load(cells: &Cells, target: &CellId) -> Result<Self> {
        let view = cells.view(&governor(target.app())).await?;
        let mut inventory = Self::default();
        let mut rest = Scan::prefix(target.as_bytes()).limit(ROWS_PER_TURN);
        loop {
            let page = view.scan(Table::ErasureItems, rest.clone()).await?;
            let Some((last, _)) = page.last() else {
                return Ok(inventory);
            };
            rest = rest.after(last);
            for (key, _) in &page {
                inventory.insert(record::decode(&key[target.as_bytes().len()..])?);
            }
        }
    }

    pub async fn add(
        &mut self,
        cells: &Arc<Cells>,
        target: &CellId,
        items: Vec<Item>,
    ) -> Result<()> {
        for page in items.chunks(ROWS_PER_TURN) {
            let mut turn = cells.turn(&governor(target.app())).await?;
            for item in page {
                let key = [target.as_bytes(), &record::encode(item)[..]].concat();
                turn.put(Table::ErasureItems, &key, Default::default());
            }
            turn.commit().await?;
        }
        for item in items {
            self.insert(item);
        }
        Ok(())
    }

    fn insert(&mut self, item: Item) {
        match item {
            Item::Run(id) => self.runs.insert(id),
            Item::StoppedRun(id, actor) => self.stopped.insert(id, actor).is_none(),
            Item::Artifact(digest) => self.artifacts.insert(digest),
            Item::Call(id) => self.calls.insert(id),
        };
    }
}

/// Removes the items of an erasure that is done.
pub async fn remove(cells: &Arc<Cells>, target: &CellId) -> Result<()> {
    let mut rest = Scan::prefix(target.as_bytes()).limit(ROWS_PER_TURN);
    loop {
        let mut turn = cells.turn_behind_fence(&governor(target.app())).await?;
        let page = turn.scan(Table::ErasureItems, rest.clone()).await?;
        let Some((last, _)) = page.last() else {
            return Ok(());
        };
        rest = rest.after(last);
        for (key, _) in &page {
            turn.delete(Table::ErasureItems, key);
        }
        turn.commit().await?;
    }
}
