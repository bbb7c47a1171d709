//! The limits of a run that bind all the work that it causes. They travel with that work's provenance.

use serde::{Deserialize, Serialize};

use super::allowance::{Allowance, Unit};
use crate::cell::{CellId, Kind};

/// Work under more budgets than this can call nothing, so that a list of them need never be longer by more than one.
pub const MAX_SHARED_BUDGETS: usize = 32;

/// An allowance that a run shares with all that it causes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedBudget {
    /// The run whose limits these are.
    pub run: String,
    pub allowance: Allowance,
    /// It came with a message, and binds the run that drains the inbox only until that asks for the next ones.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_message: bool,
}

impl SharedBudget {
    /// The cell of its account, which outlasts the run. No quota has the empty name.
    pub fn cell(&self, app: &str) -> CellId {
        CellId::new(Kind::Quota, app, "", &self.run)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Budgets {
    /// The outermost first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub shared: Vec<SharedBudget>,
    /// How deep agents may still be nested as tools.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub max_recursion_depth: Option<u64>,
}

impl Budgets {
    pub fn is_empty(&self) -> bool {
        self.shared.is_empty() && self.max_recursion_depth.is_none()
    }

    /// The lowest limit on a unit among the budgets that bind the work for good.
    pub fn lowest(&self, unit: Unit) -> Option<u64> {
        self.shared.iter().filter(|budget| !budget.from_message).filter_map(|budget| budget.allowance.get(unit)).min()
    }

    /// Adds a run's own limits. One that is no lower than an inherited one could never be reached first, and is left out.
    pub fn open(&mut self, run: &str, limits: &Allowance) {
        let lower = limits.limits().filter(|(unit, limit)| self.lowest(*unit).is_none_or(|lowest| *limit < lowest));
        let allowance = Allowance::new(lower.map(|(unit, limit)| (unit, Some(limit))));
        if !allowance.is_unlimited() {
            self.add(SharedBudget { run: run.into(), allowance, from_message: false });
        }
    }

    /// Takes on the budgets of new messages, in place of those of the last ones.
    pub fn receive(&mut self, of_messages: &[SharedBudget]) {
        self.shared.retain(|budget| !budget.from_message);
        for budget in of_messages {
            self.add(SharedBudget { from_message: true, ..budget.clone() });
        }
    }

    fn add(&mut self, new: SharedBudget) {
        if let Some(known) = self.shared.iter_mut().find(|budget| budget.run == new.run) {
            known.from_message &= new.from_message;
        } else if self.shared.len() <= MAX_SHARED_BUDGETS {
            self.shared.push(new);
        }
    }

    /// As they bind the work that is caused under them.
    pub fn handed_on(mut self) -> Self {
        for budget in &mut self.shared {
            budget.from_message = false;
        }
        self
    }
}
