//! The incidents of a run.

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::cell::{CellId, Turn, View};
use crate::run::Runs;
use crate::run::log::journal::{AsTurn, Journal};
use crate::store::keys::{Index, Table};
use crate::store::{Scan, record};
use crate::telemetry::Incident;

const MAX_INCIDENTS: u32 = 100;

#[derive(Serialize, Deserialize)]
struct Attached {
    incident: Incident,
    /// Its key in the app's list, in hex.
    listed_as: String,
}

async fn attached(view: &View) -> Result<Vec<Attached>> {
    view.scan(Table::Incidents, Scan::all())
        .await?
        .iter()
        .map(|(_, value)| record::decode_json(value))
        .collect()
}

pub async fn unlist(turn: &mut Turn) -> Result<()> {
    for Attached { listed_as, .. } in attached(turn).await? {
        turn.set_index::<()>(
            Index::Incidents,
            &hex::decode(listed_as).map_err(record::damaged)?,
            None,
        );
    }
    Ok(())
}

impl<T: AsTurn> Journal<T> {
    /// Attaches an incident, unless the run has one `about` that already. That of its end always has room.
    pub async fn raise(&mut self, about: &str, incident: Incident) -> Result<()> {
        let is_full = self.head.incidents >= MAX_INCIDENTS && self.state().outcome.is_none();
        if !is_full
            && self
                .view()
                .get(Table::Incidents, about.as_bytes())
                .await?
                .is_none()
        {
            let spec = &self.state().spec;
            let mut incident = Incident {
                actor: spec.actor_path(),
                run: Some(spec.id.clone()),
                ..incident
            };
            let listed_as = hex::encode(incident.list(self.turn()));
            self.turn().put_json(
                Table::Incidents,
                about.as_bytes(),
                &Attached {
                    incident,
                    listed_as,
                },
            );
            self.head.incidents += 1;
        }
        Ok(())
    }
}

impl Runs {
    /// The oldest first.
    pub async fn incidents(&self, run: &CellId) -> Result<Vec<Incident>> {
        self.head(run).await?;
        let mut all: Vec<_> = attached(&self.cells.view(run).await?)
            .await?
            .into_iter()
            .map(|one| one.incident)
            .collect();
        all.sort_by_key(|incident| incident.at);
        Ok(all)
    }
}
