//! An actor's SQLite database, whose pages are rows of its cell.
//!
//! A turn's queries share one transaction of SQLite's. When the guest has finished, that is committed,
//! and its pages join the turn's other writes. So they are stored with those, or not at all.
//!
//! `import` is what a guest calls. Operators have `query` and `export`, with a `value` of their own.

mod export;
mod import;
mod query;
mod value;

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};

pub use self::export::export_database;
pub use self::import::end_transaction;
pub use self::query::{SqlQuery, SqlRows, query};
pub use self::value::SqlValue;
use super::Actors;
use super::residents::Database;
use crate::app::{Class, migrations};
use crate::cell::{Turn, View};
use crate::sandbox::sqlite::{PageWrites, Pages, page};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::{ErrorKind, Result};

/// How many pages a wake reads at once where each read is a round trip. The schema and the roots of
/// the tables are usually among them.
const FIRST_REMOTE_READ: u32 = 16;

impl Pages for View {
    fn read(&self, numbers: Range<u32>) -> BoxFuture<'_, Result<Vec<(u32, Bytes)>>> {
        async move {
            let start = numbers.start.to_be_bytes();
            if numbers.len() == 1 {
                let stored = self.get(Table::SqlPages, &start).await?;
                return Ok(Vec::from_iter(stored.map(|page| (numbers.start, page))));
            }
            let end = numbers.end.to_be_bytes();
            let scan = Scan::all().starting_at(&start).before(&end);
            let rows = self.scan(Table::SqlPages, scan).await?;
            rows.into_iter()
                .map(|(key, page)| Ok((page_number(&key)?, page)))
                .collect()
        }
        .boxed()
    }

    fn first_read(&self) -> u32 {
        if self.is_remote() {
            FIRST_REMOTE_READ
        } else {
            1
        }
    }
}

fn page_number(key: &[u8]) -> Result<u32> {
    let number = key.try_into().map(u32::from_be_bytes);
    number.map_err(|_| record::damaged("a page's key is not its number"))
}

fn store_pages(turn: &mut Turn, writes: PageWrites) {
    for (number, stored) in writes {
        match stored {
            Some(page) => turn.put(Table::SqlPages, &number.to_be_bytes(), page),
            None => turn.delete(Table::SqlPages, &number.to_be_bytes()),
        }
    }
}

/// Removes the database. The caller must evict the actor's instance.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    turn.delete(Table::SqlState, b"");
    turn.clear(Table::SqlPages).await
}

/// Checks that a row of an actor's archive has the form of its table. What a page holds is left to
/// SQLite, in its sandbox.
pub fn check_imported(table: Table, key: &[u8], value: &[u8]) -> Result<()> {
    let is_well_formed = if table == Table::SqlPages {
        page_number(key).is_ok() && page::decode(Some(value)).is_ok()
    } else {
        key.is_empty() && record::decode_json::<BTreeSet<String>>(value).is_ok()
    };
    if !is_well_formed {
        return Err(ErrorKind::InvalidRequest.error("the file's database is malformed"));
    }
    Ok(())
}

/// Whether a query may delete rows. A wrong guess only lets its turn go a little over a disk quota.
fn may_delete(query: &str) -> bool {
    let mut words = query.split(|letter: char| !letter.is_ascii_alphanumeric() && letter != '_');
    words.any(|word| word.eq_ignore_ascii_case("delete") || word.eq_ignore_ascii_case("drop"))
}

/// Applies the class's migrations that the actor has not had, as part of the turn. They get the
/// class's limits to themselves. Returns the database if it is open and can be used on.
pub async fn migrate(actors: &Actors, turn: &mut Turn, class: &Class) -> Result<Option<Database>> {
    let applied: Option<BTreeSet<String>> = turn.json(Table::SqlState, b"").await?;
    let mut applied = applied.unwrap_or_default();
    let pending = class.migrations.pending(&applied);
    if pending.is_empty() {
        return Ok(None);
    }
    let view: &View = turn;
    let work = async {
        let mut database = actors.residents.open_database(view, class).await?;
        migrations::apply(&mut database.connection, view, &pending).await?;
        let writes = database.connection.commit(view).await;
        Ok((
            database,
            writes.map_err(|error| error.context("the migrations"))?,
        ))
    };
    let (database, writes) = actors.sandbox.run_sql(class.limits(), work).await?;
    store_pages(turn, writes);
    applied.extend(pending.iter().map(|migration| migration.name.clone()));
    turn.put_json(Table::SqlState, b"", &applied);
    Ok(database.connection.is_reusable().then_some(database))
}
