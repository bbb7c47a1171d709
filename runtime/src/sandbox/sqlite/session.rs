//! Running queries: their transaction, their cursors, and the statements that are kept for reuse.

use std::collections::HashMap;

use super::calls::{Sqlite, call};
use super::file::PageWrites;
use super::query::Query;
use super::rules::Author;
use super::statement::{Rows, Statement};
use super::{Fault, explain, page};
use crate::sandbox::bindings::sql::{Batch, Outcome, Value};
use crate::{Error, ErrorKind, Limit, Result};

const DBCONFIG_DEFENSIVE: u32 = 1010;
const LIMIT_LENGTH: u32 = 0;

/// A batch of rows ends once it has this many bytes.
const BATCH_BYTES: usize = 32 << 10;
const MAX_KEPT_STATEMENTS: usize = 64;
const MAX_CURSORS: usize = 10_000;
/// SQLite's cache of pages takes at most this, and at most a quarter of the class's `memory`.
const MAX_CACHE_BYTES: u64 = 64 << 20;

pub struct Session {
    pub sqlite: Sqlite,
    /// Compiled statements that are not running, by their queries.
    kept: HashMap<String, Statement>,
    cursors: HashMap<u32, Statement>,
    last_cursor: u32,
    pub is_in_transaction: bool,
    /// Why the transaction is lost. Every later call fails with this.
    pub failure: Option<Error>,
}

impl Session {
    pub fn new(sqlite: Sqlite) -> Self {
        Self {
            sqlite,
            kept: HashMap::new(),
            cursors: HashMap::new(),
            // So that a cursor of an earlier connection is not taken for one of this.
            last_cursor: rand::random(),
            is_in_transaction: false,
            failure: None,
        }
    }

    /// Call this before each use, and [`Session::settle`] after it.
    pub fn enter(&mut self) -> Result<()> {
        self.sqlite.store.set_epoch_deadline(1);
        self.failure.clone().map_or(Ok(()), Err)
    }

    /// Notes whether a fault has ended the transaction.
    pub async fn settle<T>(&mut self, done: Result<T, Fault>) -> Result<T> {
        let error = match done {
            Ok(value) => return Ok(value),
            Err(Fault::Trap(trap)) => explain(trap),
            Err(Fault::Refused(error)) => match self.is_rolled_back().await {
                Ok(false) => return Err(error),
                Ok(true) => error.context("SQLite rolled the whole turn back"),
                Err(trap) => explain(trap),
            },
        };
        self.failure = Some(error.clone());
        Err(error)
    }

    /// `ON CONFLICT ROLLBACK` and `RAISE(ROLLBACK)` end the transaction.
    async fn is_rolled_back(&mut self) -> wasmtime::Result<bool> {
        let is_outside = call!(self.sqlite, get_autocommit, self.sqlite.db) != 0;
        Ok(self.is_in_transaction && is_outside)
    }

    pub async fn configure(&mut self) -> Result<(), Fault> {
        let sqlite = &mut self.sqlite;
        let limits = &sqlite.grants.limits;
        let max_length = limits.get(Limit::ValueSize) as u32;
        let cache_kib = MAX_CACHE_BYTES.min(limits.get(Limit::Memory) / 4) / 1024;
        call!(sqlite, limit, (sqlite.db, LIMIT_LENGTH, max_length));
        sqlite.configure(DBCONFIG_DEFENSIVE, true).await?;
        // An exclusive lock keeps the cache between transactions, and the header out of their writes.
        let settings = format!(
            "PRAGMA page_size = {}; PRAGMA locking_mode = EXCLUSIVE; PRAGMA journal_mode = MEMORY;
             PRAGMA cache_size = -{cache_kib}; PRAGMA secure_delete = FAST; PRAGMA foreign_keys = ON",
            page::SIZE
        );
        self.run(Query::plain(&settings, Author::Host)).await?;
        Ok(())
    }

    pub async fn exec(&mut self, query: Query<'_>) -> Result<Outcome, Fault> {
        if !self.is_in_transaction {
            self.run(Query::plain("BEGIN", Author::Host)).await?;
            call!(self.sqlite, set_last_insert_rowid, (self.sqlite.db, 0));
            self.is_in_transaction = true;
        }
        self.run(query).await
    }

    pub async fn commit(&mut self) -> Result<PageWrites, Fault> {
        for (_, statement) in std::mem::take(&mut self.cursors) {
            self.put_away(statement).await?;
        }
        if self.is_in_transaction {
            self.run(Query::plain("COMMIT", Author::Host)).await?;
            self.is_in_transaction = false;
        }
        self.sqlite.check_stack()?;
        Ok(self.sqlite.state().file.take_writes().await?)
    }

    /// Runs all of a query's statements, and returns what the last gave.
    async fn run(&mut self, query: Query<'_>) -> Result<Outcome, Fault> {
        let rules = &mut self.sqlite.state().rules;
        rules.author = query.author;
        rules.denial = None;
        rules.saw_pragma = false;
        let key = query.reuse_key();
        if let Some(statement) = key.as_ref().and_then(|key| self.kept.remove(key)) {
            return self.start(statement, query).await;
        }
        query.check(&self.sqlite.grants.limits)?;
        let start = self.sqlite.put_input(query.text.as_bytes()).await?;
        let mut address = start;
        while query.has_more_after(address.wrapping_sub(start)) {
            let is_first = address == start;
            let (statement, rest) = Statement::prepare(&mut self.sqlite, address).await?;
            address = rest;
            let Some(mut statement) = statement else {
                continue;
            };
            if !query.has_more_after(address.wrapping_sub(start)) {
                let can_be_reused = is_first && !self.sqlite.state().rules.saw_pragma;
                statement.reuse_as = key.filter(|_| can_be_reused);
                return self.start(statement, query).await;
            }
            let done = self.run_unread(&statement, query.author).await;
            self.put_away_after(statement, done).await?;
        }
        Ok(Outcome {
            columns: Vec::new(),
            rows: Batch {
                values: Vec::new(),
                cursor: None,
            },
            changes: 0,
            last_row_id: call!(self.sqlite, last_insert_rowid, self.sqlite.db),
        })
    }

    /// Runs a statement that is not the last of its query.
    async fn run_unread(&mut self, statement: &Statement, author: Author) -> Result<(), Fault> {
        check_may_run(statement, author)?;
        if statement.has_parameters() {
            return Err(Fault::Refused(ErrorKind::Sql.error(
                "only a query's last statement can have parameters; run this one by itself",
            )));
        }
        while statement.step(&mut self.sqlite).await? {}
        Ok(())
    }

    /// Runs a query's last statement as far as its first batch of rows.
    async fn start(
        &mut self,
        mut statement: Statement,
        query: Query<'_>,
    ) -> Result<Outcome, Fault> {
        let db = self.sqlite.db;
        let is_read_only = statement.is_read_only;
        let changes_before = call!(self.sqlite, total_changes64, db);
        let first = self.first_batch(&mut statement, query).await;
        let (columns, rows) = match first {
            Ok((columns, rows)) => (columns, self.hand_over(statement, Ok(rows)).await?),
            Err(fault) => return self.put_away_after(statement, Err(fault)).await,
        };
        // SQLite's count is that of the last statement to change rows, which may be an earlier one.
        let changes = if is_read_only || call!(self.sqlite, total_changes64, db) == changes_before {
            0
        } else {
            call!(self.sqlite, changes64, db)
        };
        Ok(Outcome {
            columns,
            rows,
            changes,
            last_row_id: call!(self.sqlite, last_insert_rowid, db),
        })
    }

    async fn first_batch(
        &mut self,
        statement: &mut Statement,
        query: Query<'_>,
    ) -> Result<(Vec<String>, Progress), Fault> {
        check_may_run(statement, query.author)?;
        let sqlite = &mut self.sqlite;
        statement
            .bind(sqlite, query.parameters, query.names)
            .await?;
        let has_row = statement.step(sqlite).await?;
        let columns = statement.columns(sqlite).await?;
        Ok((columns, read_batch(sqlite, statement, has_row).await?))
    }

    pub async fn next(&mut self, cursor: u32) -> Result<Batch, Fault> {
        let Some(statement) = self.cursors.remove(&cursor) else {
            return Err(Fault::Refused(ErrorKind::Sql.error(
                "the cursor has ended, as each does with its turn; run the query again",
            )));
        };
        self.sqlite.state().rules.author = Author::App;
        let progress = match statement.step(&mut self.sqlite).await {
            Ok(has_row) => read_batch(&mut self.sqlite, &statement, has_row).await,
            Err(fault) => Err(fault),
        };
        self.hand_over(statement, progress).await
    }

    /// Keeps the statement under a new cursor if it may have more rows.
    async fn hand_over(
        &mut self,
        statement: Statement,
        progress: Result<Progress, Fault>,
    ) -> Result<Batch, Fault> {
        let progress = match progress {
            Ok(Progress::More(_)) if self.cursors.len() >= MAX_CURSORS => {
                Err(Fault::Refused(ErrorKind::LimitExceeded.error(format!(
                    "the turn has {MAX_CURSORS} unfinished cursors; \
                     read each to its end, or give its query a LIMIT"
                ))))
            }
            Ok(Progress::More(values)) => {
                self.last_cursor = self.last_cursor.wrapping_add(1);
                self.cursors.insert(self.last_cursor, statement);
                let cursor = Some(self.last_cursor);
                return Ok(Batch { values, cursor });
            }
            Ok(Progress::Done(values)) => Ok(values),
            Err(fault) => Err(fault),
        };
        Ok(Batch {
            values: self.put_away_after(statement, progress).await?,
            cursor: None,
        })
    }

    pub async fn close(&mut self, cursor: u32) -> Result<(), Fault> {
        if let Some(statement) = self.cursors.remove(&cursor) {
            self.put_away(statement).await?;
        }
        Ok(())
    }

    /// Puts the statement away, unless its instance has trapped, and passes `done` on.
    async fn put_away_after<T>(
        &mut self,
        statement: Statement,
        done: Result<T, Fault>,
    ) -> Result<T, Fault> {
        if !matches!(done, Err(Fault::Trap(_))) {
            self.put_away(statement).await?;
        }
        done
    }

    async fn put_away(&mut self, statement: Statement) -> wasmtime::Result<()> {
        let Some(key) = statement.reuse_as.clone() else {
            return statement.finalize(&mut self.sqlite).await;
        };
        statement.reset(&mut self.sqlite).await?;
        if self.kept.len() >= MAX_KEPT_STATEMENTS {
            for (_, kept) in std::mem::take(&mut self.kept) {
                kept.finalize(&mut self.sqlite).await?;
            }
        }
        if let Some(twin) = self.kept.insert(key, statement) {
            twin.finalize(&mut self.sqlite).await?;
        }
        Ok(())
    }
}

/// The values of some rows, and whether more may follow.
enum Progress {
    More(Vec<Value>),
    Done(Vec<Value>),
}

/// Reads from the statement's current row on. A statement that writes is read to its end, since it is
/// complete only there.
async fn read_batch(
    sqlite: &mut Sqlite,
    statement: &Statement,
    mut has_row: bool,
) -> Result<Progress, Fault> {
    let mut rows = Rows::default();
    while has_row {
        statement.read_row(sqlite, &mut rows)?;
        if statement.is_read_only && rows.bytes >= BATCH_BYTES {
            return Ok(Progress::More(rows.values));
        }
        has_row = statement.step(sqlite).await?;
    }
    Ok(Progress::Done(rows.values))
}

fn check_may_run(statement: &Statement, author: Author) -> Result<()> {
    if author == Author::Reader && !statement.is_read_only {
        return Err(ErrorKind::Forbidden.error(
            "this statement writes; to allow that, pass `--write` (`\"write\": true` in the API)",
        ));
    }
    Ok(())
}
