//! Exporting one actor's state, and importing it under any name. Work that is under way stays behind.

use bytes::Bytes;
use serde_json::json;

use super::{Actors, admin};
use crate::cell::{CellId, Work};
use crate::store::archive::{Reader, Writer};
use crate::store::keys::Table;
use crate::store::{Scan, Writes, record};
use crate::{ErrorKind, Limit, Limits, Result};

const HOLDS: &str = "actor";
/// More than a key of the ledger has beside a row's identity: a projection's name, or a kind and a number.
const HOST_KEY_BYTES: usize = 256;
const TABLES: [Table; 8] = [
    Table::Fields,
    Table::Storage,
    Table::Facts,
    Table::FactsByKind,
    Table::LastFacts,
    Table::Projections,
    Table::ProjectionRows,
    Table::Due,
];

fn is_state(table: Table, key: &[u8]) -> bool {
    table != Table::Due || matches!(record::decode(key), Ok(Work::Alarm | Work::Rebuild(_)))
}

/// Anyone can give a file a right checksum, so its rows are held to the limits of those that a guest writes.
fn check_sizes(table: Table, key: &[u8], value: &[u8], limits: &Limits) -> Result<()> {
    match table {
        Table::Fields | Table::Storage => {
            limits.check(Limit::KeySize, key.len(), "a storage key in the file")?;
            limits.check(Limit::ValueSize, value.len(), "a value in the file")
        }
        _ => limits.check(Limit::NameSize, key.len().saturating_sub(HOST_KEY_BYTES), "a name in the file"),
    }
}

impl Actors {
    /// Each key is a table's number and the key in it. It is taken between two turns.
    pub async fn export(&self, actor: &CellId, by: &str) -> Result<Vec<u8>> {
        self.inspect(actor).await?;
        let (turn, limits) = (self.cells.turn(actor).await?, &self.apps.policy().limits);
        let (mut writer, header) = Writer::begin(HOLDS, turn.now());
        let mut bytes = header.to_vec();
        for table in TABLES {
            let mut scan = Scan::bulk();
            while let rows @ [.., (last, _)] = &turn.scan(table, scan.clone()).await?[..] {
                let state = rows.iter().filter(|(key, _)| is_state(table, key));
                let writes: Writes = state
                    .map(|(key, value)| ([&[table as u8], &key[..]].concat().into(), Some(value.clone())))
                    .collect();
                bytes.extend(writer.push(&writes));
                limits.check(Limit::ExportSize, bytes.len(), "the actor")?;
                scan = scan.after(last);
            }
        }
        bytes.extend(writer.end());
        self.commit_audited(turn, by, "actor.export", json!({"bytes": bytes.len()})).await.map(|()| bytes)
    }

    /// In one turn, so that the actor is there whole or not at all.
    pub async fn import(&self, actor: &CellId, archive: &[u8], by: &str) -> Result<()> {
        let class = self.class_of(actor)?;
        self.apps.policy().limits.check(Limit::ExportSize, archive.len(), "the actor")?;
        let (mut reader, mut turn) = (Reader::new(archive, HOLDS)?, self.cells.turn(actor).await?);
        if !admin::register(&mut turn).await? {
            return Err(
                ErrorKind::Conflict.error(format!("{actor} exists already; delete it, or import under another name"))
            );
        }
        let foreign = || ErrorKind::InvalidRequest.error("the file has rows that are no part of an actor's state");
        while let Some(writes) = reader.page()? {
            for (key, value) in writes {
                let table = TABLES
                    .into_iter()
                    .find(|table| *table as u8 == key[0] && is_state(*table, &key[1..]))
                    .ok_or_else(foreign)?;
                let (key, value): (&[u8], Bytes) = (&key[1..], value.ok_or_else(foreign)?);
                check_sizes(table, key, &value, class.limits())?;
                if table == Table::Due {
                    let at = record::decode::<crate::Timestamp>(&value).map_err(|_| foreign())?;
                    turn.set_due(&record::decode(key)?, Some(at.max(turn.now()))).await?;
                } else {
                    turn.put(table, key, value);
                }
            }
        }
        self.commit_audited(turn, by, "actor.import", json!({"bytes": archive.len()})).await
    }
}
