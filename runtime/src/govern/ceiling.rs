//! The app's ceiling on cost, as an account in which runs reserve.

use super::Governors;
use super::admission::counters::GovernorCounters;
use super::settings::Settings;
use crate::cell::Turn;
use crate::metering::{Allowance, Answer, Request, Spent, Unit, Usage, account};
use crate::{Result, Usd};

impl Governors {
    /// It takes no turn, so an app without a ceiling pays nothing for its calls' asking.
    pub(super) async fn read_ceiling(&self, app: &str) -> Result<Option<u64>> {
        Ok(self.settings(app).await?.budget_ceiling_usd.map(Usd::nanos))
    }
}

/// All of the billing period's cost counts, also that from before the ceiling was set.
pub(super) async fn reserve(governor: &mut Turn, request: Request) -> Result<Answer> {
    let settings = Settings::read(governor).await?;
    let period_start = settings.billing_period.start(governor.now());
    let cost_nanousd = GovernorCounters::read(governor)
        .await?
        .spent_since(period_start)
        .nanos();
    let spent = Spent::Counted(
        Usage {
            cost_nanousd,
            ..Usage::default()
        }
        .into(),
    );
    let allowance = Allowance::new([(
        Unit::CostNanousd,
        settings.budget_ceiling_usd.map(Usd::nanos),
    )]);
    account::reserve(
        governor,
        &Request {
            allowance,
            spent,
            ..request
        },
    )
    .await
}
