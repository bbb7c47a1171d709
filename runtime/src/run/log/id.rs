//! From a run's id to its cell.

use crate::cell::{CellId, Kind};
use crate::{Error, ErrorKind, Result};

/// The cell of the run with this id, which may come from a caller.
pub fn cell(app: &str, id: &str) -> Result<CellId> {
    let is_hex_digit = |byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f');
    if id.len() == 32 && id.bytes().all(is_hex_digit) {
        return Ok(CellId::new(Kind::Run, app, "", id));
    }
    let message = format!(
        "there is no run {id:.64?}; an id is 32 hex digits, and `torpor runs list {app}` shows them"
    );
    Err(ErrorKind::NotFound.error(message).with_permanent(true))
}

pub fn no_such_run(run: &CellId) -> Error {
    let app = run.app();
    let id = run.name();
    ErrorKind::NotFound.error(format!(
        "app `{app}` has no run {id}; `torpor runs list {app}` shows those that it has"
    ))
}
