//! The tables, and bringing them up to date. A migration that has been released never changes: add
//! another.

use tokio_postgres::Transaction;

use super::pool::{Connection, failed};
use crate::{ErrorKind, Result};

/// The version of a schema is how many of these it has had.
const MIGRATIONS: &[&str] = &[FIRST_TABLES, FENCE_EARLIER_NODES];
pub const VERSION: i32 = MIGRATIONS.len() as i32;

const FIRST_TABLES: &str = "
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
";

/// Version 2 stores tables and records that a node of version 1 could misread. If such a node wakes
/// from a freeze, it cannot renew its lease, as its heartbeat lacks the new column. Nor can it
/// commit, as its epochs are over.
const FENCE_EARLIER_NODES: &str = "
    DELETE FROM nodes;
    ALTER TABLE nodes ADD COLUMN schema_version int4 NOT NULL;
    UPDATE shards SET owner = NULL, epoch = epoch + 1 WHERE owner IS NOT NULL
";

/// Fails while another node is serving, which would go on with the schema that it knows.
async fn check_alone(transaction: &Transaction<'_>, node: &str) -> Result<()> {
    transaction
        .batch_execute("LOCK TABLE nodes")
        .await
        .map_err(failed)?;
    let others = "SELECT count(*) FROM nodes WHERE id <> $1 AND expires_at > now()";
    let others: i64 = transaction
        .query_one(others, &[&node])
        .await
        .map_err(failed)?
        .get(0);
    if others == 0 {
        return Ok(());
    }
    Err(ErrorKind::StoreLocked.error(
        "a node of an earlier release is using this database, and could misread what this one \
         writes; stop all nodes of that release, and start this one again once their leases are \
         over",
    ))
}

/// Makes or migrates the schema. This is one transaction under a lock, so any number of nodes can
/// start at once, and any can die meanwhile.
pub async fn migrate(connection: &mut Connection, schema: &str, node: &str) -> Result<()> {
    let transaction = connection.client.transaction().await.map_err(failed)?;
    let lock = format!(
        "SET LOCAL idle_in_transaction_session_timeout = '10s'; \
         SELECT pg_advisory_xact_lock(hashtext('torpor'), hashtext('{schema}'))"
    );
    transaction.batch_execute(&lock).await.map_err(failed)?;
    // Asked first, since even `IF NOT EXISTS` needs the right to create.
    let present = "SELECT EXISTS (SELECT FROM pg_namespace WHERE nspname = $1),
        EXISTS (SELECT FROM pg_tables WHERE schemaname = $1 AND tablename = 'torpor_version')";
    let present = transaction
        .query_one(present, &[&schema])
        .await
        .map_err(failed)?;
    let has_schema: bool = present.get(0);
    let has_version_table: bool = present.get(1);
    if !has_schema {
        let create = format!("CREATE SCHEMA \"{schema}\"");
        transaction.batch_execute(&create).await.map_err(failed)?;
    }
    if !has_version_table {
        let create = "CREATE TABLE torpor_version AS SELECT 0 AS version";
        transaction.batch_execute(create).await.map_err(failed)?;
    }
    let version: i32 = transaction
        .query_one("SELECT version FROM torpor_version", &[])
        .await
        .map_err(failed)?
        .get(0);
    if (1..VERSION).contains(&version) {
        check_alone(&transaction, node).await?;
    }
    let Some(pending) = MIGRATIONS.get(version as usize..) else {
        return Err(ErrorKind::StoreTooNew.error(format!(
            "the database's schema has version {version}, from a later Torpor; upgrade this one"
        )));
    };
    for sql in pending {
        let migration = format!("{sql}; UPDATE torpor_version SET version = version + 1");
        transaction
            .batch_execute(&migration)
            .await
            .map_err(failed)?;
    }
    transaction.commit().await.map_err(failed)
}
