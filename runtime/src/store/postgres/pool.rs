//! A few long-lived connections, each reopened when it has broken. Statements on one connection are
//! pipelined.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio_postgres::error::SqlState;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row, Statement};
use tokio_util::sync::CancellationToken;

use super::target::Target;
use crate::base::error::with_causes;
use crate::{Error, ErrorKind, Result};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// After a failure to connect, other callers get the same failure for this long.
const CONNECT_PAUSE: Duration = Duration::from_millis(100);

/// These make every statement use the primary key, whatever the statistics of a young table say.
/// They also keep a commit from being acknowledged before it is on disk, whatever the server's
/// default.
const SETTINGS: &str = "
    SET plan_cache_mode = force_generic_plan; SET jit = off; SET statement_timeout = '60s';
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET enable_sort = off;
    SET enable_hashjoin = off; SET enable_mergejoin = off; SET max_parallel_workers_per_gather = 0;
    SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false)
        WHERE current_setting('synchronous_commit') = 'off';";

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Pool {
    target: Target,
    /// The store's own thread. It drives the connections, so that busy guests delay no heartbeat.
    pub runtime: Handle,
    /// Cancelling it breaks all connections that are open.
    disconnect: Mutex<CancellationToken>,
    pub closed: CancellationToken,
}

pub struct Connection {
    pub client: Client,
    statements: Mutex<HashMap<&'static str, Statement>>,
}

/// Holds one connection or the failure to make it, with the time of that attempt.
#[derive(Default)]
pub struct ConnectionSlot(tokio::sync::Mutex<Option<(Result<Arc<Connection>>, Instant)>>);

pub fn failed(error: tokio_postgres::Error) -> Error {
    let cause = error
        .as_db_error()
        .map_or_else(|| with_causes(&error), |error| error.message().into());
    match error.code() {
        Some(&SqlState::DISK_FULL) => ErrorKind::StoreFull.error(format!(
            "the database's disk is full ({cause}); free some space"
        )),
        // The client distinguishes its kinds of error only in their text.
        None if cause.starts_with("error performing TLS handshake") => ErrorKind::Unavailable
            .error(format!(
                "the connection to the database cannot be secured ({cause}); set `sslrootcert` in \
                 its URL to the file of the CA that signed its certificate. Or set `sslmode`: \
                 `verify-ca` does not check the host's name, `require` checks nothing, and \
                 `disable` does without TLS"
            )),
        _ => unavailable(cause),
    }
}

fn unavailable(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Unavailable.error(format!(
        "the database cannot be used ({cause}); check it and its URL, and try again"
    ))
}

impl Pool {
    pub fn new(target: Target, runtime: Handle) -> Self {
        let closed = CancellationToken::new();
        Self {
            target,
            runtime,
            disconnect: Mutex::new(closed.child_token()),
            closed,
        }
    }

    pub fn schema(&self) -> &str {
        &self.target.schema
    }

    /// Fails all statements that are under way.
    pub fn disconnect_all(&self) {
        std::mem::replace(&mut *self.disconnect.lock(), self.closed.child_token()).cancel();
    }

    /// Opens a connection for the caller alone.
    pub async fn connect(&self) -> Result<Connection> {
        let config = self.target.config.clone();
        let tls = self.target.tls.clone();
        let disconnect = self.disconnect.lock().clone();
        let settings = format!("SET search_path = \"{}\"; {SETTINGS}", self.schema());
        let ended = disconnect.clone();
        let connect = async move {
            let (client, connection) = config.connect(tls).await?;
            tokio::spawn(ended.run_until_cancelled_owned(connection));
            client.batch_execute(&settings).await?;
            Ok::<_, tokio_postgres::Error>(client)
        };
        let connect = async move {
            disconnect
                .run_until_cancelled(tokio::time::timeout(CONNECT_TIMEOUT, connect))
                .await
        };
        match self.runtime.spawn(connect).await? {
            Some(Ok(client)) => Ok(Connection {
                client: client.map_err(failed)?,
                statements: Mutex::default(),
            }),
            _ if self.closed.is_cancelled() => Err(Error::stopping()),
            _ => Err(unavailable("it does not answer")),
        }
    }

    /// The connection in `slot`, which is opened first if it is absent or broken.
    pub async fn connection(&self, slot: &ConnectionSlot) -> Result<Arc<Connection>> {
        let mut slot = slot.0.lock().await;
        match &*slot {
            Some((Ok(connection), _)) if !connection.client.is_closed() => Ok(connection.clone()),
            Some((Err(error), at)) if at.elapsed() < CONNECT_PAUSE => Err(error.clone()),
            _ => {
                let connected = self.connect().await.map(Arc::new);
                *slot = Some((connected.clone(), Instant::now()));
                connected
            }
        }
    }
}

impl Connection {
    /// One round trip, once the statement has been prepared. Outside a transaction it commits
    /// itself.
    pub async fn query(&self, sql: &'static str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        let known = self.statements.lock().get(sql).cloned();
        let statement = match known {
            Some(statement) => statement,
            None => {
                let statement = self.client.prepare(sql).await.map_err(failed)?;
                self.statements
                    .lock()
                    .entry(sql)
                    .or_insert(statement)
                    .clone()
            }
        };
        self.client
            .query(&statement, parameters)
            .await
            .map_err(failed)
    }
}
