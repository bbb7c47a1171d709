//! Comparing two versions of a reducer on stored facts, for a deployment. It writes nothing, and
//! locks no actor.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};
use serde_json::Value;

use super::projection::RowUpdate;
use super::reducer::{Reducer, Rows};
use super::{Fact, FactFilter, Ledgers, PAGE_ROWS};
use crate::Result;
use crate::app::{Class, Difference, ReducerComparison};
use crate::base::numbers;
use crate::cell::{CellId, Cells, Kind, View};
use crate::store::keys::{self, Index};
use crate::store::{Scan, Shard};

// A comparison ends at the first of these bounds, so that a deployment's time does not grow with
// the app's data.
const MAX_FACTS: usize = 20_000;
const MAX_ACTORS: usize = 2000;
const MAX_TIME: Duration = Duration::from_secs(30);

/// No further kind of an actor's facts is read once this many are in memory.
const MAX_FACTS_OF_ONE_ACTOR: usize = 4096;

/// One projection in two versions of its class.
struct Pair<'a> {
    projection: &'a str,
    earlier: Reducer,
    later: Reducer,
}

impl ReducerComparison for Ledgers {
    fn first_difference<'a>(
        &'a self,
        app: &'a str,
        projection: &'a str,
        earlier: &'a Arc<Class>,
        later: &'a Arc<Class>,
    ) -> BoxFuture<'a, Result<Option<Difference>>> {
        let pair = Pair {
            projection,
            earlier: Reducer::new(self.sandbox.clone(), earlier.clone()),
            later: Reducer::new(self.sandbox.clone(), later.clone()),
        };
        let comparison = compare_on_actors(&self.cells, app, later, pair);
        async {
            tokio::time::timeout(MAX_TIME, comparison)
                .await
                .unwrap_or(Ok(None))
        }
        .boxed()
    }
}

/// Visits the actors shard by shard. An actor's shard is a hash of its name, so the first shards
/// hold a fair sample of a large class.
async fn compare_on_actors(
    cells: &Cells,
    app: &str,
    class: &Class,
    mut pair: Pair<'_>,
) -> Result<Option<Difference>> {
    let prefix = keys::names(&[app, &class.stored_name]);
    let mut actors_left = MAX_ACTORS;
    let mut facts_left = MAX_FACTS;
    for shard in Shard::all() {
        let scan = Scan::prefix(&prefix).limit(actors_left);
        for (key, _) in cells.index_in(&[shard], Index::Actors, scan).await? {
            let name = String::from_utf8_lossy(&key[prefix.len()..]);
            let actor = CellId::new(
                Kind::Actor,
                app,
                &class.stored_name,
                name.trim_end_matches('\0'),
            );
            let facts = facts_to_try(&cells.view(&actor).await?, class, pair.projection).await?;
            if let Some(seq) = pair.first_difference(&actor, &facts).await? {
                return Ok(Some(Difference { actor, seq }));
            }
            actors_left -= 1;
            facts_left = facts_left.saturating_sub(facts.len());
            if actors_left == 0 || facts_left == 0 {
                return Ok(None);
            }
        }
    }
    Ok(None)
}

/// The oldest and the newest page of each kind that the projection reads, in the ledger's order.
async fn facts_to_try(view: &View, class: &Class, projection: &str) -> Result<Vec<Fact>> {
    let mut facts = BTreeMap::new();
    for kind in &class.info.projections[projection].reads {
        let mut filter = FactFilter::default().kind(kind);
        let oldest = filter.next_page(view, PAGE_ROWS).await?;
        let newest = filter.reverse().next_page(view, PAGE_ROWS).await?;
        for fact in oldest.into_iter().chain(newest) {
            facts.insert(fact.seq, fact);
        }
        if facts.len() >= MAX_FACTS_OF_ONE_ACTOR {
            break;
        }
    }
    Ok(facts.into_values().collect())
}

impl Pair<'_> {
    /// Gives each fact to both reducers, with the rows as the earlier one has left them. Returns
    /// the number of the first fact on which they disagree.
    async fn first_difference(&mut self, actor: &CellId, facts: &[Fact]) -> Result<Option<u64>> {
        let mut states = HashMap::new();
        for fact in facts {
            let rows = Rows::InMemory(actor, &states);
            let expected = match self.earlier.fold_into(rows, self.projection, fact).await {
                Ok(row) => row,
                Err(error) if error.is_host_fault() => return Err(error),
                // The earlier reducer fails on this fact, so no ready row includes the fact, and
                // the later reducer is free to fix that.
                Err(_) => continue,
            };
            let rows = Rows::InMemory(actor, &states);
            match self.later.fold_into(rows, self.projection, fact).await {
                Ok(row) if is_same_update(&expected, &row) => {}
                Err(error) if error.is_host_fault() => return Err(error),
                _ => return Ok(Some(fact.seq)),
            }
            if let Some(row) = expected {
                states.insert(row.identity, row.state);
            }
        }
        Ok(None)
    }
}

/// `None` stands for a fact that was skipped. The order of an object's members does not matter.
fn is_same_update(one: &Option<RowUpdate>, other: &Option<RowUpdate>) -> bool {
    if one == other {
        return true;
    }
    let (Some(one), Some(other)) = (one, other) else {
        return false;
    };
    let parse = |row: &RowUpdate| numbers::parse::<Value>(&row.state).ok();
    one.identity == other.identity && parse(one).is_some_and(|state| Some(state) == parse(other))
}
