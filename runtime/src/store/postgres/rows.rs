//! Reads and commits, each one statement.

use bytes::Bytes;
use sha2::{Digest, Sha256};

use super::pool::Connection;
use crate::Result;
use crate::store::{Epoch, Row, Scan, Shard, Writes};

/// How much of a key is in the column `head`. Part of the stored format.
const HEAD_BYTES: usize = 2000;
/// Sorts after every key, since even those of the last shard begin with two smaller bytes.
const PAST_ALL: &[u8] = &[u8::MAX; 8];

/// Writes the batches whose epochs are current. The locks on the shards' rows last only until the
/// statement has committed itself, which needs nothing more from this process.
const COMMIT: &str = "
    WITH held AS (
        SELECT shard FROM unnest($1::int2[], $2::int8[]) AS batch (shard, epoch)
        JOIN shards USING (shard, epoch)
        FOR KEY SHARE OF shards
    ), writes AS (
        SELECT * FROM unnest($3::int2[], $4::bytea[], $5::bytea[], $6::bytea[], $7::bytea[])
            AS w (shard, head, digest, tail, value)
        WHERE shard = ANY (ARRAY(SELECT shard FROM held))
    ), deleted AS (
        DELETE FROM rows USING writes
        WHERE writes.value IS NULL AND (rows.head, rows.digest) = (writes.head, writes.digest)
    ), put AS (
        INSERT INTO rows SELECT head, digest, tail, value FROM writes WHERE value IS NOT NULL
        ON CONFLICT (head, digest) DO UPDATE SET value = excluded.value
    ) SELECT shard FROM held";

/// The statements for a range and for an index, in one direction.
macro_rules! scans {
    ($order:literal) => {
        [
            concat!(
                "SELECT head || tail, value FROM (
                    SELECT *, sum(octet_length(value)) OVER (
                        ORDER BY head ",
                $order,
                ", tail ",
                $order,
                "
                        ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS earlier
                    FROM (
                        SELECT head, tail, value FROM rows
                        WHERE head >= substr($1::bytea, 1, 2000)
                            AND head <= substr($2::bytea, 1, 2000)
                            AND head || tail >= $1 AND head || tail < $2
                        ORDER BY head ",
                $order,
                ", tail ",
                $order,
                " LIMIT $3
                    ) AS page
                ) AS sized WHERE coalesce(earlier, 0) < $4::int8"
            ),
            concat!(
                "SELECT substr(head || tail, $4::int4) AS key, value
                FROM unnest($1::bytea[], $2::bytea[]) AS part (low, high),
                LATERAL (
                    SELECT head, tail, value FROM rows
                    WHERE head >= substr(low, 1, 2000) AND head <= substr(high, 1, 2000)
                        AND head || tail >= low AND head || tail < high
                    ORDER BY head ",
                $order,
                ", tail ",
                $order,
                " LIMIT $3
                ) AS page ORDER BY key ",
                $order,
                " LIMIT $3"
            ),
        ]
    };
}
const SCANS: [[&str; 2]; 2] = [scans!("ASC"), scans!("DESC")];

/// Splits a key into its columns: the head, the digest of the tail, and the tail.
fn split(key: &[u8]) -> (&[u8], Vec<u8>, &[u8]) {
    let (head, tail) = key.split_at(key.len().min(HEAD_BYTES));
    let digest = if tail.is_empty() {
        Vec::new()
    } else {
        Sha256::digest(tail).to_vec()
    };
    (head, digest, tail)
}

fn bounds(scan: &Scan) -> (&[u8], &[u8]) {
    (&scan.start, scan.end.as_deref().unwrap_or(PAST_ALL))
}

fn sql_limit(limit: usize) -> i64 {
    i64::try_from(limit).unwrap_or(i64::MAX)
}

fn column(row: &tokio_postgres::Row, at: usize) -> Bytes {
    Bytes::copy_from_slice(row.get(at))
}

fn rows(found: Vec<tokio_postgres::Row>) -> Vec<Row> {
    found
        .iter()
        .map(|row| (column(row, 0), column(row, 1)))
        .collect()
}

impl Connection {
    pub async fn get(&self, key: &[u8]) -> Result<Option<Bytes>> {
        let (head, digest, _) = split(key);
        let found = self
            .query(
                "SELECT value FROM rows WHERE head = $1 AND digest = $2",
                &[&head, &digest],
            )
            .await?;
        Ok(found.first().map(|row| column(row, 0)))
    }

    pub async fn scan(&self, scan: &Scan) -> Result<Vec<Row>> {
        let (low, high) = bounds(scan);
        let [sql, _] = SCANS[usize::from(scan.reverse)];
        let limit = sql_limit(scan.limit);
        let max_bytes = sql_limit(scan.max_bytes);
        let mut found = rows(self.query(sql, &[&low, &high, &limit, &max_bytes]).await?);
        found.sort_by(|a, b| {
            if scan.reverse {
                b.0.cmp(&a.0)
            } else {
                a.0.cmp(&b.0)
            }
        });
        Ok(found)
    }

    /// Runs the scan under each of the prefixes, as one list. The prefixes have the same length,
    /// and are taken off the keys.
    pub async fn scan_under(&self, prefixes: &[Bytes], scan: &Scan) -> Result<Vec<Row>> {
        let parts: Vec<_> = prefixes
            .iter()
            .map(|prefix| scan.clone().under(prefix))
            .collect();
        let (lows, highs): (Vec<_>, Vec<_>) = parts.iter().map(bounds).unzip();
        // SQL counts a string's bytes from 1.
        let from = prefixes.first().map_or(0, Bytes::len) as i32 + 1;
        let [_, sql] = SCANS[usize::from(scan.reverse)];
        self.query(sql, &[&lows, &highs, &sql_limit(scan.limit), &from])
            .await
            .map(rows)
    }

    /// Returns the shards that were written.
    pub async fn commit(&self, batches: &[(Shard, Epoch, Writes)]) -> Result<Vec<Shard>> {
        let (shards, epochs): (Vec<_>, Vec<_>) = batches
            .iter()
            .map(|(shard, epoch, _)| (shard.0 as i16, *epoch as i64))
            .unzip();
        let writes = batches.iter().flat_map(|(shard, _, writes)| {
            writes.iter().map(|(key, value)| {
                let (head, digest, tail) = split(key);
                (shard.0 as i16, head, digest, tail, value.as_deref())
            })
        });
        let (row_shards, heads, digests, tails, values): (Vec<_>, Vec<_>, Vec<_>, Vec<_>, Vec<_>) =
            writes.collect();
        let held = self
            .query(
                COMMIT,
                &[
                    &shards,
                    &epochs,
                    &row_shards,
                    &heads,
                    &digests,
                    &tails,
                    &values,
                ],
            )
            .await?;
        Ok(held
            .iter()
            .map(|row| Shard(row.get::<_, i16>(0) as u16))
            .collect())
    }

    pub async fn mark(&self, key: &[u8], value: &[u8], replace: bool) -> Result<Bytes> {
        let sql = "INSERT INTO rows VALUES ($1, '', '', $2) ON CONFLICT (head, digest)
            DO UPDATE SET value = CASE WHEN $3 THEN excluded.value ELSE rows.value END
            RETURNING value";
        let found = self.query(sql, &[&key, &value, &replace]).await?;
        Ok(found.first().map(|row| column(row, 0)).unwrap_or_default())
    }
}
