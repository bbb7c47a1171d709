//! What the layers above give each kind of cell to do.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

use super::{CellId, Route, Turn, Work};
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
    /// On an error it must have written nothing; the message stays with its sender, and comes
    /// again.
    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _from: &'a CellId,
        _body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        unexpected(turn.id(), "mail")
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

    /// Drops what it has in memory for the cells of these shards.
    fn give_up(&self, _shards: &BTreeSet<Shard>) {}

    /// Reads again what it keeps in memory of one app, or with `None` of all.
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
