//! Making a run from the log of another.
//!
//! The log is copied a page to a turn, and the run exists only once the last of those has written its head. Until
//! then a row names the copy, and due work removes it if it stops making progress.

use std::sync::Arc;
use std::time::Duration;

use super::{Rerun, succession};
use crate::base::text;
use crate::cell::{CellId, Turn, View, Work};
use crate::run::approval::reapproval::{self, Approvals, Repetition};
use crate::run::log::event::{Branch, Event, Spec, Status};
use crate::run::log::journal::{Child, Head, Journal};
use crate::run::log::state::State;
use crate::run::log::{Cursor, payload};
use crate::run::mail::{Mail, Watcher};
use crate::run::requests::Made;
use crate::run::start::admission::AdmissionRequest;
use crate::run::{Runs, cell, no_such_run};
use crate::store::keys::Table;
use crate::store::{Scan, record};
use crate::{ErrorKind, Result};

/// A copy that has added no page for this long was cut off.
pub(crate) const ABANDONED_AFTER: Duration = Duration::from_secs(60);

impl Runs {
    /// Makes `run` from the log of the run that is in the state `from`.
    pub(crate) async fn inherit(
        self: &Arc<Self>,
        run: &CellId,
        from: &State,
        how: &Rerun,
        spec: Spec,
    ) -> Result<Made> {
        let source = self.cells.view(&cell(run.app(), &from.spec.id)?).await?;
        let last_seq = if let Rerun::Fork(seq) = how {
            *seq
        } else {
            from.last_seq
        };
        let mut repetition = self.repetition(&source, how, &spec).await?;
        let copy_id = text::random_id();
        let mut approvals = Approvals::default();
        let mut cursor = Cursor::default();
        let mut head = None;
        let mut journal = loop {
            let mut turn = self.cells.turn(run).await?;
            if let Some(made) = Head::read(&turn).await? {
                return turn.commit().await.and(Made::earlier(made, &spec));
            }
            let stored_copy = turn.get(Table::PartialCopy, b"").await?;
            if head.is_some() && stored_copy.as_deref() != Some(copy_id.as_bytes()) {
                let message = "the copying of the run's log stalled, or a repeat of the request took over; try again";
                return Err(ErrorKind::Unavailable.error(message));
            }
            cursor.read_page(&source).await?;
            if cursor.needs_page() {
                // Retention has removed it meanwhile.
                return discard(turn).await.and(Err(no_such_run(source.id())));
            }
            let mut journal = match head.take() {
                Some(head) => Journal::unsaved(self, turn, head),
                None => {
                    self.check_room(run.app(), &spec)?;
                    if stored_copy.is_some() {
                        erase_copy(&mut turn).await?;
                    }
                    let first = cursor.take()?;
                    let Event::Started { run, input } = first.event()? else {
                        return Err(record::damaged("no start"));
                    };
                    Journal::create(self, turn, run, input, first.at)?
                }
            };
            while cursor.seq <= last_seq && !cursor.needs_page() {
                let entry = cursor.take()?;
                let event = entry.event()?;
                journal.append_at(&event, entry.at).await?;
                approvals.follow(journal.state().last_seq, &event);
            }
            if cursor.seq > last_seq {
                break journal;
            }
            let mut turn = journal.turn;
            head = Some(journal.head);
            turn.put(Table::PartialCopy, b"", copy_id.clone().into());
            turn.set_due(&Work::Sweep, Some(turn.now() + ABANDONED_AFTER))
                .await?;
            turn.commit().await?;
        };

        let ruling = match self
            .apply(run.app(), AdmissionRequest::of(&spec, true))
            .await
        {
            Ok(ruling) => ruling,
            Err(denial) => return discard(journal.turn).await.and(Err(denial)),
        };
        journal.turn.delete(Table::PartialCopy, b"");
        journal.turn.set_due(&Work::Sweep, None).await?;
        let has_nothing_left = matches!(how, Rerun::Fork(_))
            && from.outcome.as_ref().is_some_and(|end| end.status == Status::Completed && end.continued_as.is_none())
            && journal.state().progress.effects == from.progress.effects
            // An attempt that was taken back can have had as many effects, and other things left to do.
            && journal.state().progress.void == from.progress.void
            && spec.version == from.spec.version;
        repetition.everything &= !has_nothing_left;

        let branch = Branch {
            seed: spec.seed.clone(),
            spent_approvals: approvals.spent(&repetition),
        };
        let spec = Spec {
            seed: from.spec.seed.clone(),
            ..spec
        };
        let forked = Event::Forked {
            run: spec,
            retry: !matches!(how, Rerun::Fork(_)),
            branch: Some(branch),
        };
        journal.append_at(&forked, journal.now()).await?;
        journal.adopt_children(from.outcome.is_some()).await?;
        journal.apply_decision(ruling).await?;
        journal
            .ask_again(approvals.to_ask_again(&repetition))
            .await?;
        journal.announce().await
    }

    /// What the run of `spec` could do that the run in `source`, or another that was made from it, does too.
    async fn repetition(&self, source: &View, how: &Rerun, spec: &Spec) -> Result<Repetition> {
        let head = Head::read(source)
            .await?
            .ok_or_else(|| no_such_run(source.id()))?;
        let everything = match how {
            Rerun::Fork(_) => true,
            _ if head.state.status == Status::Completed => false,
            _ => succession::successor(source).await?.as_ref() != Some(&spec.id),
        };
        let mut repetition = Repetition {
            everything,
            ..Repetition::default()
        };
        let deployment = self.apps.version(source.id().app(), spec.version).await?;
        let Some(graph) = deployment.flow(deployment.class(&spec.class)?, &spec.handler) else {
            return Ok(repetition);
        };
        repetition.gates_before_children = reapproval::gates_before_children(graph);
        if let Rerun::ReplayFrom(node) = how {
            repetition.reset_nodes = graph.with_dependents(node);
            // The node that failed keeps its key, and none that depends on it has begun.
            if head.node.as_ref() != Some(node) {
                repetition.gates = reapproval::gates_before(graph, &repetition.reset_nodes);
            }
        }
        Ok(repetition)
    }

    /// Removes a copy that was cut off. Says whether the run exists, in which case there is none.
    pub(crate) async fn discard_abandoned_copy(&self, run: &CellId) -> Result<bool> {
        let turn = self.cells.turn(run).await?;
        if turn.get(Table::RunHead, b"").await?.is_some() {
            return Ok(true);
        }
        if turn
            .due(&Work::Sweep)
            .await?
            .is_some_and(|due| due <= turn.now())
        {
            discard(turn).await?;
        }
        Ok(false)
    }
}

/// Removes what earlier turns copied for a run that is not to be.
async fn discard(mut turn: Turn) -> Result<()> {
    turn.roll_back();
    erase_copy(&mut turn).await?;
    turn.commit().await
}

async fn erase_copy(turn: &mut Turn) -> Result<()> {
    payload::forget_references(turn).await?;
    turn.erase().await
}

impl Journal {
    /// Asks to hear of the inherited children. They stay the other run's to cancel while that is active.
    async fn adopt_children(&mut self, source_has_ended: bool) -> Result<()> {
        let own_id = self.state().spec.id.clone();
        for (key, value) in self.turn.scan(Table::Children, Scan::all()).await? {
            let child: Child = record::decode(&value)?;
            let id: String = String::from_utf8_lossy(&key).into();
            if child.ended.is_none() {
                Mail::Watch(Watcher {
                    run: own_id.clone(),
                    known_as: id.clone(),
                })
                .post(&mut self.turn, &id)
                .await?;
            }
            self.turn.put_record(
                Table::Children,
                &key,
                &Child {
                    owned: child.owned && source_has_ended,
                    ..child
                },
            );
        }
        Ok(())
    }
}
