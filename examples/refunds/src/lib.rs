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
    /// Has the model judge a request.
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
        let request =
            http::post(format!("{provider}/refunds")).header("Idempotency-Key", step.key());
        request
            .json(&json!({"order": order, "cents": cents}))
            .send()?
            .error_for_status()
            .map(drop)
    }

    /// Words the answer to a request that was turned down.
    #[step]
    fn decline(order: String, why: String) -> String {
        format!("We cannot refund order {order}: {why}")
    }

    /// Adds a refund to the day's total, and returns that.
    pub fn book(&mut self, cents: u64) -> u64 {
        self.cents_today += cents;
        self.cents_today
    }

    /// Returns the day's total, and begins a new day.
    pub fn take_total(&mut self) -> u64 {
        std::mem::take(&mut self.cents_today)
    }

    /// Closes the day's books.
    #[run]
    fn close_day(run: &Run) -> Result<u64> {
        run.own::<Self>().take_total()
    }
}
