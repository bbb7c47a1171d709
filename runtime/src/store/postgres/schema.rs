//! The tables, and bringing them up to date. A migration that has been released never changes: add another.

use super::pool::{Connection, failed};
use crate::{ErrorKind, Result};

/// The version of a schema is how many of these it has had.
const MIGRATIONS: &[&str] = &["
    -- A key is head || tail. An index entry cannot hold the longest, so the digest of the tail stands in for that.
    CREATE TABLE rows (
        head bytea NOT NULL, digest bytea NOT NULL, tail bytea NOT NULL, value bytea NOT NULL,
        PRIMARY KEY (head, digest)
    ) WITH (fillfactor = 80, autovacuum_vacuum_scale_factor = 0.02);
    -- With the epoch in a unique key, a change of it waits for the commits that hold FOR KEY SHARE.
    CREATE TABLE shards (shard int2 PRIMARY KEY, epoch int8 NOT NULL, owner text, UNIQUE (shard, epoch));
    INSERT INTO shards SELECT generate_series(0, 255), 0;
    CREATE TABLE nodes (
        id text PRIMARY KEY, url text, leaving bool NOT NULL,
        started_at timestamptz NOT NULL, expires_at timestamptz NOT NULL
    );
"];

/// It is one transaction under a lock, so any number of nodes can start at once, and any can die meanwhile.
pub async fn migrate(Connection { client, .. }: &mut Connection, schema: &str) -> Result<()> {
    let transaction = client.transaction().await.map_err(failed)?;
    let lock = format!(
        "SET LOCAL idle_in_transaction_session_timeout = '10s'; SELECT pg_advisory_xact_lock(hashtext('torpor'), hashtext('{schema}'))"
    );
    transaction.batch_execute(&lock).await.map_err(failed)?;
    // Asked first, since even `IF NOT EXISTS` needs the right to create.
    let present = "SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1),
        EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'torpor_version')";
    let present = transaction.query_one(present, &[&schema]).await.map_err(failed)?;
    let first = [format!("CREATE SCHEMA \"{schema}\""), "CREATE TABLE torpor_version AS SELECT 0 AS version".into()];
    for (_, sql) in first.iter().enumerate().filter(|(at, _)| !present.get::<_, bool>(at)) {
        transaction.batch_execute(sql).await.map_err(failed)?;
    }
    let version: i32 = transaction.query_one("SELECT version FROM torpor_version", &[]).await.map_err(failed)?.get(0);
    let newer = || format!("the database's schema has version {version}, from a later Torpor; upgrade this one");
    for sql in MIGRATIONS.get(version as usize..).ok_or_else(|| ErrorKind::StoreTooNew.error(newer()))? {
        transaction
            .batch_execute(&format!("{sql}; UPDATE torpor_version SET version = version + 1"))
            .await
            .map_err(failed)?;
    }
    transaction.commit().await.map_err(failed)
}
