//! An actor's database, through its handle.

use bytes::Bytes;
use futures_util::Stream;

use super::Actor;
use crate::access::GrantScope;
use crate::actor::sql;
use crate::{Capability, Result, SqlQuery, SqlRows};

impl Actor {
    /// Runs a query of its database, as one turn. A write is audited, and durable on return.
    ///
    /// ```no_run
    /// # use torpor_runtime::{Actor, Result, SqlQuery};
    /// # async fn example(notebook: Actor) -> Result<()> {
    /// let query = SqlQuery::read("SELECT text FROM notes WHERE id > ?").bind(10);
    /// for row in notebook.sql(query).await?.rows {
    ///     println!("{:?}", row[0]);
    /// }
    /// # Ok(())
    /// # }
    /// ```
    pub async fn sql(&self, query: SqlQuery) -> Result<SqlRows> {
        if query.write {
            let scope = GrantScope::actor(&self.class, &self.name);
            self.app.require(Capability::ActorsManage, &scope).await?;
        }
        sql::query(self.actors(), &self.id()?, query, self.app.by()).await
    }

    /// Its database, as the bytes of a file that `sqlite3` opens.
    pub async fn export_database(&self) -> Result<impl Stream<Item = Result<Bytes>> + use<>> {
        let actor = self.id()?;
        sql::export_database(self.actors(), &actor, self.app.by()).await
    }
}
