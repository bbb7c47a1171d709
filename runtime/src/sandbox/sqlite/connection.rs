//! A connection to one database.

use std::sync::Arc;

use super::calls::Sqlite;
use super::file::{File, PageWrites, Pages, Reads};
use super::imports::State;
use super::query::Query;
use super::rules::{Author, Rules};
use super::session::Session;
use super::{explain, page};
use crate::sandbox::bindings::sql::{Batch, Outcome, Value};
use crate::sandbox::memory::Limiter;
use crate::sandbox::{Grants, Sandbox};
use crate::{Error, ErrorKind, Result};

/// A connection to one database, whose cache of pages agrees with its last commit.
///
/// The first query begins a transaction. To roll that back, drop the connection. Drop it also if its
/// commit's pages are not stored, if anything else changes the pages, or if a call is cancelled. The
/// caller must run each call within the class's time limits.
pub struct Connection {
    session: Session,
    reads: Reads,
}

impl Connection {
    pub async fn open(
        sandbox: &Sandbox,
        grants: &Arc<Grants>,
        app: &str,
        pages: &dyn Pages,
    ) -> Result<Self> {
        let code = sandbox.sqlite().await?;
        let (mut file, mut reads) = File::new(grants.clone());
        reads
            .serve(pages, file.load_size(pages.first_read()))
            .await?;
        let state = State {
            limiter: Limiter::new(&sandbox.memory, app, grants.clone()),
            file,
            rules: Rules::default(),
            clock: sandbox.clock.clone(),
            memory: None,
        };
        let starting = Sqlite::start(&code, &sandbox.engine, state, grants.clone());
        let sqlite = reads.serve(pages, starting).await.map_err(explain)?;
        let mut session = Session::new(sqlite);
        let configured = reads.serve(pages, session.configure()).await;
        session.settle(configured).await?;
        Ok(Self { session, reads })
    }

    pub async fn exec(&mut self, pages: &dyn Pages, query: Query<'_>) -> Result<Outcome> {
        self.session.enter()?;
        let done = self.reads.serve(pages, self.session.exec(query)).await;
        self.session.settle(done).await
    }

    pub async fn next(&mut self, pages: &dyn Pages, cursor: u32) -> Result<Batch> {
        self.session.enter()?;
        let done = self.reads.serve(pages, self.session.next(cursor)).await;
        self.session.settle(done).await
    }

    pub async fn close(&mut self, pages: &dyn Pages, cursor: u32) -> Result<()> {
        self.session.enter()?;
        let done = self.reads.serve(pages, self.session.close(cursor)).await;
        self.session.settle(done).await
    }

    /// The database's size in bytes, with what the transaction has added.
    pub async fn size(&mut self, pages: &dyn Pages) -> Result<u64> {
        let query = Query::plain("PRAGMA page_count", Author::Host);
        match self.exec(pages, query).await?.rows.values[..] {
            [Value::Integer(count)] => Ok(count.unsigned_abs().saturating_mul(page::SIZE as u64)),
            _ => Err(ErrorKind::Sql.error("SQLite did not give the database's size")),
        }
    }

    /// Ends the transaction and its cursors, and returns the pages to store. After an error, drop the
    /// connection.
    pub async fn commit(&mut self, pages: &dyn Pages) -> Result<PageWrites> {
        self.session.enter()?;
        let done = self.reads.serve(pages, self.session.commit()).await;
        self.session.settle(done).await
    }

    /// Whether a query has run since the last commit.
    pub fn is_in_transaction(&self) -> bool {
        self.session.is_in_transaction
    }

    /// Why the transaction is lost, if it is.
    pub fn failure(&self) -> Option<&Error> {
        self.session.failure.as_ref()
    }

    /// Whether a later turn would find it the same as a new connection.
    pub fn is_reusable(&self) -> bool {
        !self.session.sqlite.store.data().rules.has_own_state
    }
}
