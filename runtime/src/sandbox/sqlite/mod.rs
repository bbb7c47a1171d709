//! SQLite, run as WebAssembly under a class's limits, so that no SQL reaches native code.
//!
//! A [`Connection`] is an instance of its own beside the guest's. It reads its database through
//! [`Pages`], and hands over what it has written when it commits.
//!
//! - The code: `code` has the two modules, SQLite's own and `glue.wat`. `imports` is what they can
//!   call, and `calls` is how the host calls them.
//! - Queries: a `connection` gives each `query` to its `session`, which runs them in a
//!   transaction. `statement` handles one statement, and `rules` says what that may do.
//! - The database: `file` stands for its file, `page` encodes a page, and `free_list` finds the
//!   pages that are no longer used.

mod calls;
mod code;
mod connection;
mod file;
mod free_list;
mod imports;
pub mod page;
mod query;
mod rules;
mod session;
mod statement;

pub(super) use self::code::SqliteCode;
pub use self::connection::Connection;
pub use self::file::{PageWrites, Pages};
pub use self::query::Query;
pub use self::rules::Author;
use super::instance::host_error;
use crate::{Error, ErrorKind};

/// Why a call into SQLite failed.
enum Fault {
    /// SQLite refused the statement, and the connection can go on.
    Refused(Error),
    /// The instance stopped, and cannot be used again.
    Trap(wasmtime::Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

impl From<wasmtime::Error> for Fault {
    fn from(error: wasmtime::Error) -> Self {
        Self::Trap(error)
    }
}

pub(super) fn explain(trap: wasmtime::Error) -> Error {
    if trap.downcast_ref() == Some(&wasmtime::Trap::StackOverflow) {
        return ErrorKind::Sql.error("the query is nested too deeply; split it up");
    }
    let stopped = || ErrorKind::Trap.error(format!("SQLite stopped: {}", trap.root_cause()));
    host_error(&trap).unwrap_or_else(stopped)
}
