//! What a run has caused outside, kept so that an effect's key or a job's id leads back to the run.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::cell::{Cells, Turn, View};
use crate::run::log::journal::{AsTurn, Journal};
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Scan, record};
use crate::{Result, Timestamp};

/// An effect that reached outside, or a job that one began.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Caused {
    /// `effect` or `job`.
    pub kind: String,
    /// As the outside knows it: an idempotency key, or a job's own id.
    pub id: String,
    /// The step or the tool.
    pub name: String,
    pub run: String,
    pub at: Timestamp,
}

impl Record for Caused {}

impl Caused {
    fn key(&self, app: &str) -> Vec<u8> {
        keys::names(&[app, &self.id, &self.run])
    }
}

/// The newest first.
pub async fn of_run(view: &View, scan: Scan) -> Result<Vec<Caused>> {
    view.scan(Table::Caused, scan.reversed(true))
        .await?
        .iter()
        .map(|(_, value)| record::decode(value))
        .collect()
}

/// The last that any run has recorded under that id.
pub async fn find(cells: &Cells, app: &str, id: &str) -> Result<Option<Caused>> {
    let rows = cells
        .index(
            Index::Causes,
            Scan::prefix(&keys::names(&[app, id])).limit(100),
        )
        .await?;
    let all = rows
        .iter()
        .map(|(_, value)| record::decode(value))
        .collect::<Result<Vec<Caused>>>()?;
    Ok(all.into_iter().max_by_key(|caused| caused.at))
}

pub async fn unlist(turn: &mut Turn) -> Result<()> {
    for caused in of_run(turn, Scan::all()).await? {
        turn.set_index::<()>(Index::Causes, &caused.key(turn.id().app()), None);
    }
    Ok(())
}

impl<T: AsTurn> Journal<T> {
    /// An id that could be no name is left out.
    pub fn note_caused(&mut self, kind: &str, id: &str, name: &str) {
        if text::check_name(id, "", &self.runs.apps.host_config().limits).is_ok() {
            let state = self.state();
            let at = self.now();
            let caused = Caused {
                kind: kind.into(),
                id: id.into(),
                name: name.into(),
                run: state.spec.id.clone(),
                at,
            };
            let row = [&state.last_seq.to_be_bytes(), id.as_bytes()].concat();
            let listed = caused.key(self.view().id().app());
            self.turn().put_record(Table::Caused, &row, &caused);
            self.turn().set_index(Index::Causes, &listed, Some(&caused));
        }
    }
}
