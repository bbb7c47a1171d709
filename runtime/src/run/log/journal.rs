//! A turn of a run's cell. Every change is an entry of the log; tables, indexes, the timer and the
//! queue follow from it here.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use super::event::{Event, Spec, Status, Stored, Waker};
use super::payload;
use super::payload::Payload;
use super::state::State;
use crate::base::clock::whole_ms;
use crate::blobs::references;
use crate::cell::{CellId, Durable, Turn, View, Work};
use crate::run::exec::scheduler::QueueEntry;
use crate::run::query::list;
use crate::run::report::RunOutcome;
use crate::run::report::tool_calls::Checkpoint;
use crate::run::{Runs, deadlock, no_such_run};
use crate::store::Scan;
use crate::store::keys::{self, Index, Table};
use crate::store::record::{self, Record};
use crate::{ErrorKind, Result, Timestamp};

/// How long a lease lasts, and how often a worker that is alive renews it.
pub const LEASE: Duration = Duration::from_secs(30);
pub const HEARTBEAT: Duration = Duration::from_secs(10);

/// What is stored beside the log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Head {
    pub state: State,
    /// When the lease was granted or last renewed. Heartbeats are not entries.
    pub heartbeat_at: Timestamp,
    /// The first run that was made in its place. It is then no longer a dead run.
    pub redriven_as: Option<String>,
    /// When to look whether it waits in a cycle.
    pub look_at: Option<Timestamp>,
    /// While it waits for all of several: some of the runs among them, as `run:ID`. They may have ended since.
    pub needs: Vec<String>,
    pub incidents: u32,
    pub checkpoint: Option<Checkpoint>,
    /// The tool call that began last, while any is under way.
    pub current_tool: Option<String>,
    /// The node at which a flow has failed.
    pub node: Option<String>,
    pub nodes_completed: u64,
    /// Whether an operator has taken it off the list of dead runs.
    pub dismissed: bool,
}

impl Record for Head {
    const VERSION: u8 = 2;

    /// Version 1 ends before `dismissed`, and a `false` is one byte of zero.
    fn upgrade(_: u8, body: &[u8]) -> Result<Self> {
        record::body(&[body, &[0]].concat())
    }
}

/// A run that this one started or waits for.
#[derive(Default, Serialize, Deserialize)]
pub struct Child {
    /// Whether a cancellation goes on to it.
    pub owned: bool,
    /// The number and time of the entry that tells of its end.
    pub ended: Option<(u64, Timestamp)>,
}

impl Record for Child {}

/// An entry of the index from which the queue is filled again after a restart.
#[derive(Serialize, Deserialize)]
pub struct Unfinished {
    pub class: String,
    pub priority: u8,
}

impl Record for Unfinished {}

/// What a turn compares its result with, to write only what has changed.
#[derive(Clone, Copy, Default, PartialEq)]
struct Before {
    listing: Option<list::Listing>,
    due: Option<Timestamp>,
    /// Its `max_duration`, while that can stop it.
    time_limit_ms: Option<u64>,
    ready: bool,
    unfinished: bool,
    redriven: bool,
    next_seq: u64,
}

impl Head {
    pub async fn read(view: &View) -> Result<Option<Self>> {
        view.record(Table::RunHead, b"").await
    }

    /// As [`Head::read`], unless the last turn has left it. Call it before this turn writes one.
    pub async fn take(turn: &mut Turn) -> Result<Option<Box<Self>>> {
        match turn.take_memo() {
            None => Ok(Self::read(turn).await?.map(Box::new)),
            left => Ok(left),
        }
    }

    /// Whether it failed or timed out, other than by a rejection, and nobody has seen to it.
    pub fn is_dead(&self) -> bool {
        matches!(self.state.status, Status::Failed | Status::TimedOut)
            && self.state.ending() != Some(RunOutcome::Rejected)
            && self.redriven_as.is_none()
            && !self.dismissed
    }

    fn summary(&self) -> Before {
        let running = self.state.status == Status::Running;
        let renewal = running.then(|| self.heartbeat_at + self.state.spec.heartbeat());
        let timer = self.state.next_due().into_iter().chain(self.look_at).min();
        // The run's own clock has reached that time, even if the wall clock has been set back.
        let timer = timer.map(|at| {
            if at <= self.state.last_at {
                Timestamp::AT_ONCE
            } else {
                at
            }
        });
        Before {
            listing: Some(list::Listing::of(self)),
            due: timer.into_iter().chain(renewal).min(),
            time_limit_ms: self
                .state
                .is_using_time()
                .then_some(self.state.spec.max_duration_ms),
            ready: self.state.is_ready(),
            unfinished: running || self.state.is_ready(),
            redriven: self.redriven_as.is_some(),
            next_seq: self.state.last_seq + 1,
        }
    }
}

/// `T` is a turn of its own, or one that the outbox lends.
pub struct Journal<T = Turn> {
    pub runs: Arc<Runs>,
    pub turn: T,
    pub head: Box<Head>,
    before: Before,
}

pub trait AsTurn: std::borrow::BorrowMut<Turn> + Send + Sync {}

impl<T: std::borrow::BorrowMut<Turn> + Send + Sync> AsTurn for T {}

impl Runs {
    /// The next turn of a run that exists.
    pub(crate) async fn journal(self: &Arc<Self>, run: &CellId) -> Result<Journal> {
        let mut turn = self.cells.turn(run).await?;
        let head = Head::take(&mut turn)
            .await?
            .ok_or_else(|| no_such_run(run))?;
        Ok(Journal::resume(self, turn, head))
    }
}

impl<T: AsTurn> Journal<T> {
    /// Goes on from the head that the turn has stored.
    pub fn resume(runs: &Arc<Runs>, turn: T, head: Box<Head>) -> Self {
        Self {
            runs: runs.clone(),
            before: head.summary(),
            turn,
            head,
        }
    }

    /// Writes entry 0.
    pub fn create(
        runs: &Arc<Runs>,
        mut turn: T,
        spec: Spec,
        input: Payload,
        at: Timestamp,
    ) -> Result<Self> {
        if let Payload::Artifact(artifact) = &input {
            references::add(turn.borrow_mut(), &artifact.digest, None);
        }
        let started = Event::Started {
            run: spec.clone(),
            input,
        };
        let entry = Stored::new(at, &started)?;
        turn.borrow_mut()
            .put_record(Table::RunLog, &keys::numbered(b"", 0), &entry);
        let (redriven_as, look_at, incidents, checkpoint, current_tool, node, nodes_completed) =
            Default::default();
        let state = State::new(spec, at);
        let head = Head {
            state,
            heartbeat_at: at,
            redriven_as,
            look_at,
            needs: Vec::new(),
            incidents,
            checkpoint,
            current_tool,
            node,
            nodes_completed,
            dismissed: false,
        };
        Ok(Self::unsaved(runs, turn, head.into()))
    }

    /// Goes on with a run of which nothing but entries has been written yet.
    pub fn unsaved(runs: &Arc<Runs>, turn: T, head: Box<Head>) -> Self {
        Self {
            runs: runs.clone(),
            turn,
            head,
            before: Before::default(),
        }
    }

    pub fn state(&self) -> &State {
        &self.head.state
    }

    pub fn view(&self) -> &Turn {
        self.turn.borrow()
    }

    pub fn turn(&mut self) -> &mut Turn {
        self.turn.borrow_mut()
    }

    /// Never before the last entry, even if the clock was set back.
    pub fn now(&self) -> Timestamp {
        self.view().now().max(self.state().last_at)
    }

    /// How long the run has worked until now, by the monotonic clock.
    pub fn working_ms(&self) -> u64 {
        match self.view().stopwatch() {
            Some(worked) if self.state().status == Status::Running => whole_ms(worked),
            _ => self.state().working_ms,
        }
    }

    /// What is left of its `max_duration`, while that can stop it.
    pub fn working_time_left(&self) -> Option<Duration> {
        let left_ms = self
            .state()
            .spec
            .max_duration_ms
            .saturating_sub(self.working_ms());
        self.state()
            .is_using_time()
            .then(|| Duration::from_millis(left_ms))
    }

    /// Makes the run's timer due when the run next needs it, going by what the wall clock shows now.
    pub async fn set_timer(&mut self) -> Result<()> {
        let due = self.head.summary().due;
        self.set_timer_for(due).await
    }

    async fn set_timer_for(&mut self, due: Option<Timestamp>) -> Result<()> {
        let out_of_time_at = self
            .working_time_left()
            .map(|left| self.view().now() + left);
        let at = due.into_iter().chain(out_of_time_at).min();
        self.turn().set_due(&Work::Timer, at).await
    }

    pub fn check_active(&self) -> Result<()> {
        let State {
            spec,
            outcome: Some(outcome),
            ..
        } = self.state()
        else {
            return Ok(());
        };
        let sequel = outcome
            .continued_as
            .as_ref()
            .map(|next| format!("; it goes on as run {next}"));
        let id = &spec.id;
        let status = outcome.status.name();
        Err(ErrorKind::Conflict.error(format!(
            "run {id} has ended as {status}{}",
            sequel.unwrap_or_default()
        )))
    }

    /// Checks that the next entry would be number `seq`.
    pub fn expect(&self, seq: u64) -> Result<()> {
        match self.state().last_seq + 1 {
            next if next == seq => Ok(()),
            next => Err(ErrorKind::ConcurrentAppend.error(format!(
                "the run's next entry is number {next}, not {seq}; read what was appended, and try again"
            ))),
        }
    }

    pub async fn append(&mut self, event: Event) -> Result<()> {
        self.check_active()?;
        if let Event::EffectCompleted { effect, marks, .. } = &event
            && marks.new_message_budgets(effect).is_some()
        {
            self.charge_time_of_last_messages().boxed().await?;
        }
        let was_working = self.state().status == Status::Running;
        self.append_at(&event, self.now()).await?;
        if was_working && self.state().status != Status::Running {
            self.charge_time(self.state().working_ms).boxed().await?;
        }
        Ok(())
    }

    pub async fn append_at(&mut self, event: &Event, at: Timestamp) -> Result<()> {
        // A lost lease's worker was last known to be at work at the entry before.
        if !matches!(event, Event::LeaseLost {}) {
            self.head.state.working_ms = self.working_ms();
        }
        self.head.state.apply(event, at);
        let seq = self.head.state.last_seq;
        let turn = self.turn.borrow_mut();
        turn.put_record(
            Table::RunLog,
            &keys::numbered(b"", seq),
            &Stored::new(at, event)?,
        );
        payload::refer(&self.runs.cells, turn, event)
            .boxed()
            .await?;
        if self.head.state.waiting_on.is_empty() {
            self.head.look_at = None;
            self.head.needs = Vec::new();
        }
        match event {
            Event::Suspended { on, .. } => {
                let could_be_stuck = deadlock::is_up_to_runs(on) || !self.head.needs.is_empty();
                self.head.look_at = could_be_stuck.then(|| at + deadlock::PATIENCE);
            }
            Event::Forked {
                branch: Some(branch),
                ..
            } => {
                let first_own = self
                    .head
                    .state
                    .progress
                    .lineage
                    .last()
                    .map_or(0, |(first, _)| *first);
                let key = keys::numbered(b"", first_own);
                for (later, _) in turn.scan(Table::Seeds, Scan::all().after(&key)).await? {
                    turn.delete(Table::Seeds, &later);
                }
                turn.put(Table::Seeds, &key, branch.seed.clone().into());
            }
            Event::Leased { .. } => {
                self.head.heartbeat_at = turn.now();
                turn.start_stopwatch(Duration::from_millis(self.head.state.working_ms));
            }
            Event::Signal { name, .. } => {
                turn.put_record(Table::Signals, &signal_key(name, seq), &at)
            }
            Event::ChildEnded { run, .. } => {
                let child: Child = turn
                    .record(Table::Children, run.as_bytes())
                    .await?
                    .unwrap_or_default();
                turn.put_record(
                    Table::Children,
                    run.as_bytes(),
                    &Child {
                        ended: Some((seq, at)),
                        ..child
                    },
                );
            }
            Event::EffectCompleted { marks, .. } => {
                marks
                    .signals
                    .iter()
                    .for_each(|(name, seq)| turn.delete(Table::Signals, &signal_key(name, *seq)));
                if let Some(child) = &marks.child {
                    turn.put_record(
                        Table::Children,
                        child.as_bytes(),
                        &Child {
                            owned: true,
                            ended: None,
                        },
                    );
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Makes the run ready if it is waiting on that. Further wake-ups find it ready, and add nothing.
    pub async fn wake_for(&mut self, what: &str, by: Waker) -> Result<()> {
        if self
            .state()
            .waiting_on
            .iter()
            .any(|awaited| awaited == what || awaited == "*")
        {
            self.append(Event::Woken { by }).await?;
        }
        Ok(())
    }

    /// Writes what follows from the entries. Returns the run's place in the queue, if it has just joined it.
    ///
    /// The queue is told before the turn commits. That is harmless, since a worker checks under the lock.
    pub async fn save(&mut self) -> Result<Option<crate::run::QueuePlace>> {
        let before = self.before;
        let after = self.head.summary();
        if before.due != after.due || before.time_limit_ms != after.time_limit_ms {
            self.set_timer_for(after.due).await?;
        }
        let runs = &self.runs;
        let head = &self.head;
        let turn = self.turn.borrow_mut();
        let id = turn.id().clone();
        let spec = &head.state.spec;
        self.before = after;
        if before == after {
            return Ok(None);
        }
        turn.put(Table::RunHead, b"", record::encode(&**head));
        list::update(turn, &head.state, before.listing, after.listing);
        if before.unfinished != after.unfinished {
            let entry = after.unfinished.then(|| Unfinished {
                class: spec.class.clone(),
                priority: spec.priority,
            });
            turn.set_index(
                Index::Unfinished,
                &keys::timed(head.state.created_at, id.as_bytes()),
                entry.as_ref(),
            );
        }
        if before.ready && !after.ready {
            runs.scheduler.withdraw(&id);
        }
        Ok((after.ready && !before.ready).then(|| runs.enqueue(QueueEntry::of(&id, spec))))
    }
}

impl Journal {
    pub async fn submit(mut self) -> Result<Durable> {
        self.save().await?;
        self.turn.submit_leaving(self.head).await
    }

    pub async fn commit(self) -> Result<()> {
        self.submit().await?.wait().await
    }
}

pub fn signal_key(name: &str, seq: u64) -> Vec<u8> {
    keys::numbered(&keys::names(&[name]), seq)
}
