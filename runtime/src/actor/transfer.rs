//! Exporting one actor's state, and importing it under any name.
//!
//! Pending work is not exported: a file can be imported any number of times, and each copy would do
//! that work again.

use bytes::Bytes;
use serde_json::json;

use super::audit::commit_audited;
use super::conversations::{self, CheckMessage};
use super::lookup::class_of;
use super::{Actors, alarm, inbox, index, trigger};
use crate::cell::{CellId, Turn, View, Work};
use crate::store::archive::{Reader, Writer};
use crate::store::keys::Table;
use crate::store::{Scan, Writes, record};
use crate::{ErrorKind, Limit, Limits, Result, Timestamp};

const ARCHIVE_KIND: &str = "actor";
/// An upper bound on the host's own part of a ledger key: a projection's name, or a fact's kind and
/// number.
const HOST_KEY_BYTES: usize = 256;
/// The tables that hold an actor's state. Of `Due`, only the rows that pass [`is_state`] count.
const TABLES: [Table; 13] = [
    Table::Fields,
    Table::Storage,
    Table::SqlPages,
    Table::SqlState,
    Table::Facts,
    Table::FactsByKind,
    Table::LastFacts,
    Table::Projections,
    Table::ProjectionRows,
    Table::Conversations,
    Table::ConversationMessages,
    Table::ConversationFiles,
    Table::Due,
];

/// What an export does if the actor has pending work.
pub enum Pending {
    /// Fail. The strings describe the actor's pending work in other cells, which also makes it
    /// fail.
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
    let alarm = alarm::info(turn, turn.now()).await?;
    if alarm.is_some_and(|alarm| alarm.due_at.is_none()) {
        pending.push("an alarm that was given up".into());
    }
    pending.extend(elsewhere);
    if pending.is_empty() {
        return Ok(());
    }
    Err(ErrorKind::Conflict.error(format!(
        "an export of {} would leave behind: {}. Export it once those are done, or without them \
         by `--state-only` (`state_only` in the API)",
        turn.id(),
        pending.join("; ")
    )))
}

fn is_state(table: Table, key: &[u8]) -> bool {
    table != Table::Due || matches!(record::decode(key), Ok(Work::Alarm | Work::Rebuild(_)))
}

/// Holds an imported row to the limits that a guest's writes have. The checksum proves nothing
/// about the rows, since anyone can compute it.
fn check_sizes(table: Table, key: &[u8], value: &[u8], limits: &Limits) -> Result<()> {
    match table {
        Table::Fields | Table::Storage => {
            limits.check(Limit::KeySize, key.len(), "a storage key in the file")?;
            limits.check(Limit::ValueSize, value.len(), "a value in the file")
        }
        Table::SqlPages | Table::SqlState => super::sql::check_imported(table, key, value),
        Table::ConversationFiles => {
            limits.check(Limit::ValueSize, value.len(), "a file of a conversation")
        }
        _ => limits.check(
            Limit::NameSize,
            key.len().saturating_sub(HOST_KEY_BYTES),
            "a name in the file",
        ),
    }
}

impl Actors {
    /// Writes the actor's state, as it is between two turns, to an archive. Each key in the archive
    /// is a table's number followed by the key in that table.
    pub async fn export(&self, actor: &CellId, pending: Pending, by: &str) -> Result<Vec<u8>> {
        self.inspect(actor).await?;
        let turn = self.cells.turn(actor).await?;
        let limits = &self.apps.host_config().limits;
        if let Pending::Refuse(elsewhere) = pending {
            check_nothing_is_pending(&turn, elsewhere).await?;
        }
        let (mut writer, header) = Writer::begin(ARCHIVE_KIND, turn.now());
        let mut bytes = header.to_vec();
        for table in TABLES {
            let mut scan = Scan::bulk();
            loop {
                let rows = turn.scan(table, scan.clone()).await?;
                let Some((last, _)) = rows.last() else { break };
                for (key, value) in &rows {
                    let Some(value) = self.exported_value(&turn, table, key, value).await? else {
                        continue;
                    };
                    let archive_key = [&[table as u8], &key[..]].concat();
                    bytes.extend(writer.push(&Writes::from([(archive_key.into(), Some(value))])));
                    limits.check(Limit::ExportSize, bytes.len(), "the actor")?;
                }
                scan = scan.after(last);
            }
        }
        bytes.extend(writer.end());
        let details = json!({"bytes": bytes.len()});
        commit_audited(&self.cells, turn, by, "actor.export", details).await?;
        Ok(bytes)
    }

    /// What an archive has for a row. `None` if the row is no part of the actor's state.
    async fn exported_value(
        &self,
        actor: &View,
        table: Table,
        key: &[u8],
        value: &Bytes,
    ) -> Result<Option<Bytes>> {
        match table {
            Table::ConversationMessages | Table::ConversationFiles
                if conversations::is_deleted(actor, key).await? =>
            {
                Ok(None)
            }
            Table::ConversationFiles => {
                let bytes = conversations::export_file(&self.cells, actor.id(), key).await?;
                Ok(Some(bytes))
            }
            _ => Ok(is_state(table, key).then(|| value.clone())),
        }
    }

    /// Creates an actor from an archive. It takes one turn, so the actor is there whole or not at
    /// all.
    pub async fn import(
        &self,
        actor: &CellId,
        archive: &[u8],
        check_message: CheckMessage,
        by: &str,
    ) -> Result<()> {
        let class = class_of(&self.apps, actor)?;
        let host_limits = &self.apps.host_config().limits;
        host_limits.check(Limit::ExportSize, archive.len(), "the actor")?;
        let mut reader = Reader::new(archive, ARCHIVE_KIND)?;
        let mut turn = self.cells.turn(actor).await?;
        if !index::register(&mut turn).await? {
            return Err(ErrorKind::Conflict.error(format!(
                "{actor} exists already; delete it, or import under another name"
            )));
        }
        let not_state = || {
            ErrorKind::InvalidRequest
                .error("the file has rows that are no part of an actor's state")
        };
        let mut files = Vec::new();
        while let Some(writes) = reader.page()? {
            for (key, value) in writes {
                let table = TABLES
                    .into_iter()
                    .find(|table| *table as u8 == key[0] && is_state(*table, &key[1..]))
                    .ok_or_else(not_state)?;
                let key = &key[1..];
                let value = value.ok_or_else(not_state)?;
                check_sizes(table, key, &value, class.limits())?;
                if table == Table::Due {
                    let at = record::decode::<Timestamp>(&value).map_err(|_| not_state())?;
                    turn.set_due(&record::decode(key)?, Some(at)).await?;
                } else if table == Table::ConversationFiles {
                    conversations::import_file(&mut turn, key, &value)?;
                    files.push(value);
                } else {
                    turn.put(table, key, value);
                }
            }
        }
        conversations::check_imported(&turn, class.limits(), check_message).await?;
        super::disk::check_quotas(&self.cells, &turn, class.limits(), false).await?;
        conversations::put_imported_files(&self.cells, actor.app(), files).await?;
        let details = json!({"bytes": archive.len()});
        commit_audited(&self.cells, turn, by, "actor.import", details).await
    }
}
