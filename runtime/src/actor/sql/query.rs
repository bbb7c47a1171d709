//! An operator's query of an actor's database.

use futures_util::FutureExt;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{SqlValue, may_delete, store_pages};
use crate::actor::Actors;
use crate::actor::audit::commit_audited;
use crate::actor::disk::check_quotas;
use crate::actor::lookup::class_of;
use crate::cell::{CellId, View};
use crate::sandbox::sqlite::{Author, Connection, Query};
use crate::{Limit, Result};

const DEFAULT_ROWS: usize = 1000;
/// An audit entry has this much of a query.
const AUDITED_QUERY_BYTES: usize = 4096;

/// One or more statements for an actor's database.
#[derive(Clone, Debug, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct SqlQuery {
    /// The SQL. The answer is that of its last statement.
    pub query: String,
    /// The values of the last statement's parameters, in order.
    #[serde(default)]
    pub parameters: Vec<SqlValue>,
    /// Whether it may change the database. Such a query is audited.
    #[serde(default)]
    pub write: bool,
    /// The most rows to give; 1,000 by default.
    pub limit: Option<usize>,
}

impl SqlQuery {
    /// A query that only reads.
    pub fn read(query: impl Into<String>) -> Self {
        Self {
            query: query.into(),
            parameters: Vec::new(),
            write: false,
            limit: None,
        }
    }

    /// A query that may change the database.
    pub fn write(query: impl Into<String>) -> Self {
        Self {
            write: true,
            ..Self::read(query)
        }
    }

    /// Adds the value of the next parameter.
    pub fn bind(mut self, value: impl Into<SqlValue>) -> Self {
        self.parameters.push(value.into());
        self
    }
}

/// What a query's last statement gave.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct SqlRows {
    /// The names of its columns.
    pub columns: Vec<String>,
    /// Its rows, each with a value for each column.
    pub rows: Vec<Vec<SqlValue>>,
    /// How many rows it inserted, updated or deleted.
    pub changes: u64,
    /// Whether rows are left out, because of `limit` or the limit `message_size`.
    pub truncated: bool,
}

/// Runs the query as a turn of the actor, under its class's limits. It applies no pending
/// migration, so that it can mend the data on which one fails.
pub async fn query(actors: &Actors, actor: &CellId, query: SqlQuery, by: &str) -> Result<SqlRows> {
    let class = class_of(&actors.apps, actor)?;
    let (mut turn, _chain) = actors.begin_turn(actor).await?;
    crate::actor::admin::check_exists(&turn).await?;
    let view: &View = &turn;
    let work = async {
        let mut database = actors.residents.open_database(view, &class).await?;
        let max_bytes = class.limits().get(Limit::MessageSize) as usize;
        let rows = run(&mut database.connection, view, &query, max_bytes).await?;
        Ok((rows, database.connection.commit(view).await?))
    };
    let done = actors.sandbox.run_sql(class.limits(), work.boxed()).await;
    match done {
        Ok((rows, writes)) if query.write => {
            store_pages(&mut turn, writes);
            let has_deleted = may_delete(&query.query);
            check_quotas(&actors.cells, &turn, class.limits(), has_deleted).await?;
            actors.residents.evict(actor);
            let end = query.query.floor_char_boundary(AUDITED_QUERY_BYTES);
            let details = json!({"sql": query.query[..end], "changes": rows.changes});
            commit_audited(&actors.cells, turn, by, "actor.sql", details).await?;
            Ok(rows)
        }
        // The answer still waits until what it has read is durable.
        done => {
            turn.roll_back();
            turn.commit().await?;
            Ok(done?.0)
        }
    }
}

async fn run(
    connection: &mut Connection,
    pages: &View,
    query: &SqlQuery,
    max_bytes: usize,
) -> Result<SqlRows> {
    let parameters = query.parameters.iter().cloned();
    let parameters: Vec<_> = parameters.map(SqlValue::into_sqlite).collect();
    let statements = Query {
        text: &query.query,
        parameters: &parameters,
        names: &[],
        author: if query.write {
            Author::App
        } else {
            Author::Reader
        },
    };
    let outcome = connection.exec(pages, statements).await?;
    let mut result = SqlRows {
        columns: outcome.columns,
        rows: Vec::new(),
        changes: outcome.changes,
        truncated: false,
    };
    let mut batch = outcome.rows;
    let mut bytes = 0;
    loop {
        let mut values = batch.values.into_iter().map(SqlValue::from_sqlite);
        while values.len() > 0 {
            if result.rows.len() >= query.limit.unwrap_or(DEFAULT_ROWS) || bytes >= max_bytes {
                result.truncated = true;
                return Ok(result);
            }
            let row: Vec<_> = values.by_ref().take(result.columns.len()).collect();
            bytes += row.iter().map(SqlValue::bytes).sum::<usize>();
            result.rows.push(row);
        }
        match batch.cursor {
            Some(cursor) => batch = connection.next(pages, cursor).await?,
            None => return Ok(result),
        }
    }
}
