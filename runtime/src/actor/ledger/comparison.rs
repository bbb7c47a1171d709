//! Comparing two versions of a reducer on stored facts, for a deployment. It writes nothing, and locks no actor.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use serde_json::Value;

use super::reducer::Rows;
use super::{Fact, FactFilter, PAGE_ROWS, Reducer};
use crate::Result;
use crate::actor::Actors;
use crate::app::{Class, Difference, ReducerComparison};
use crate::base::numbers;
use crate::cell::{CellId, Kind, View};
use crate::store::keys::{self, Index};
use crate::store::{Scan, Shard};

// A comparison ends at the first of these bounds, so that a deployment's time does not grow with the app's data.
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

impl ReducerComparison for Actors {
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
        let comparison = self.compare_on_actors(app, later, pair);
        Box::pin(async {
            tokio::time::timeout(MAX_TIME, comparison)
                .await
                .unwrap_or(Ok(None))
        })
    }
}

impl Actors {
    /// Takes the actors shard by shard: a name's shard is its hash, so those of a large class are a fair sample.
    async fn compare_on_actors(
        &self,
        app: &str,
        class: &Class,
        mut pair: Pair<'_>,
    ) -> Result<Option<Difference>> {
        let prefix = keys::names(&[app, &class.stored_name]);
        let mut actors_left = MAX_ACTORS;
        let mut facts_left = MAX_FACTS;
        for shard in Shard::all() {
            let scan = Scan::prefix(&prefix).limit(actors_left);
            for (key, _) in self.cells.index_in(&[shard], Index::Actors, scan).await? {
                let name = String::from_utf8_lossy(&key[prefix.len()..]);
                let actor = CellId::new(
                    Kind::Actor,
                    app,
                    &class.stored_name,
                    name.trim_end_matches('\0'),
                );
                let facts =
                    facts_to_try(&self.cells.view(&actor).await?, class, pair.projection).await?;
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
}

/// The oldest and the newest page of each kind that the projection reads, in the ledger's order.
async fn facts_to_try(view: &View, class: &Class, projection: &str) -> Result<Vec<Fact>> {
    let mut facts = BTreeMap::new();
    for kind in &class.info.projections[projection].reads {
        let mut filter = FactFilter::default().kind(kind);
        let oldest = filter.next_page(view, PAGE_ROWS).await?;
        let newest = filter.reverse().next_page(view, PAGE_ROWS).await?;
        facts.extend(
            oldest
                .into_iter()
                .chain(newest)
                .map(|fact| (fact.seq, fact)),
        );
        if facts.len() >= MAX_FACTS_OF_ONE_ACTOR {
            break;
        }
    }
    Ok(facts.into_values().collect())
}

impl Pair<'_> {
    /// Gives both reducers each fact, with the row as the earlier one has left it.
    async fn first_difference(&mut self, actor: &CellId, facts: &[Fact]) -> Result<Option<u64>> {
        let mut rows = HashMap::new();
        for fact in facts {
            let expected = match self
                .earlier
                .try_fold(Rows::InMemory(actor, &rows), self.projection, fact)
                .await
            {
                Ok(row) => row,
                Err(error) if error.is_host_fault() => return Err(error),
                // No row that is ready has this fact in it, so the later reducer is free to mend that.
                Err(_) => continue,
            };
            match self
                .later
                .try_fold(Rows::InMemory(actor, &rows), self.projection, fact)
                .await
            {
                Ok(row) if is_same_row(&expected, &row) => rows.extend(expected),
                Err(error) if error.is_host_fault() => return Err(error),
                _ => return Ok(Some(fact.seq)),
            }
        }
        Ok(None)
    }
}

/// Each is an identity and a state, or `None` for a fact that was skipped. The order of members does not count.
fn is_same_row(one: &Option<(String, String)>, other: &Option<(String, String)>) -> bool {
    let parse = |(identity, state): &(String, String)| {
        Some((identity.clone(), numbers::parse::<Value>(state).ok()?))
    };
    let parsed = |row: &Option<(String, String)>| row.as_ref().and_then(parse);
    one == other || parsed(one).is_some_and(|one| Some(one) == parsed(other))
}
