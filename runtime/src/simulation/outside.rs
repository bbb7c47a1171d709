//! The world outside, which a trigger and a tool reach. It records a violation for each effect that
//! arrives before its commit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::faults::FaultInjector;
use crate::cell::{CellId, Cells, Kind};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{Acquire, Cancellation, Commit, Result, Trigger};

pub struct Outside {
    pub faults: Arc<FaultInjector>,
    /// Cells that read the disk with no faults and no pending writes, and so see only what is
    /// durable.
    pub durable: Arc<Cells>,
    /// For each input of the trigger, the latest claim under which it was acquired.
    pub claims: Mutex<HashMap<String, u64>>,
    violations: Mutex<Vec<String>>,
}

impl Outside {
    pub fn new(faults: Arc<FaultInjector>, durable: Arc<Cells>) -> Self {
        Self {
            faults,
            durable,
            claims: Mutex::default(),
            violations: Mutex::default(),
        }
    }

    /// Records `violation` unless `holds`. A panic here would only end one of the runtime's tasks.
    fn expect(&self, holds: bool, violation: impl std::fmt::Display) {
        if !holds {
            self.violations.lock().push(violation.to_string());
        }
    }

    pub fn assert_no_violations(&self) {
        assert_eq!(*self.violations.lock(), [""; 0]);
    }

    /// Sleeps, often long enough for a claim or a lease to be lost meanwhile.
    async fn linger(&self) {
        if self.faults.one_in(2) {
            tokio::time::sleep(Duration::from_millis(self.faults.below(25).into())).await;
        }
    }

    /// The body of the native tool. Its pool has one slot, so the slot's holder is the calling run.
    pub async fn tool(self: Arc<Self>) -> Result<()> {
        let holders = crate::pools::holders(&self.durable, "probe", "gpu").await?;
        self.expect(
            holders.len() == 1,
            format_args!("a tool was called while its slot was held by {holders:?}"),
        );
        for run in holders.iter().flatten() {
            let cell = CellId::new(Kind::Run, "probe", "", run);
            let view = self.durable.view(&cell).await?;
            let log = view.scan(Table::RunLog, Scan::all()).await?;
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

/// A trigger that appends a fact with its input and the claim whose output was committed.
pub struct Charge(pub Arc<Outside>);

impl Trigger for Charge {
    type Input = String;
    type Output = u64;
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    async fn acquire(&self, input: String, work: &Acquire) -> Result<u64> {
        let Self(outside) = self;
        let claim = work.intent.claims;
        let scope = work.scope();
        let name = scope.rsplit('/').next().unwrap_or_default();
        let book = CellId::new(Kind::Actor, "probe", "book", name);
        // The commit that enqueues an intent also advances the actor's last intent id.
        let view = outside.durable.view(&book).await?;
        let ids: Option<(u64, u64)> = view.record(Table::IntentState, b"").await?;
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
        turn.append("charged", (input, claim)).await?;
        Ok(())
    }

    async fn commit_cancelled(&self, _: String, _: Commit<'_>) -> Result<()> {
        unreachable!("it ignores cancellation")
    }
}
