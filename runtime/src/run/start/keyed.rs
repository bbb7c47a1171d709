//! The ids of runs that are created once, however often they are asked for.

use crate::Result;
use crate::run::Runs;
use crate::run::log::cell;
use crate::run::messages::Start;

/// Derives the id of `start` from its principal and from `parts`, which hold an idempotency key.
pub async fn identify_by_key(
    runs: &Runs,
    app: &str,
    start: &mut Start,
    parts: &[&str],
) -> Result<()> {
    let principal = start.spec.provenance.principal.clone();
    let with_principal = [parts, &["of", &principal]].concat();
    identify_unless_stored(runs, app, start, parts, &with_principal).await
}

/// Derives the id of `start` from `parts`, unless its principal has a run whose id derives from
/// `former_parts`.
///
/// Release 0.1.0 derived ids from those, and a repeated request must find the runs that it stored.
pub async fn identify_unless_stored(
    runs: &Runs,
    app: &str,
    start: &mut Start,
    former_parts: &[&str],
    parts: &[&str],
) -> Result<()> {
    start.identify(former_parts);
    let former_run = cell(app, &start.spec.id)?;
    let stored = runs.queries().find_head(&former_run).await?;
    let principal = &start.spec.provenance.principal;
    if stored.is_none_or(|head| head.state.spec.provenance.principal != *principal) {
        start.identify(parts);
    }
    Ok(())
}
