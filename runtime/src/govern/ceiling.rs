//! The app's ceiling on cost, kept as an account in which runs reserve.

use super::admission::counters::GovernorCounters;
use super::settings::Settings;
use crate::cell::{Turn, View};
use crate::metering::{Allowance, Answer, Request, Spent, Unit, Usage, account};
use crate::{Result, Usd};

/// The ceiling in billionths of a dollar, if the app has one.
///
/// It needs only a view, so the calls of an app without a ceiling take no turn of the governor.
pub async fn read(governor: &View) -> Result<Option<u64>> {
    let settings = Settings::read(governor).await?;
    Ok(settings.budget_ceiling_usd.map(Usd::nanos))
}

/// Reserves under the ceiling. All of the billing period's cost counts against it, including the
/// cost from before the ceiling was set.
pub async fn reserve(governor: &mut Turn, mut request: Request) -> Result<Answer> {
    let settings = Settings::read(governor).await?;
    let period_start = settings.billing_period.start(governor.now());
    let counters = GovernorCounters::read(governor).await?;
    let usage = Usage {
        cost_nanousd: counters.spent_since(period_start).nanos(),
        ..Usage::default()
    };
    let ceiling = settings.budget_ceiling_usd.map(Usd::nanos);
    request.spent = Spent::Counted(usage.into());
    request.allowance = Allowance::new([(Unit::CostNanousd, ceiling)]);
    account::reserve(governor, &request).await
}
