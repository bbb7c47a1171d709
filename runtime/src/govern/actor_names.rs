//! Catches a mistyped actor name in the settings, which would otherwise restrict no actor.

use super::settings::Settings;
use crate::cell::{CellId, Kind};
use crate::run::Runs;
use crate::store::Scan;
use crate::store::keys::{self, Index};
use crate::{ErrorKind, Paging, Result, RunFilter};

/// Checks the actors that `after` names and `before` does not.
///
/// An isolated actor must exist. A whole list can kill or pause an actor ahead of its first use,
/// unless the name looks mistyped.
pub async fn check_new_entries(
    runs: &Runs,
    app: &str,
    before: &Settings,
    after: &Settings,
) -> Result<()> {
    for ((setting, old), (_, new)) in before.actor_lists().into_iter().zip(after.actor_lists()) {
        for entry in new.difference(old) {
            let Some((class, name)) = entry.split_once('/') else {
                continue;
            };
            let class = &runs.apps.shown_class(app, class);
            if setting == "isolated" || likely_name(app, class, name) != name {
                check_exists(runs, app, class, name).await?;
            }
        }
    }
    Ok(())
}

pub async fn check_exists(runs: &Runs, app: &str, class: &str, name: &str) -> Result<()> {
    if exists(runs, app, class, name).await? {
        return Ok(());
    }
    let likely = likely_name(app, class, name);
    let advice = if likely != name && exists(runs, app, class, likely).await? {
        format!("did you mean {likely:?}?")
    } else {
        format!("check the name against `torpor actors list {app}/{class}`")
    };
    let message = format!("the class `{class}` has no actor named {name:?}; {advice}");
    Err(ErrorKind::NotFound.error(message))
}

/// Whether the actor has stored anything, or has any run.
pub async fn exists(runs: &Runs, app: &str, class: &str, name: &str) -> Result<bool> {
    let class = &runs.apps.stored_class(app, class);
    let shards = [CellId::new(Kind::Actor, app, class, name).shard()];
    let index_entry = Scan::prefix(&keys::names(&[app, class, name])).limit(1);
    let listed = runs
        .cells
        .index_in(&shards, Index::Actors, index_entry)
        .await?;
    if !listed.is_empty() {
        return Ok(true);
    }
    let its_runs = RunFilter::default().actor(class, name);
    let first = runs
        .queries()
        .heads(app, &its_runs, &Paging::default().limit(1))
        .await?;
    Ok(!first.items.is_empty())
}

/// The name without what pasting tends to add: spaces around it, or its app and class before it.
fn likely_name<'a>(app: &str, class: &str, name: &'a str) -> &'a str {
    let name = name.trim();
    let prefixes = [format!("{app}/{class}/"), format!("{class}/")];
    prefixes
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix.as_str()))
        .unwrap_or(name)
}
