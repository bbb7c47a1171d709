//! The tables of nodes and shards, and the heartbeat. Expiry is by the database's clock.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};

use super::{PostgresStore, Shared, schema};
use crate::store::leases::since_boot;
use crate::store::{Epoch, Registry, Roster, Shard, record};
use crate::{ErrorKind, Result};

const BEATS_PER_LEASE: u32 = 6;

const BEAT: &str = "
    INSERT INTO nodes VALUES ($1, $2, $3, now(), now() + make_interval(secs => $4), $6)
    ON CONFLICT (id) DO UPDATE SET url = $2, leaving = $3 OR (nodes.leaving AND NOT $5),
        started_at = CASE WHEN $5 THEN now() ELSE nodes.started_at END,
        expires_at = greatest(nodes.expires_at, excluded.expires_at)";

const ROSTER: &str = "
    SELECT json_build_object(
        'nodes', (SELECT coalesce(json_agg(n ORDER BY id), '[]')
            FROM (SELECT *, expires_at < now() AS has_expired FROM nodes) AS n),
        'shards', (SELECT json_agg(json_build_array(owner, epoch) ORDER BY shard) FROM shards)
    )::text";

/// Removes expired nodes. Their sessions are ended too, in case one was frozen while it sent a
/// commit.
const EXPEL: &str = "
    WITH gone AS (DELETE FROM nodes WHERE expires_at < now() AND id <> $1 RETURNING id)
    SELECT pg_terminate_backend(pid)
    FROM gone JOIN pg_stat_activity ON application_name = 'torpor ' || id
    WHERE usename = current_user";

/// A shard with a commit under way is left for the next try.
const TRANSFER: &str = "
    UPDATE shards SET owner = $3, epoch = epoch + 1 WHERE shard = ANY (ARRAY(
        SELECT shard FROM unnest($1::int2[], $2::int8[]) AS wanted (shard, epoch)
        JOIN shards USING (shard, epoch)
        FOR UPDATE OF shards SKIP LOCKED
    )) RETURNING shard, epoch";

impl Shared {
    /// Renews the lease. This node counts it from before the request and a tenth short, so that it
    /// ends here before it ends in the database.
    async fn beat(&self, url: &Option<String>, lease: Duration, is_first: bool) -> Result<()> {
        let connection = self.pool.connection(&self.heartbeat).await?;
        let sent_at = since_boot();
        let leaving = self.is_leaving.load(Ordering::SeqCst);
        connection
            .query(
                BEAT,
                &[
                    &self.id,
                    url,
                    &leaving,
                    &lease.as_secs_f64(),
                    &is_first,
                    &schema::VERSION,
                ],
            )
            .await?;
        self.leases.renew(sent_at + lease.mul_f64(0.9));
        Ok(())
    }

    async fn keep_beating(self: Arc<Self>, url: Option<String>, lease: Duration) {
        let mut is_healthy = true;
        loop {
            let interval = lease / BEATS_PER_LEASE;
            let pause = if is_healthy { interval } else { interval / 5 };
            tokio::time::sleep(pause).await;
            let beat = tokio::time::timeout(lease, self.beat(&url, lease, false))
                .await
                .unwrap_or_else(|_| {
                    self.pool.disconnect_all();
                    Err(ErrorKind::Unavailable.error("the database does not answer"))
                });
            match (&beat, is_healthy) {
                (Err(error), true) => {
                    tracing::error!("this node cannot renew its lease: {}", error.message())
                }
                (Ok(()), false) => tracing::info!("the database is back"),
                _ => {}
            }
            is_healthy = beat.is_ok();
            if self.leases.term().is_none() {
                self.leases.lapse();
            }
        }
    }

    /// Removes this node from the roster.
    pub(super) async fn depart(&self) -> Result<()> {
        let connection = self.pool.connection(&self.heartbeat).await?;
        connection
            .query("DELETE FROM nodes WHERE id = $1", &[&self.id])
            .await?;
        Ok(())
    }
}

impl Registry for PostgresStore {
    fn id(&self) -> &str {
        &self.shared.id
    }

    fn join(&self, url: Option<String>, lease: Duration) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.shared.beat(&url, lease, true).await?;
            let heartbeat = self.shared.clone().keep_beating(url, lease);
            *self.heartbeat_task.lock() = Some(self.shared.pool.runtime.spawn(heartbeat));
            Ok(())
        })
    }

    fn leave(&self) -> BoxFuture<'_, Result<()>> {
        self.shared.is_leaving.store(true, Ordering::SeqCst);
        let sql = "UPDATE nodes SET leaving = true WHERE id = $1";
        async move {
            self.reader().await?.query(sql, &[&self.shared.id]).await?;
            Ok(())
        }
        .boxed()
    }

    fn roster(&self) -> BoxFuture<'_, Result<Roster>> {
        Box::pin(async move {
            let found = self.reader().await?.query(ROSTER, &[]).await?;
            serde_json::from_str(found.first().map_or("", |row| row.get(0)))
                .map_err(record::damaged)
        })
    }

    fn expel(&self) -> BoxFuture<'_, Result<()>> {
        async move {
            self.reader()
                .await?
                .query(EXPEL, &[&self.shared.id])
                .await?;
            Ok(())
        }
        .boxed()
    }

    fn transfer(
        &self,
        shards: Vec<(Shard, Epoch)>,
        take: bool,
    ) -> BoxFuture<'_, Result<Vec<(Shard, Epoch)>>> {
        Box::pin(async move {
            let (shards, epochs): (Vec<_>, Vec<_>) = shards
                .iter()
                .map(|(shard, epoch)| (shard.0 as i16, *epoch as i64))
                .unzip();
            let owner = take.then_some(&self.shared.id);
            let connection = self.reader().await?;
            let changed = connection
                .query(TRANSFER, &[&shards, &epochs, &owner])
                .await?;
            let new_epoch = |row: &tokio_postgres::Row| {
                let shard: i16 = row.get(0);
                let epoch: i64 = row.get(1);
                (Shard(shard as u16), epoch as u64)
            };
            Ok(changed.iter().map(new_epoch).collect())
        })
    }
}
