//! Appending and reading facts during an actor's turn.

use std::sync::Arc;

use super::projection::Change;
use super::reducer::Reducer;
use super::{Fact, FactFilter, check_fact};
use crate::Result;
use crate::actor::ActorTurn;
use crate::app::Class;
use crate::sandbox::Sandbox;

/// What one turn keeps between its appends.
pub struct Appender {
    reducer: Reducer,
    last_appended: Option<u64>,
}

impl Appender {
    pub fn new(sandbox: Arc<Sandbox>, class: Arc<Class>) -> Self {
        Self {
            reducer: Reducer::new(sandbox, class),
            last_appended: None,
        }
    }

    /// The number of the last fact that the turn's guest has appended.
    pub fn last_appended(&self) -> Option<u64> {
        self.last_appended
    }
}

/// Appends a fact, folds it into the projections that are ready, and returns its number. After an
/// error nothing has been written.
pub async fn append(scope: &mut ActorTurn, kind: &str, payload: &str) -> Result<u64> {
    let checked = check_fact(&scope.class, kind, payload)?;
    let fact = Fact::next(&scope.turn, kind, checked).await?;
    let changes = scope.appender.reducer.fold_live(&scope.turn, &fact).await?;
    let row_bytes: usize = changes.iter().map(Change::bytes).sum();
    scope.check_room(payload.len() + row_bytes)?;
    for change in changes {
        change.write(&mut scope.turn);
    }
    fact.write(&mut scope.turn);
    scope.appender.last_appended = Some(fact.seq);
    Ok(fact.seq)
}

/// Reads the first `limit` matching facts, those of this turn included. If they are too large for
/// one read, it fails rather than leave any out.
pub async fn read(
    scope: &mut ActorTurn,
    mut filter: FactFilter,
    limit: usize,
) -> Result<Vec<Fact>> {
    let mut facts = Vec::new();
    let mut bytes = 0;
    loop {
        let page = filter.next_page(&scope.turn, limit - facts.len()).await?;
        for fact in &page {
            bytes += size_of::<Fact>() + fact.payload.get().len();
        }
        scope.check_read(bytes)?;
        let is_end = page.is_empty();
        facts.extend(page);
        if is_end || facts.len() >= limit {
            return Ok(facts);
        }
        tokio::task::yield_now().await;
    }
}
