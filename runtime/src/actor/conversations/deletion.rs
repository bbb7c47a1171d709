//! Deleting a conversation at a bounded cost, however long it is.
//!
//! It is gone once its head is. A row keeps its id until the due work `Sweep` has removed its
//! messages, and let go of its files.

use std::sync::Arc;

use super::{ID_BYTES, files, head};
use crate::Result;
use crate::cell::{CellId, Cells, Turn, View, Work};
use crate::store::Scan;
use crate::store::keys::Table;

const ROWS_PER_TURN: usize = 1000;

/// Returns how many messages the conversation had, or `None` if there is none with that name.
pub async fn delete(turn: &mut Turn, name: &str) -> Result<Option<u64>> {
    let Some(head) = head(turn, name).await? else {
        return Ok(None);
    };
    turn.delete(Table::Conversations, name.as_bytes());
    turn.put_record(Table::DeletedConversations, head.id.as_bytes(), &());
    turn.due_at_once(&Work::Sweep).await?;
    Ok(Some(head.messages))
}

/// Whether the message or the file with this key only waits to be removed.
pub async fn is_deleted(actor: &View, key: &[u8]) -> Result<bool> {
    let id = key.get(..ID_BYTES).unwrap_or_default();
    actor.contains(Table::DeletedConversations, id).await
}

/// Removes some messages of a deleted conversation. The work stays due until none is left.
pub async fn sweep(cells: &Arc<Cells>, actor: &CellId) -> Result<()> {
    let mut turn = cells.turn(actor).await?;
    let Some((id, _)) = turn.first(Table::DeletedConversations, Scan::all()).await? else {
        turn.set_due(&Work::Sweep, None).await?;
        return turn.commit().await;
    };
    let page = Scan::prefix(&id)
        .limit(ROWS_PER_TURN)
        .max_bytes(16 << 20)
        .keys_only();
    let rows = turn.scan(Table::ConversationMessages, page).await?;
    let had_files = files::remove_page(&mut turn, Scan::prefix(&id)).await?;
    if rows.is_empty() && !had_files {
        turn.delete(Table::DeletedConversations, &id);
    }
    for (key, _) in rows {
        turn.delete(Table::ConversationMessages, &key);
    }
    turn.commit().await
}

/// Removes all of the actor's conversations.
pub async fn erase(turn: &mut Turn) -> Result<()> {
    while files::remove_page(turn, Scan::all()).await? {
        tokio::task::yield_now().await;
    }
    turn.clear(Table::Conversations).await?;
    turn.clear(Table::ConversationMessages).await?;
    turn.clear(Table::DeletedConversations).await?;
    turn.clear(Table::ChatQueue).await?;
    turn.set_due(&Work::Sweep, None).await
}
