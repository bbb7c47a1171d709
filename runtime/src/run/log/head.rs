//! A run's head: its folded state, and the few facts about it that are not entries of the log.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::event::Event;
use super::state::State;
use super::status::{RunOutcome, Status};
use super::wake_names;
use crate::cell::{Turn, View};
use crate::store::keys::Table;
use crate::store::record::{self, Record};
use crate::{Result, Timestamp};

/// How long a run waits before it looks for a deadlock. Mail that would wake it has come by then.
const DEADLOCK_CHECK_DELAY: Duration = Duration::from_secs(5);

/// Stored by position, beside the log.
#[derive(Clone, Serialize, Deserialize)]
pub struct Head {
    pub state: State,
    /// When the lease was granted or last renewed. Heartbeats are not entries.
    pub heartbeat_at: Timestamp,
    /// The first run that was created to replace this one, which is then no longer a dead run.
    pub redriven_as: Option<String>,
    /// When to check whether the run waits in a cycle.
    pub deadlock_check_at: Option<Timestamp>,
    /// While the run waits for all of several conditions: some of the runs among them, as `run:ID`.
    /// Those may have ended since.
    pub needs: Vec<String>,
    pub incidents: u32,
    pub checkpoint: Option<Checkpoint>,
    /// The tool call that began last, while any is under way.
    pub current_tool: Option<String>,
    /// The node at which a flow has failed.
    pub node: Option<String>,
    pub nodes_completed: u64,
    /// Whether an operator has taken the run off the list of dead runs.
    pub dismissed: bool,
}

impl Record for Head {
    const VERSION: u8 = 2;

    /// Version 1 ends before `dismissed`, and a `false` is one byte of zero.
    fn upgrade(_: u8, body: &[u8]) -> Result<Self> {
        record::body(&[body, &[0]].concat())
    }
}

/// An agent's progress as of its last tool call.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Checkpoint {
    // Stored by position: a change of fields is a new record version.
    /// How many tool calls it had made.
    pub tool_calls: u64,
    /// The last of them.
    pub last_tool: String,
    /// The start of its output.
    pub last_output: String,
    /// When it ended.
    pub at: Timestamp,
}

impl Head {
    pub fn new(state: State) -> Self {
        Self {
            heartbeat_at: state.created_at,
            state,
            redriven_as: None,
            deadlock_check_at: None,
            needs: Vec::new(),
            incidents: 0,
            checkpoint: None,
            current_tool: None,
            node: None,
            nodes_completed: 0,
            dismissed: false,
        }
    }

    /// `None` if the run does not exist.
    pub async fn read(view: &View) -> Result<Option<Self>> {
        view.record(Table::RunHead, b"").await
    }

    /// As [`Head::read`], but reuses the head that the last turn left in memory, if there is one.
    /// Call it before this turn writes a head.
    pub async fn take(turn: &mut Turn) -> Result<Option<Box<Self>>> {
        match turn.take_memo() {
            Some(head) => Ok(Some(head)),
            None => Ok(Self::read(turn).await?.map(Box::new)),
        }
    }

    /// Whether the run failed or timed out, other than by a rejection, and has been neither
    /// replaced nor dismissed.
    pub fn is_dead(&self) -> bool {
        matches!(self.state.status, Status::Failed | Status::TimedOut)
            && self.state.run_outcome() != Some(RunOutcome::Rejected)
            && self.redriven_as.is_none()
            && !self.dismissed
    }

    /// Folds in the next entry.
    pub(super) fn apply(&mut self, event: &Event, at: Timestamp) {
        self.state.apply(event, at);
        if self.state.waiting_on.is_empty() {
            self.deadlock_check_at = None;
            self.needs = Vec::new();
        }
        if let Event::Suspended { on, .. } = event {
            let could_deadlock = waits_only_on_runs(on) || !self.needs.is_empty();
            self.deadlock_check_at = could_deadlock.then(|| at + DEADLOCK_CHECK_DELAY);
        }
    }

    /// When the run next needs its timer, apart from the end of its working time.
    pub(super) fn next_due(&self) -> Option<Timestamp> {
        let state = &self.state;
        let mut due = state
            .next_due()
            .into_iter()
            .chain(self.deadlock_check_at)
            .min();
        if due.is_some_and(|at| at <= state.last_at) {
            // The run's own clock has reached that time, even if the wall clock has been set back.
            due = Some(Timestamp::AT_ONCE);
        }
        let is_leased = state.status == Status::Running;
        let renewal = is_leased.then(|| self.heartbeat_at + state.spec.heartbeat());
        due.into_iter().chain(renewal).min()
    }
}

/// Whether a run that waits for `awaited` can be woken only by other runs.
pub fn waits_only_on_runs(awaited: &[String]) -> bool {
    let needs_a_run = |what: &String| wake_names::depends_on_a_run(what);
    !awaited.is_empty() && awaited.iter().all(needs_a_run)
}
