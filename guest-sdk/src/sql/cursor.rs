//! The result of a query.

use std::vec;

use serde::de::DeserializeOwned;

use super::{SqlValue, row, sql_error};
use crate::Result;
use crate::bindings::sql as host;

/// The rows of a result, which are fetched in batches as they are read. It lasts for its turn.
///
/// A row is read as a struct or a map by its columns' names, as a tuple by their order, or as the
/// value of its only column. A blob is read as `Vec<u8>`, a vector as `Vec<f32>`, and JSON text as
/// any struct, map or list. Since those would be taken for the whole row, read a lone column of
/// JSON as a tuple of one: `(Vec<String>,)`.
pub struct Cursor {
    columns: Vec<String>,
    /// What is left of the current batch.
    values: vec::IntoIter<host::Value>,
    /// The host's cursor, while it may have more.
    more: Option<u32>,
    rows_written: u64,
    last_row_id: i64,
}

impl Cursor {
    pub(super) fn new(outcome: host::Outcome) -> Self {
        Self {
            columns: outcome.columns,
            values: outcome.rows.values.into_iter(),
            more: outcome.rows.cursor,
            rows_written: outcome.changes,
            last_row_id: outcome.last_row_id,
        }
    }

    /// The names of the columns.
    pub fn column_names(&self) -> &[String] {
        &self.columns
    }

    /// How many rows the statement inserted, updated or deleted, not counting triggers.
    pub fn rows_written(&self) -> u64 {
        self.rows_written
    }

    /// The id of the row that was last inserted in this turn, or 0.
    pub fn last_row_id(&self) -> i64 {
        self.last_row_id
    }

    /// All the rows.
    pub fn to_vec<T: DeserializeOwned>(self) -> Result<Vec<T>> {
        self.rows().collect()
    }

    /// The only row. It fails if there is none, or more than one.
    pub fn one<T: DeserializeOwned>(mut self) -> Result<T> {
        let Some(row) = self.next_row()? else {
            return Err(sql_error("expected exactly one row, but got none"));
        };
        if self.next_values()?.is_some() {
            return Err(sql_error("expected exactly one row, but got several"));
        }
        Ok(row)
    }

    /// The first row, if there is any.
    pub fn first<T: DeserializeOwned>(mut self) -> Result<Option<T>> {
        self.next_row()
    }

    /// The rows, one at a time.
    pub fn rows<T: DeserializeOwned>(mut self) -> impl Iterator<Item = Result<T>> {
        std::iter::from_fn(move || self.next_row().transpose())
    }

    /// The rows as SQLite's own values.
    pub fn raw(mut self) -> impl Iterator<Item = Result<Vec<SqlValue>>> {
        std::iter::from_fn(move || self.next_values().transpose())
    }

    fn next_row<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let values = self.next_values()?;
        values
            .map(|values| row::read(&self.columns, values))
            .transpose()
    }

    fn next_values(&mut self) -> Result<Option<Vec<SqlValue>>> {
        while self.values.as_slice().is_empty() {
            let Some(cursor) = self.more.take() else {
                return Ok(None);
            };
            let batch = host::next(cursor)?;
            self.values = batch.values.into_iter();
            self.more = batch.cursor;
        }
        let row = self.values.by_ref().take(self.columns.len());
        Ok(Some(row.map(SqlValue::from_host).collect()))
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        if let Some(cursor) = self.more {
            host::close(cursor);
        }
    }
}
