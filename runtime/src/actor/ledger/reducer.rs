//! Runs a class's reducers, in an instance that can reach nothing.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::FutureExt;

use super::projection::{Built, Change, ProjectionStatus, row_key};
use super::{Fact, check_small};
use crate::Result;
use crate::app::Class;
use crate::base::clock::Clock;
use crate::base::text;
use crate::cell::{CellId, Turn};
use crate::sandbox::{Instance, Replay, Sandbox, bindings};
use crate::store::keys::Table;

/// Lives for one turn, so that nothing in its memory can carry over to another.
pub struct Reducer {
    sandbox: Arc<Sandbox>,
    class: Arc<Class>,
    /// Made on first use, and dropped after a failure.
    instance: Option<Box<(Instance, Replay)>>,
}

/// Where a fold finds the row that a fact bears on.
pub(super) enum Rows<'a> {
    Stored(&'a Turn),
    /// For that actor, each row's state by its identity.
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
        for (kind, declared) in class
            .info
            .projections
            .iter()
            .filter(|(_, info)| info.reads.contains(&fact.kind))
        {
            let built = Built::read(turn, kind, declared).await?;
            if built.status(turn, declared).await? == ProjectionStatus::Ready {
                let row = self.fold(turn, kind, fact).await?;
                changes.push(Change {
                    kind: kind.clone(),
                    built: Built {
                        through: fact.seq,
                        ..built
                    },
                    row,
                });
            }
        }
        Ok(changes)
    }

    /// The identity that the fact bears on, and its new state.
    pub(super) async fn fold(
        &mut self,
        turn: &Turn,
        kind: &str,
        fact: &Fact,
    ) -> Result<Option<(String, String)>> {
        let folded = self.try_fold(Rows::Stored(turn), kind, fact).boxed().await;
        folded.map_err(|error| {
            error.context(format_args!(
                "the projection `{kind}`, at fact {}",
                fact.seq
            ))
        })
    }

    pub(super) async fn try_fold(
        &mut self,
        rows: Rows<'_>,
        kind: &str,
        fact: &Fact,
    ) -> Result<Option<(String, String)>> {
        let class = &self.class;
        let mut made = match self.instance.take() {
            Some(made) => made,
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
        // Its clock and random numbers follow from the fact, so a rebuild finds the same.
        let (instance, replay) = &mut *made;
        replay.settle(fact.seq, fact.at);
        let mut row = None;
        if let Some(identity) = instance
            .call(
                &bindings::IDENTIFY,
                (class.name.clone(), kind.into(), fact.into()),
            )
            .await?
        {
            text::check_name(&identity, "the row's identity", class.limits())?;
            let before = rows.state(kind, &identity).await?;
            let after = instance
                .call(
                    &bindings::REDUCE,
                    (class.name.clone(), kind.into(), before, fact.into()),
                )
                .await?;
            row = Some((
                identity,
                check_small(&after, "the row's state", class.limits())?,
            ));
        }
        self.instance = Some(made);
        Ok(row)
    }
}
