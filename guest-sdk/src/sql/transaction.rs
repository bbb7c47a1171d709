//! A part of a turn that can be undone by itself: SQL by a savepoint, and keys by putting back what
//! they held.

use std::cell::RefCell;
use std::collections::BTreeMap;

use super::{Sql, sql_error};
use crate::Result;
use crate::storage::Saved;

thread_local! {
    /// For each open transaction, outermost first, what the keys that it wrote held before.
    static OPEN: RefCell<Vec<BTreeMap<String, Saved>>> = const { RefCell::new(Vec::new()) };
}

pub fn run<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    let sql = Sql(());
    sql.exec("SAVEPOINT torpor_transaction", ())?;
    OPEN.with_borrow_mut(|open| open.push(BTreeMap::new()));
    let result = body();
    let written = OPEN.with_borrow_mut(Vec::pop).unwrap_or_default();
    if result.is_ok() {
        hand_to_outer(written);
    } else {
        for (key, saved) in written {
            saved.restore(key)?;
        }
        sql.exec("ROLLBACK TO torpor_transaction", ())?;
    }
    sql.exec("RELEASE torpor_transaction", ())?;
    result
}

fn hand_to_outer(written: BTreeMap<String, Saved>) {
    OPEN.with_borrow_mut(|open| {
        if let Some(outer) = open.last_mut() {
            for (key, saved) in written {
                outer.entry(key).or_insert(saved);
            }
        }
    });
}

/// Within a transaction, saves what a key holds.
pub fn before_write(key: &str) -> Result<()> {
    OPEN.with_borrow_mut(|open| {
        match open.last_mut() {
            Some(written) if !written.contains_key(key) => {
                written.insert(key.into(), Saved::read(key)?);
            }
            _ => {}
        }
        Ok(())
    })
}

pub fn before_delete_all() -> Result<()> {
    if OPEN.with_borrow(Vec::is_empty) {
        return Ok(());
    }
    Err(sql_error("a transaction cannot undo `delete_all`; call it outside").permanent())
}
