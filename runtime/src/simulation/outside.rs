//! The world outside, which a trigger and a tool reach. It notes whatever reaches it before its commit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::disk::Dice;
use crate::cell::{CellId, Cells, Kind};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{Acquire, Cancellation, Commit, Result, Trigger};

pub struct Outside {
    pub dice: Arc<Dice>,
    /// A way to the disk that has no faults and no pending writes.
    pub durable: Arc<Cells>,
    /// The latest claim under which each of the trigger's inputs came.
    pub claims: Mutex<HashMap<String, u64>>,
    pub violations: Mutex<Vec<String>>,
}

impl Outside {
    pub fn expect(&self, holds: bool, what: impl std::fmt::Display) {
        self.violations
            .lock()
            .extend((!holds).then(|| what.to_string()));
    }

    /// Often long enough for a claim or a lease to be lost meanwhile.
    async fn linger(&self) {
        if self.dice.one_in(2) {
            tokio::time::sleep(Duration::from_millis(self.dice.below(25).into())).await;
        }
    }

    /// Its pool has one slot, so that names the run that calls it.
    pub async fn tool(self: Arc<Self>) -> Result<()> {
        let holders = crate::pools::holders(&self.durable, "probe", "gpu").await?;
        self.expect(
            holders.len() == 1,
            format_args!("a tool was called while its slot was held by {holders:?}"),
        );
        for run in holders.iter().flatten() {
            let cell = CellId::new(Kind::Run, "probe", "", run);
            let log = self
                .durable
                .view(&cell)
                .await?
                .scan(Table::RunLog, Scan::all())
                .await?;
            let is_logged = log
                .iter()
                .any(|(_, entry)| String::from_utf8_lossy(entry).contains(r#"{"started":"#));
            self.expect(
                is_logged,
                format_args!("a tool of run {run} was called before its start was durable"),
            );
        }
        self.linger().await;
        Ok(())
    }
}

/// Its fact has its input, and the claim whose output was committed.
pub struct Charge(pub Arc<Outside>);

impl Trigger for Charge {
    type Input = String;
    type Output = u64;
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    async fn acquire(&self, input: String, work: &Acquire) -> Result<u64> {
        let Self(outside) = self;
        let claim = work.intent.claims;
        let book = CellId::new(
            Kind::Actor,
            "probe",
            "book",
            work.scope().rsplit('/').next().unwrap_or_default(),
        );
        // Its id is taken in the commit that enqueues it.
        let ids = outside
            .durable
            .view(&book)
            .await?
            .record::<(u64, u64)>(Table::IntentState, b"")
            .await?;
        outside.expect(
            ids.is_some_and(|(last, _)| last >= work.id()),
            format_args!("{input} was acquired before its commit"),
        );
        outside
            .claims
            .lock()
            .entry(input)
            .and_modify(|latest| *latest = claim.max(*latest))
            .or_insert(claim);
        outside.linger().await;
        Ok(claim)
    }

    async fn commit(&self, input: String, claim: u64, mut turn: Commit<'_>) -> Result<()> {
        turn.append("charged", (input, claim)).await.map(drop)
    }

    async fn commit_cancelled(&self, _: String, _: Commit<'_>) -> Result<()> {
        unreachable!("it ignores cancellation")
    }
}
