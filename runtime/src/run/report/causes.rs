//! What a run has caused outside, kept so that an effect's key or a job's id leads back to the run.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::base::text;
use crate::cell::{Cells, Turn, View};
use crate::run::log::Journal;
use crate::store::keys::{self, Index, Table};
use crate::store::record::Record;
use crate::store::{Row, Scan, record};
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

/// Records that the run has caused something. An id that is not a valid name is left out.
pub fn note(journal: &mut Journal, kind: &str, id: &str, name: &str) {
    if text::check_name(id, "", &journal.runs().apps.host_config().limits).is_err() {
        return;
    }
    let caused = Caused {
        kind: kind.into(),
        id: id.into(),
        name: name.into(),
        run: journal.spec().id.clone(),
        at: journal.now(),
    };
    let row_key = [&journal.state().last_seq.to_be_bytes(), id.as_bytes()].concat();
    let index_key = caused.key(journal.app());
    journal.turn().put_record(Table::Caused, &row_key, &caused);
    journal
        .turn()
        .set_index(Index::Causes, &index_key, Some(&caused));
}

/// What the run in `view` has caused, the newest first.
pub async fn of_run(view: &View, scan: Scan) -> Result<Vec<Caused>> {
    decode_all(&view.scan(Table::Caused, scan.reversed(true)).await?)
}

/// The latest record that any run has under `id`.
pub async fn find(cells: &Cells, app: &str, id: &str) -> Result<Option<Caused>> {
    let scan = Scan::prefix(&keys::names(&[app, id])).limit(100);
    let all = decode_all(&cells.index(Index::Causes, scan).await?)?;
    Ok(all.into_iter().max_by_key(|caused| caused.at))
}

/// Takes the turn's run out of the index of causes.
pub async fn unlist(turn: &mut Turn) -> Result<()> {
    for caused in of_run(turn, Scan::all()).await? {
        turn.set_index::<()>(Index::Causes, &caused.key(turn.id().app()), None);
    }
    Ok(())
}

fn decode_all(rows: &[Row]) -> Result<Vec<Caused>> {
    rows.iter()
        .map(|(_, value)| record::decode(value))
        .collect()
}
