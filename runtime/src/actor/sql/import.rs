//! The `sql` import, and the end of a turn that has used it.

use futures_util::FutureExt;

use super::{may_delete, store_pages};
use crate::Result;
use crate::actor::ActorTurn;
use crate::cell::View;
use crate::sandbox::Guest;
use crate::sandbox::bindings::Failure;
use crate::sandbox::bindings::sql::{self, Batch, Outcome, Value};
use crate::sandbox::sqlite::{Author, Connection, Query};
use crate::store::keys::Table;

/// The connection to the actor's database, and where its pages are.
async fn connect(scope: &mut ActorTurn) -> Result<(&mut Connection, &View)> {
    let database = match scope.database.take() {
        Some(database) => database,
        None => {
            let residents = &scope.actors.residents;
            residents
                .open_database(&scope.turn, &scope.class)
                .boxed()
                .await?
        }
    };
    Ok((&mut scope.database.insert(database).connection, &scope.turn))
}

/// Commits the guest's queries into the turn if `result` is a success, and passes that on. The
/// turn fails if SQLite has lost the transaction, even if the guest went on.
pub async fn end_transaction(scope: &mut ActorTurn, result: Result<String>) -> Result<String> {
    let Some(mut database) = scope.database.take() else {
        return result;
    };
    let connection = &mut database.connection;
    if let Some(failure) = connection.failure() {
        return Err(failure.clone());
    }
    let json = result?;
    if connection.is_in_transaction() {
        let commit = connection.commit(&*scope.turn);
        let writes = scope
            .actors
            .sandbox
            .run_sql(scope.class.limits(), commit)
            .await?;
        let mut bytes = 0;
        // Free pages have a bound of their own, so that deleting them cannot fail the turn.
        for (number, page) in &writes {
            if let Some(page) = page {
                let key = number.to_be_bytes();
                bytes += scope.turn.growth(Table::SqlPages, &key, page.len());
            }
        }
        scope.check_room(bytes)?;
        store_pages(&mut scope.turn, writes);
    }
    scope.database = connection.is_reusable().then_some(database);
    Ok(json)
}

impl sql::Host for Guest {
    async fn exec(
        &mut self,
        query: String,
        parameters: Vec<Value>,
        names: Vec<String>,
    ) -> Result<Outcome, Failure> {
        let query = Query {
            text: &query,
            parameters: &parameters,
            names: &names,
            author: Author::App,
        };
        let scope = ActorTurn::of(self)?;
        scope.has_headroom = scope.has_headroom || may_delete(query.text);
        let (connection, pages) = connect(scope).await?;
        Ok(connection.exec(pages, query).await?)
    }

    async fn next(&mut self, cursor: u32) -> Result<Batch, Failure> {
        let (connection, pages) = connect(ActorTurn::of(self)?).await?;
        Ok(connection.next(pages, cursor).await?)
    }

    async fn close(&mut self, cursor: u32) {
        if let Ok(scope) = ActorTurn::of(self)
            && let Some(database) = &mut scope.database
        {
            // The connection keeps any failure, and the turn ends with that.
            let _ = database.connection.close(&*scope.turn, cursor).await;
        }
    }

    async fn size(&mut self) -> Result<u64, Failure> {
        let (connection, pages) = connect(ActorTurn::of(self)?).await?;
        Ok(connection.size(pages).await?)
    }
}
