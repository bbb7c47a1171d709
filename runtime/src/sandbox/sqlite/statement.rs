//! One compiled statement: binding its parameters, and reading its rows.

use std::collections::HashMap;

use super::Fault;
use super::calls::{CELL_BYTES, ROW, Sqlite, call};
use crate::sandbox::bindings::sql::Value;
use crate::{ErrorKind, Limit};

const DBCONFIG_ENABLE_FKEY: u32 = 1002;
/// Tells SQLite to copy a text or a blob.
const TRANSIENT: i32 = -1;

const INTEGER: u32 = 1;
const FLOAT: u32 = 2;
const TEXT: u32 = 3;
const BLOB: u32 = 4;

pub struct Statement {
    /// The address of the `sqlite3_stmt`.
    address: u32,
    parameter_count: u32,
    /// Known from its first row on, since a change of the schema can recompile it until then.
    column_count: usize,
    pub is_read_only: bool,
    /// The query under which it can be kept for reuse.
    pub reuse_as: Option<String>,
}

/// Rows as they are read, within the limit on the size of one read.
#[derive(Default)]
pub struct Rows {
    pub values: Vec<Value>,
    pub bytes: usize,
}

impl Statement {
    /// Compiles the first statement of the text at `address`. Returns it, unless it is empty, and the
    /// address of the rest.
    pub async fn prepare(sqlite: &mut Sqlite, address: u32) -> Result<(Option<Self>, u32), Fault> {
        let out = sqlite.output;
        let arguments = (sqlite.db, address, -1, out, out.saturating_add(4));
        let code = call!(sqlite, prepare_v2, arguments);
        sqlite.check(code).await?;
        let address = sqlite.output_pointer(0)?;
        let rest = sqlite.output_pointer(4)?;
        if let Some(is_on) = sqlite.state().rules.foreign_keys.take() {
            sqlite.configure(DBCONFIG_ENABLE_FKEY, is_on).await?;
        }
        if address == 0 {
            return Ok((None, rest));
        }
        let statement = Self {
            address,
            parameter_count: call!(sqlite, bind_parameter_count, address),
            column_count: 0,
            is_read_only: call!(sqlite, stmt_readonly, address) != 0,
            reuse_as: None,
        };
        Ok((Some(statement), rest))
    }

    pub fn has_parameters(&self) -> bool {
        self.parameter_count > 0
    }

    /// Binds by position if `names` is empty, and otherwise by name.
    pub async fn bind(
        &self,
        sqlite: &mut Sqlite,
        values: &[Value],
        names: &[String],
    ) -> Result<(), Fault> {
        if names.is_empty() && values.len() != self.parameter_count as usize {
            return Err(Fault::Refused(ErrorKind::Sql.error(format!(
                "the statement has {} parameters, but {} values were given",
                self.parameter_count,
                values.len()
            ))));
        }
        let by_name: HashMap<&str, &Value> = names.iter().map(String::as_str).zip(values).collect();
        for position in 1..=self.parameter_count {
            let value = if names.is_empty() {
                &values[position as usize - 1]
            } else {
                let name = call!(sqlite, bind_parameter_name, (self.address, position));
                named(&by_name, sqlite.text(name))?
            };
            self.bind_one(sqlite, position, value).await?;
        }
        Ok(())
    }

    async fn bind_one(
        &self,
        sqlite: &mut Sqlite,
        position: u32,
        value: &Value,
    ) -> Result<(), Fault> {
        let statement = self.address;
        let code = match value {
            // Every parameter is NULL until it is bound.
            Value::Null => return Ok(()),
            Value::Integer(number) => call!(sqlite, bind_int64, (statement, position, *number)),
            Value::Real(number) => call!(sqlite, bind_double, (statement, position, *number)),
            Value::Text(text) => {
                let (at, length) = put_parameter(sqlite, text.as_bytes()).await?;
                call!(
                    sqlite,
                    bind_text,
                    (statement, position, at, length, TRANSIENT)
                )
            }
            Value::Blob(bytes) => {
                let (at, length) = put_parameter(sqlite, bytes).await?;
                call!(
                    sqlite,
                    bind_blob,
                    (statement, position, at, length, TRANSIENT)
                )
            }
        };
        sqlite.check(code).await
    }

    /// Goes on to the next row, and returns whether there is one.
    pub async fn step(&self, sqlite: &mut Sqlite) -> Result<bool, Fault> {
        let arguments = (self.address, sqlite.output);
        let code = sqlite
            .next_row
            .call_async(&mut sqlite.store, arguments)
            .await?;
        sqlite.check(code).await?;
        Ok(code == ROW)
    }

    /// The names of its columns. Call this after the first step, and before [`Statement::read_row`].
    pub async fn columns(&mut self, sqlite: &mut Sqlite) -> Result<Vec<String>, Fault> {
        let mut names = Vec::new();
        let mut bytes = 0;
        for column in 0..call!(sqlite, column_count, self.address) {
            let name = call!(sqlite, column_name, (self.address, column));
            let name = sqlite.text(name);
            bytes += size_of::<String>() + name.len();
            self.check_read(sqlite, bytes)?;
            names.push(name.to_owned());
        }
        self.column_count = names.len();
        Ok(names)
    }

    /// Adds the row that the last step has reached.
    pub fn read_row(&self, sqlite: &Sqlite, rows: &mut Rows) -> Result<(), Fault> {
        let cells = sqlite.bytes(sqlite.output, self.column_count * CELL_BYTES)?;
        for cell in cells.as_chunks::<CELL_BYTES>().0 {
            let cell = u128::from_le_bytes(*cell);
            let kind = cell as u32;
            let length = (cell >> 32) as u32 as usize;
            let number = (cell >> 64) as u64;
            rows.bytes += size_of::<Value>();
            if matches!(kind, TEXT | BLOB) {
                rows.bytes += length;
            }
            self.check_read(sqlite, rows.bytes)?;
            let content = || sqlite.bytes(number as u32, length);
            rows.values.push(match kind {
                INTEGER => Value::Integer(number as i64),
                FLOAT => Value::Real(f64::from_bits(number)),
                TEXT => Value::Text(String::from_utf8_lossy(content()?).into_owned()),
                BLOB => Value::Blob(content()?.to_vec()),
                _ => Value::Null,
            });
        }
        Ok(())
    }

    /// A statement that writes has made its changes by its first row. So if its rows are too large,
    /// the whole transaction must fail.
    fn check_read(&self, sqlite: &Sqlite, bytes: usize) -> Result<(), Fault> {
        let what = "the size of one read, which fewer rows or columns would lower,";
        match sqlite.grants.limits.check(Limit::TurnWrites, bytes, what) {
            Ok(()) => Ok(()),
            Err(error) if self.is_read_only => Err(Fault::Refused(error)),
            Err(error) => Err(Fault::Trap(error.into())),
        }
    }

    /// Makes it ready to run again. Any error of its last step has been reported already.
    pub async fn reset(&self, sqlite: &mut Sqlite) -> wasmtime::Result<()> {
        call!(sqlite, reset, self.address);
        if self.has_parameters() {
            call!(sqlite, clear_bindings, self.address);
        }
        Ok(())
    }

    pub async fn finalize(self, sqlite: &mut Sqlite) -> wasmtime::Result<()> {
        call!(sqlite, finalize, self.address);
        Ok(())
    }
}

/// `name` begins with its `:`, `@` or `$`. A plain `?` has none.
fn named<'a>(values: &HashMap<&str, &'a Value>, name: &str) -> crate::Result<&'a Value> {
    let Some(bare) = name.get(1..) else {
        return Err(ErrorKind::Sql
            .error("the statement has a `?`, but the values have names; write it as `:name`"));
    };
    let value = values.get(bare).copied();
    value.ok_or_else(|| ErrorKind::Sql.error(format!("no value was given for `{name}`")))
}

async fn put_parameter(sqlite: &mut Sqlite, bytes: &[u8]) -> Result<(u32, u32), Fault> {
    let limits = &sqlite.grants.limits;
    limits.check(Limit::ValueSize, bytes.len(), "a parameter")?;
    Ok((sqlite.put_input(bytes).await?, bytes.len() as u32))
}
