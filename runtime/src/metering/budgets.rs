//! The limits of a run that bind all the work that it causes. They travel with that work's
//! provenance.

use serde::{Deserialize, Serialize};

use super::allowance::{Allowance, Unit};
use crate::cell::{CellId, Kind};

/// Work under more budgets than this can make no calls, so a list of budgets never needs more than
/// one entry beyond it.
pub const MAX_SHARED_BUDGETS: usize = 32;

/// An allowance that a run shares with all that it causes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SharedBudget {
    /// The run whose limits these are.
    pub run: String,
    /// Tells that run from an earlier one with the same idempotency key, and so the same id, which
    /// has been removed.
    pub seed: String,
    pub allowance: Allowance,
    /// The budget came with a message. It binds the run that drains the inbox only until that run
    /// asks for more messages.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub from_message: bool,
}

impl SharedBudget {
    /// The cell of the budget's account, which outlasts the run. Its class is empty, which no
    /// quota's name is.
    pub fn cell(&self, app: &str) -> CellId {
        CellId::new(Kind::Quota, app, "", &format!("{} {}", self.run, self.seed))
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

    /// The lowest limit on a unit, leaving out the budgets that came with messages.
    pub fn lowest(&self, unit: Unit) -> Option<u64> {
        self.shared
            .iter()
            .filter(|budget| !budget.from_message)
            .filter_map(|budget| budget.allowance.get(unit))
            .min()
    }

    /// Adds a run's own limits. One that is no lower than an inherited one could never be reached
    /// first, and is left out.
    pub fn open(&mut self, run: &str, seed: &str, limits: &Allowance) {
        let lower = limits
            .limits()
            .filter(|(unit, limit)| self.lowest(*unit).is_none_or(|lowest| *limit < lowest));
        let allowance = Allowance::new(lower.map(|(unit, limit)| (unit, Some(limit))));
        if !allowance.is_unlimited() {
            self.add(SharedBudget {
                run: run.into(),
                seed: seed.into(),
                allowance,
                from_message: false,
            });
        }
    }

    /// Takes on the budgets of new messages, in place of those of the last ones.
    pub fn receive(&mut self, of_messages: &Self) {
        self.max_recursion_depth = of_messages.max_recursion_depth;
        self.shared.retain(|budget| !budget.from_message);
        for budget in &of_messages.shared {
            self.add(SharedBudget {
                from_message: true,
                ..budget.clone()
            });
        }
    }

    fn add(&mut self, new: SharedBudget) {
        let mut budgets = self.shared.iter_mut();
        let known = budgets.find(|budget| budget.run == new.run && budget.seed == new.seed);
        if let Some(known) = known {
            known.from_message &= new.from_message;
        } else if self.shared.len() <= MAX_SHARED_BUDGETS {
            self.shared.push(new);
        }
    }

    /// The budgets for work that is caused under these ones.
    ///
    /// Where a message's budget is as low as the inbox run's own, it replaces the run's. Otherwise
    /// two inboxes that answer each other would add a budget at each turn.
    pub fn handed_on(mut self) -> Self {
        let of_messages: Vec<_> = self
            .shared
            .iter()
            .filter(|budget| budget.from_message)
            .cloned()
            .collect();
        let is_covered = |(unit, limit): (Unit, u64)| {
            of_messages.iter().any(|other| {
                other
                    .allowance
                    .get(unit)
                    .is_some_and(|other_limit| other_limit <= limit)
            })
        };
        self.shared
            .retain(|budget| budget.from_message || !budget.allowance.limits().all(is_covered));
        for budget in &mut self.shared {
            budget.from_message = false;
        }
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn inboxes_that_answer_each_other_stay_under_one_budget() {
        let limit = Allowance::new([(Unit::CostNanousd, Some(100))]);
        let mut sent = Budgets::default();
        for run in 0..2 * MAX_SHARED_BUDGETS {
            let mut of_inbox_run = Budgets::default();
            of_inbox_run.receive(&sent);
            of_inbox_run.open(&run.to_string(), "seed", &limit);
            sent = of_inbox_run.handed_on();
        }
        let runs: Vec<_> = sent.shared.iter().map(|budget| &*budget.run).collect();
        assert_eq!(runs, ["0"]);
    }
}
