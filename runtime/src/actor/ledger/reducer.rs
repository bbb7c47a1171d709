//! Runs a class's reducers, in an instance that can reach nothing.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;

use super::facts::{Fact, check_small};
use super::projection::{Change, Progress, ProjectionStatus, RowUpdate, row_key};
use crate::Result;
use crate::app::Class;
use crate::base::clock::Clock;
use crate::base::text;
use crate::cell::{CellId, Turn};
use crate::sandbox::{Instance, Replay, Sandbox, bindings};
use crate::store::keys::Table;

/// Folds facts with a class's reducers. It lives for one turn, so that nothing in the guest's
/// memory can carry over to another turn.
pub struct Reducer {
    sandbox: Arc<Sandbox>,
    class: Arc<Class>,
    /// Made on first use, and dropped after a failure.
    instance: Option<Box<(Instance, Replay)>>,
}

/// Where a fold finds the current state of a row.
pub(super) enum Rows<'a> {
    Stored(&'a Turn),
    /// The actor, and each row's state by its identity.
    InMemory(&'a CellId, &'a HashMap<String, String>),
}

impl Rows<'_> {
    fn actor(&self) -> &CellId {
        match self {
            Self::Stored(turn) => turn.id(),
            Self::InMemory(actor, _) => actor,
        }
    }

    async fn state(&self, kind: &str, identity: &str) -> Result<Option<String>> {
        match self {
            Self::Stored(turn) => {
                let state = turn
                    .get(Table::ProjectionRows, &row_key(kind, identity))
                    .await?;
                Ok(state.map(|state| String::from_utf8_lossy(&state).into_owned()))
            }
            Self::InMemory(_, rows) => Ok(rows.get(identity).cloned()),
        }
    }
}

impl From<&Fact> for bindings::ledger::Fact {
    fn from(fact: &Fact) -> Self {
        Self {
            seq: fact.seq,
            kind: fact.kind.clone(),
            payload: fact.payload.get().into(),
            at_ms: fact.at.unix_ms(),
        }
    }
}

impl Reducer {
    pub fn new(sandbox: Arc<Sandbox>, class: Arc<Class>) -> Self {
        Self {
            sandbox,
            class,
            instance: None,
        }
    }

    /// What a fact that is about to be appended does to the projections that are ready.
    pub(super) async fn fold_live(&mut self, turn: &Turn, fact: &Fact) -> Result<Vec<Change>> {
        let class = self.class.clone();
        let mut changes = Vec::new();
        for (kind, declared) in &class.info.projections {
            if !declared.reads.contains(&fact.kind) {
                continue;
            }
            let mut progress = Progress::read(turn, kind, declared).await?;
            if progress.status(turn, declared).await? == ProjectionStatus::Ready {
                let row = self.fold(turn, kind, fact).await?;
                progress.through = fact.seq;
                changes.push(Change {
                    kind: kind.clone(),
                    progress,
                    row,
                });
            }
        }
        Ok(changes)
    }

    /// Like [`Reducer::fold_into`] for stored rows. An error names the projection and the fact.
    pub(super) async fn fold(
        &mut self,
        turn: &Turn,
        kind: &str,
        fact: &Fact,
    ) -> Result<Option<RowUpdate>> {
        let folded = self.fold_into(Rows::Stored(turn), kind, fact).boxed().await;
        folded.map_err(|error| {
            error.context(format_args!(
                "the projection `{kind}`, at fact {}",
                fact.seq
            ))
        })
    }

    /// Finds the row that the fact belongs to, and computes that row's new state without writing
    /// it. Returns `None` if the projection skips the fact.
    pub(super) async fn fold_into(
        &mut self,
        rows: Rows<'_>,
        kind: &str,
        fact: &Fact,
    ) -> Result<Option<RowUpdate>> {
        let class = &self.class;
        let mut guest = match self.instance.take() {
            Some(guest) => guest,
            None => {
                let replay = Replay::new("", Default::default(), Clock::default());
                let instance = self.sandbox.instantiate_with(
                    &class.component.code,
                    &class.grants,
                    rows.actor(),
                    Some(&replay),
                );
                Box::new((instance.await?, replay))
            }
        };
        // The guest's clock and random numbers are derived from the fact, so that a rebuild gives
        // the same rows.
        let (instance, replay) = &mut *guest;
        replay.settle(fact.seq, fact.at);
        let mut row = None;
        let params = (class.name.clone(), kind.into(), fact.into());
        if let Some(identity) = instance.call(&bindings::IDENTIFY, params).await? {
            text::check_name(&identity, "the row's identity", class.limits())?;
            let before = rows.state(kind, &identity).await?;
            let params = (class.name.clone(), kind.into(), before, fact.into());
            let after = instance.call(&bindings::REDUCE, params).await?;
            let state = check_small(&after, "the row's state", class.limits())?;
            row = Some(RowUpdate { identity, state });
        }
        self.instance = Some(guest);
        Ok(row)
    }
}
