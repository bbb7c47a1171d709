//! The trait through which higher layers define what each kind of cell does.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::{CellId, HistoryPolicy, Route, Turn, Work};
use crate::Result;
use crate::store::{Shard, record};

/// What one kind of cell does with its due work and its mail.
pub trait Behaviour: Send + Sync + 'static {
    /// Does `work`, and returns once a turn that moves or clears it is durable.
    ///
    /// The work may have been done meanwhile, so check in a turn. After an error this is called
    /// again.
    fn on_due(self: Arc<Self>, cell: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        unexpected(&cell, format_args!("the due work {work:?}"))
    }

    /// Takes a message into the turn's cell, running no guest code.
    ///
    /// If this fails, it must have written nothing. The message then stays in its sender's outbox,
    /// and is delivered again.
    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _from: &'a CellId,
        _body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        unexpected(turn.id(), "mail")
    }

    /// How the cell's history is kept. `None` if it has none.
    fn history_policy(&self, _cell: &CellId) -> Option<HistoryPolicy> {
        None
    }

    /// Does one turn's worth of what [`Turn::begin_restore`] began.
    fn continue_restore<'a>(self: Arc<Self>, turn: &'a mut Turn) -> BoxFuture<'a, Result<()>> {
        unexpected(turn.id(), "a restore")
    }

    /// The requests that other nodes can make of these cells.
    fn routes(self: Arc<Self>) -> Vec<Route> {
        Vec::new()
    }

    /// Resumes what the last owner of these shards left unfinished. After an error it is called
    /// again.
    fn take_over(self: Arc<Self>, _shards: Vec<Shard>) -> BoxFuture<'static, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }

    /// Drops what is kept in memory for the cells of these shards.
    fn give_up(&self, _shards: &BTreeSet<Shard>) {}

    /// Reloads what is cached in memory about one app, or about all apps if given `None`.
    fn refresh(self: Arc<Self>, _app: Option<String>) -> BoxFuture<'static, Result<()>> {
        Box::pin(std::future::ready(Ok(())))
    }
}

fn unexpected<T: Send + 'static>(
    cell: &CellId,
    what: impl std::fmt::Display,
) -> BoxFuture<'static, Result<T>> {
    Box::pin(std::future::ready(Err(record::damaged(format_args!(
        "a cell of the kind {:?} has {what}",
        cell.kind()
    )))))
}
