//! A refund desk. `torpor.toml` has the flow that joins these parts, its webhook and its schedule.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Desk {
    cents_today: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Assessment {
    /// Whether the reason is a fair one.
    fair: bool,
    /// One sentence for the reviewer.
    note: String,
}

#[actor]
impl Desk {
    /// Asks the model to judge a request.
    #[run]
    fn assess(run: &Run, order: String, cents: u64, reason: String) -> Result<Assessment> {
        let request = json!({"order": order, "cents": cents, "reason": reason});
        let prompt = Prompt::new(request.to_string())
            .system("Judge whether this request for a refund is fair.");
        Ok(run.submit_for(prompt)?.output)
    }

    /// Pays a refund. The key is the same however often this is tried.
    #[step]
    fn pay(step: &ToolContext, order: String, cents: u64) -> Result<()> {
        let provider = step.var("provider_url")?;
        if provider.is_empty() {
            return Ok(());
        }
        http::post(format!("{provider}/refunds"))
            .header("Idempotency-Key", step.key())
            .json(&json!({"order": order, "cents": cents}))
            .send()?
            .error_for_status()?;
        Ok(())
    }

    /// Writes the answer to a request that was declined.
    #[step]
    fn decline(order: String, why: String) -> String {
        format!("We cannot refund order {order}: {why}")
    }

    /// Adds a refund to the day's total, and returns the new total.
    pub fn book(&mut self, cents: u64) -> u64 {
        self.cents_today += cents;
        self.cents_today
    }

    /// Returns the day's total, and begins a new day.
    pub fn take_total(&mut self) -> u64 {
        std::mem::take(&mut self.cents_today)
    }

    /// Ends the day, and returns its total.
    #[run]
    fn close_day(run: &Run) -> Result<u64> {
        run.own::<Self>().take_total()
    }
}
