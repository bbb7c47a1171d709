//! The actor's SQLite database.
//!
//! ```no_run
//! # use torpor_sdk::prelude::*;
//! #[derive(Deserialize)]
//! struct Note {
//!     id: i64,
//!     text: String,
//! }
//!
//! # fn example(ctx: &Context) -> Result<()> {
//! let sql = ctx.storage().sql();
//! sql.exec("INSERT INTO notes (text) VALUES (?)", ["Buy tea"])?;
//! let notes: Vec<Note> = sql.exec("SELECT id, text FROM notes", ())?.to_vec()?;
//! let count: u64 = sql.exec("SELECT count(*) FROM notes", ())?.one()?;
//! # Ok(())
//! # }
//! ```

mod column;
mod cursor;
mod row;
pub(crate) mod transaction;
mod value;

pub use self::cursor::Cursor;
pub use self::value::{Json, Params, SqlValue, ToSql};
use crate::bindings::sql as host;
use crate::{Error, Result};

/// The actor's own SQLite database. Its writes are part of the turn.
///
/// A statement that fails has the code `sql_constraint` if it broke a constraint, and otherwise
/// `sql_error`.
#[derive(Clone, Copy)]
pub struct Sql(pub(crate) ());

impl Sql {
    /// Runs one or more statements, and gives the result of the last. Only that one can have
    /// parameters: `()` for none, a tuple, or an array of one type.
    pub fn exec(&self, query: &str, parameters: impl Params) -> Result<Cursor> {
        execute(query, parameters.to_values()?, &[])
    }

    /// Like [`Sql::exec`], for parameters such as `:id`: `&[("id", &7), ("text", &"tea")]`.
    pub fn exec_named(&self, query: &str, parameters: &[(&str, &dyn ToSql)]) -> Result<Cursor> {
        let mut names = Vec::new();
        let mut values = Vec::new();
        for (name, value) in parameters {
            names.push(name.trim_start_matches([':', '@', '$']).to_owned());
            values.push(value.to_sql()?);
        }
        execute(query, values, &names)
    }

    /// The size of the database in bytes.
    pub fn database_size(&self) -> Result<u64> {
        Ok(host::size()?)
    }
}

fn execute(query: &str, values: Vec<SqlValue>, names: &[String]) -> Result<Cursor> {
    let values: Vec<_> = values.into_iter().map(SqlValue::into_host).collect();
    Ok(Cursor::new(host::exec(query, &values, names)?))
}

fn sql_error(message: impl std::fmt::Display) -> Error {
    Error::new("sql_error", message)
}
