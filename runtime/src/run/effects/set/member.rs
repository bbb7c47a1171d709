//! What the owner of a set defines: its members, and the entries that the log holds of them.

use futures_util::future::BoxFuture;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::run::effects::waits::Condition;
use crate::run::effects::{OpenEffect, RunContext, RunLink};
use crate::run::log::Decision;
use crate::{Error, Result};

/// One piece of work in an `EffectSet`.
pub trait Member: Send + Sync {
    /// The kind of the set's effects.
    const KIND: &'static str;
    /// What those effects record.
    type Entry: SetEntry;
    /// What its task returns.
    type Output: Send + Sync + 'static;

    /// Identifies the work, and is the same in every replay.
    fn key(&self) -> &str;

    /// The pool of which it holds a slot from its start to its end.
    fn pool(&self) -> Option<&str>;

    /// Whether its task may run again after a crash has cut it off.
    fn is_repeatable(&self) -> bool;

    /// The work, which is first polled once the member's start is durable. For a member without a
    /// task, the set's owner calls `EffectSet::wait_for` or `EffectSet::fail` after its start.
    fn task(&self, launch: Launch) -> Option<BoxFuture<'static, Result<Self::Output>>>;

    /// Returns the entry that records what has happened to this member, whose index is `index`.
    /// What it writes through `effect` is committed with that entry. A replay does not call this.
    fn entry_for(
        &self,
        context: &RunContext,
        effect: &mut OpenEffect,
        index: usize,
        occurrence: Occurrence<Self::Output>,
    ) -> impl Future<Output = Result<Self::Entry>> + Send;
}

/// Where a member's task begins.
pub struct Launch {
    pub link: RunLink,
    /// The number of the run's latest effect.
    pub effect: u64,
    /// How many other members are open.
    pub peers: u64,
}

/// What has happened to a member.
pub enum Occurrence<T> {
    /// It has its slot and there is room for its task, so it starts.
    Starting,
    /// Its task has returned.
    Returned(Result<T>),
    /// One of the conditions given to `EffectSet::wait_for` holds, with this value.
    Met(Condition, Value),
    /// The error was given to `EffectSet::fail`.
    Failed(Error),
    /// It started on an instance that is gone, and is not repeatable. Its outcome is unknown.
    CutOff,
}

/// The result of one of a set's effects, as the log holds it.
pub trait SetEntry: Serialize + DeserializeOwned + Send {
    /// The entry for the decision on the question that was asked under `name`.
    fn decided(name: &str, decision: Decision) -> Self;

    fn change(&self) -> SetChange<'_>;

    /// The digests of the artifacts that the run must keep for this entry.
    fn files(&self) -> &[String] {
        &[]
    }
}

/// What an entry changes in its set. Members are given by index, and questions by name.
pub enum SetChange<'a> {
    Started(usize),
    /// The member's task has returned, but the member stays open. The set's owner then calls
    /// `EffectSet::wait_for`.
    Continues(usize),
    Ended(usize),
    Decided(&'a str),
}
