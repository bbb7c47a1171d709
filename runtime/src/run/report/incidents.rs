//! The incidents of a run.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{Turn, View};
use crate::run::log::{AsTurn, Journal};
use crate::store::keys::{Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::Incident;

const MAX_INCIDENTS: u32 = 100;

#[derive(Serialize, Deserialize)]
struct Attached {
    incident: Incident,
    /// The incident's key in the app's list, in hex.
    listed_as: String,
}

/// Attaches an incident, unless the run has one `about` the same thing, or has too many. There is
/// always room once the run has ended.
pub async fn raise(
    journal: &mut Journal<impl AsTurn>,
    about: &str,
    mut incident: Incident,
) -> Result<()> {
    if journal.head().incidents >= MAX_INCIDENTS && journal.state().outcome.is_none() {
        return Ok(());
    }
    let key = about.as_bytes();
    if journal.view().get(Table::Incidents, key).await?.is_some() {
        return Ok(());
    }
    incident.actor = journal.spec().actor_path();
    incident.run = Some(journal.spec().id.clone());
    let listed_as = hex::encode(incident.list(journal.turn()));
    let attached = Attached {
        incident,
        listed_as,
    };
    journal.turn().put_json(Table::Incidents, key, &attached);
    journal.count_incident();
    Ok(())
}

/// The incidents of the run in `view`, the oldest first.
pub async fn of_run(view: &View) -> Result<Vec<Incident>> {
    let attached = attached(view).await?;
    let mut incidents: Vec<_> = attached.into_iter().map(|one| one.incident).collect();
    incidents.sort_by_key(|incident| incident.at);
    Ok(incidents)
}

/// Takes the incidents of the turn's run out of the app's list.
pub async fn unlist(turn: &mut Turn) -> Result<()> {
    for Attached { listed_as, .. } in attached(turn).await? {
        let key = hex::decode(listed_as).map_err(record::damaged)?;
        turn.set_index::<()>(Index::Incidents, &key, None);
    }
    Ok(())
}

async fn attached(view: &View) -> Result<Vec<Attached>> {
    let rows = view.scan(Table::Incidents, Scan::all()).await?;
    rows.iter()
        .map(|(_, value)| record::decode_json(value))
        .collect()
}
