//! Exporting one actor's state, and importing it under any name.
//!
//! Pending work does not travel: the file can be imported any number of times, and each copy would do it again.

use bytes::Bytes;
use serde_json::json;

use super::{Actors, admin, alarm, inbox, trigger};
use crate::cell::{CellId, Turn, Work};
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

/// What an export does if the actor has more than its state.
pub enum Pending {
    /// With what the actor has in other cells, in words.
    Refuse(Vec<String>),
    LeaveBehind,
}

/// Fails if an export would leave anything behind, and says what.
async fn check_nothing_is_pending(turn: &Turn, elsewhere: Vec<String>) -> Result<()> {
    let inbox = inbox::counters(turn).await?;
    let counts = [
        (turn.delayed().await?, "delayed messages"),
        (inbox.queued, "messages in its inbox"),
        (inbox.dead, "dead letters"),
        (
            trigger::count(turn).await?,
            "unsettled intents and scheduled events",
        ),
    ];
    let mut pending: Vec<String> = counts
        .iter()
        .filter(|(count, _)| *count > 0)
        .map(|(count, what)| format!("{what} ({count})"))
        .collect();
    if turn.has_mail_for(turn.id()).await? {
        pending.push("messages on their way to itself".into());
    }
    if alarm::info(turn, turn.now())
        .await?
        .is_some_and(|alarm| alarm.due_at.is_none())
    {
        pending.push("an alarm that was given up".into());
    }
    pending.extend(elsewhere);
    if pending.is_empty() {
        return Ok(());
    }
    Err(ErrorKind::Conflict.error(format!(
        "an export of {} would leave behind: {}. Export it once those are done, or without them by `--state-only` \
         (`state_only` in the API)",
        turn.id(),
        pending.join("; ")
    )))
}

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
        _ => limits.check(
            Limit::NameSize,
            key.len().saturating_sub(HOST_KEY_BYTES),
            "a name in the file",
        ),
    }
}

impl Actors {
    /// Each key is a table's number and the key in it. It is taken between two turns.
    pub async fn export(&self, actor: &CellId, pending: Pending, by: &str) -> Result<Vec<u8>> {
        self.inspect(actor).await?;
        let turn = self.cells.turn(actor).await?;
        let limits = &self.apps.host_config().limits;
        if let Pending::Refuse(elsewhere) = pending {
            check_nothing_is_pending(&turn, elsewhere).await?;
        }
        let (mut writer, header) = Writer::begin(HOLDS, turn.now());
        let mut bytes = header.to_vec();
        for table in TABLES {
            let mut scan = Scan::bulk();
            while let rows @ [.., (last, _)] = &turn.scan(table, scan.clone()).await?[..] {
                let state = rows.iter().filter(|(key, _)| is_state(table, key));
                let writes: Writes = state
                    .map(|(key, value)| {
                        (
                            [&[table as u8], &key[..]].concat().into(),
                            Some(value.clone()),
                        )
                    })
                    .collect();
                bytes.extend(writer.push(&writes));
                limits.check(Limit::ExportSize, bytes.len(), "the actor")?;
                scan = scan.after(last);
            }
        }
        bytes.extend(writer.end());
        self.commit_audited(turn, by, "actor.export", json!({"bytes": bytes.len()}))
            .await
            .map(|()| bytes)
    }

    /// In one turn, so that the actor is there whole or not at all.
    pub async fn import(&self, actor: &CellId, archive: &[u8], by: &str) -> Result<()> {
        let class = self.class_of(actor)?;
        self.apps
            .host_config()
            .limits
            .check(Limit::ExportSize, archive.len(), "the actor")?;
        let mut reader = Reader::new(archive, HOLDS)?;
        let mut turn = self.cells.turn(actor).await?;
        if !admin::register(&mut turn).await? {
            return Err(ErrorKind::Conflict.error(format!(
                "{actor} exists already; delete it, or import under another name"
            )));
        }
        let foreign = || {
            ErrorKind::InvalidRequest
                .error("the file has rows that are no part of an actor's state")
        };
        while let Some(writes) = reader.page()? {
            for (key, value) in writes {
                let table = TABLES
                    .into_iter()
                    .find(|table| *table as u8 == key[0] && is_state(*table, &key[1..]))
                    .ok_or_else(foreign)?;
                let key: &[u8] = &key[1..];
                let value: Bytes = value.ok_or_else(foreign)?;
                check_sizes(table, key, &value, class.limits())?;
                if table == Table::Due {
                    let at = record::decode::<crate::Timestamp>(&value).map_err(|_| foreign())?;
                    turn.set_due(&record::decode(key)?, Some(at)).await?;
                } else {
                    turn.put(table, key, value);
                }
            }
        }
        self.commit_audited(turn, by, "actor.import", json!({"bytes": archive.len()}))
            .await
    }
}
