//! What is fixed about a run when it starts, and the limits that follow from that.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::options::StartOptions;
use crate::cell::{CellId, Kind};
use crate::metering::{Allowance, Budgets, Unit};
use crate::store::record;
use crate::telemetry::{Provenance, Trace, Tracer};

/// How often a working run renews its lease.
const HEARTBEAT: Duration = Duration::from_secs(10);
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(100);

/// The run from which another was made.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Origin {
    // Stored by position: a change of fields is a new record version.
    /// Its id.
    pub run: String,
    /// `fork`, `restart`, `redrive`, `replay` or `continue`.
    pub by: String,
}

/// How a run was made from another. [`Origin::by`] holds its name.
#[derive(Clone, Copy)]
pub(crate) enum OriginKind {
    Fork,
    Restart,
    Redrive,
    Replay,
    Continue,
}

impl OriginKind {
    /// These names are stored, and users see them.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fork => "fork",
            Self::Restart => "restart",
            Self::Redrive => "redrive",
            Self::Replay => "replay",
            Self::Continue => "continue",
        }
    }
}

impl Origin {
    pub(crate) fn new(run: String, kind: OriginKind) -> Self {
        Self {
            run,
            by: kind.name().into(),
        }
    }

    pub(crate) fn is_fork(&self) -> bool {
        self.by == OriginKind::Fork.name()
    }

    pub(crate) fn is_restart(&self) -> bool {
        self.by == OriginKind::Restart.name()
    }

    pub(crate) fn is_continuation(&self) -> bool {
        self.by == OriginKind::Continue.name()
    }
}

/// What is fixed about a run when it starts. Stored by position in the run's head.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spec {
    pub id: String,
    /// The stored name of its actor's class.
    pub class: String,
    /// Its actor's name.
    pub name: String,
    pub handler: String,
    pub version: u64,
    pub priority: u8,
    /// The seed of the guest's random numbers.
    pub seed: String,
    pub parent: Option<String>,
    pub root: String,
    pub origin: Option<Origin>,
    /// Whether this is the one run that drains its actor's inbox.
    pub inbox: bool,
    pub max_duration_ms: u64,
    pub stop_grace_ms: u64,
    pub max_spawns: u64,
    pub budget: Budget,
    /// How many agents the run is nested in, as a tool.
    pub depth: u64,
    /// What the start asked for. Runs that are made from this one ask for the same.
    #[serde(with = "record::growing")]
    pub options: StartOptions,
    /// Identifies the request that started the run, if that request had an idempotency key.
    pub fingerprint: Option<String>,
    pub provenance: Provenance,
    /// For a replayed flow, the node to whose checkpoint it goes back.
    pub replay_from: Option<String>,
}

impl Spec {
    pub fn actor(&self, app: &str) -> CellId {
        CellId::new(Kind::Actor, app, &self.class, &self.name)
    }

    /// The run's actor, as `class/name`.
    pub fn actor_path(&self) -> String {
        format!("{}/{}", self.class, self.name)
    }

    /// The span that the run's effects and children belong to.
    pub fn trace(&self, tracer: &Tracer) -> Option<Trace> {
        tracer.begin(self.provenance.trace.as_ref(), || self.id.clone())
    }

    /// Adds the attributes that all of the run's spans have to the object `attributes`.
    pub fn attributes(&self, app: &str, mut attributes: Value) -> Value {
        for (key, value) in [
            ("app", app),
            ("run", &self.id),
            ("class", &self.class),
            ("actor", &self.name),
            ("handler", &self.handler),
            ("principal", &self.provenance.principal),
        ] {
            attributes[format!("torpor.{key}")] = value.into();
        }
        attributes
    }

    /// Puts the run in the tree of `other`, at the same depth and within `other`'s limits.
    pub fn descend_from(&mut self, other: &Self) {
        self.root = other.root.clone();
        self.depth = other.depth;
        self.budget = self.budget.within(other.budget);
        self.options.on_behalf_of = other.options.on_behalf_of.clone();
    }

    pub fn stop_grace(&self) -> Duration {
        Duration::from_millis(self.stop_grace_ms)
    }

    /// Builds the budgets that bind the run and all the work that it causes: the inherited ones,
    /// the run's limit on cost wherever that was set, and each limit that its start gave.
    ///
    /// They are derived, since the id and the limits change until the run is created, and the
    /// inherited budgets change with each batch of messages. Build them once for each operation.
    pub fn budgets(&self) -> Budgets {
        let own = Allowance::new([
            (Unit::ToolCalls, self.options.max_tool_calls),
            (Unit::TokensIn, self.options.max_tokens_in),
            (Unit::TokensOut, self.options.max_tokens_out),
            (Unit::CostNanousd, self.budget.max_cost()),
            (Unit::WorkingMs, self.options.max_duration_ms),
        ]);
        let mut budgets = self.provenance.budgets.clone();
        budgets.open(&self.id, &self.seed, &own);
        let depths = [
            budgets.max_recursion_depth,
            self.options.max_recursion_depth,
        ];
        budgets.max_recursion_depth = depths.into_iter().flatten().min();
        budgets
    }

    /// The budgets of work that the run causes outside its tree, where depth counts from zero.
    pub fn budgets_beyond_tree(&self) -> Budgets {
        let mut budgets = self.budgets().handed_on();
        if let Some(max) = &mut budgets.max_recursion_depth {
            *max = max.saturating_sub(self.depth);
        }
        budgets
    }

    /// The lowest limit on working time that the run shares with other runs.
    pub fn shared_max_duration_ms(&self) -> Option<u64> {
        let inherited = self.provenance.budgets.lowest(Unit::WorkingMs);
        let limits = [inherited, self.options.max_duration_ms];
        limits.into_iter().flatten().min()
    }

    /// The time between two heartbeats. A run can exceed a shared limit by that much, so it is at
    /// most a tenth of the limit.
    pub fn heartbeat(&self) -> Duration {
        match self.shared_max_duration_ms() {
            Some(max_ms) => Duration::from_millis(max_ms / 10).clamp(SHORTEST_HEARTBEAT, HEARTBEAT),
            None => HEARTBEAT,
        }
    }
}

/// A run's own limits. A root's tokens and money also limit its whole tree.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Budget {
    pub max_tool_calls: u64,
    pub max_recursion_depth: u64,
    pub max_tokens_in: u64,
    pub max_tokens_out: u64,
    /// `u64::MAX` for no limit.
    pub max_cost_nanousd: u64,
}

impl Budget {
    fn max_cost(&self) -> Option<u64> {
        Some(self.max_cost_nanousd).filter(|max| *max < u64::MAX)
    }

    pub fn tokens_and_money(&self) -> Allowance {
        Allowance::new([
            (Unit::TokensIn, Some(self.max_tokens_in)),
            (Unit::TokensOut, Some(self.max_tokens_out)),
            (Unit::CostNanousd, self.max_cost()),
        ])
    }

    /// The lower of each limit.
    pub fn within(self, other: Self) -> Self {
        Self {
            max_tool_calls: self.max_tool_calls.min(other.max_tool_calls),
            max_recursion_depth: self.max_recursion_depth.min(other.max_recursion_depth),
            max_tokens_in: self.max_tokens_in.min(other.max_tokens_in),
            max_tokens_out: self.max_tokens_out.min(other.max_tokens_out),
            max_cost_nanousd: self.max_cost_nanousd.min(other.max_cost_nanousd),
        }
    }
}
