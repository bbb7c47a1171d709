//! The ledger, projections and triggers.

use torpor_sdk::prelude::*;

use crate::millis;

#[fact("account.deposited")]
#[derive(Serialize, Deserialize, JsonSchema)]
struct Deposited {
    owner: String,
    cents: i64,
}

/// A row for each owner but `nobody`.
#[derive(Default, Serialize, Deserialize)]
struct Balance {
    cents: i64,
}

impl Projection for Balance {
    const KIND: &str = "balance";
    const VERSION: u32 = 1;
    const READS: &[&str] = &[Deposited::KIND];

    fn identity(fact: &Fact) -> Result<Option<String>> {
        Ok(Some(fact.payload::<Deposited>()?.owner).filter(|owner| owner != "nobody"))
    }

    fn reduce(&mut self, fact: &Fact) -> Result<()> {
        self.cents += fact.payload::<Deposited>()?.cents;
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Account {}

#[actor(facts(Deposited), projections(Balance))]
impl Account {
    pub fn deposit(&self, ctx: &Context, owner: String, cents: i64) -> Result<u64> {
        ctx.ledger().append(&Deposited { owner, cents })
    }

    pub fn deposit_later(&self, ctx: &Context, owner: String, cents: i64, ms: u64) -> Result<u64> {
        ctx.schedule(SystemTime::now() + millis(ms), &Deposited { owner, cents })
    }

    /// The last deposits, the newest first, as pairs of `seq` and cents.
    pub fn latest(&self, ctx: &Context, limit: u32) -> Result<Vec<(u64, i64)>> {
        let facts = ctx
            .ledger()
            .read(Facts::of::<Deposited>().reverse().limit(limit))?;
        facts
            .iter()
            .map(|fact| Ok((fact.seq(), fact.payload::<Deposited>()?.cents)))
            .collect()
    }

    pub fn balance(&self, ctx: &Context, owner: String) -> Result<Option<i64>> {
        Ok(ctx.ledger().row::<Balance>(&owner)?.map(|row| row.cents))
    }

    pub fn balances(&self, ctx: &Context) -> Result<Vec<(String, i64)>> {
        Ok(ctx
            .ledger()
            .rows::<Balance>(None, 100)?
            .into_iter()
            .map(|(owner, row)| (owner, row.cents))
            .collect())
    }

    pub fn charge(&self, ctx: &Context, url: String, linger_ms: u64) -> Result<u64> {
        ctx.enqueue(&Charge { url, linger_ms })
    }

    pub fn cancel_charge(&self, ctx: &Context, id: u64) -> Result<()> {
        ctx.cancel_intent(id)
    }
}

/// POSTs to a URL, and then lingers.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Charge {
    url: String,
    linger_ms: u64,
}

#[trigger]
impl Trigger for Charge {
    type Output = String;
    const CANCELLATION: Cancellation = Cancellation::Cooperative;

    fn acquire(&self, work: &Acquire) -> Result<String> {
        let request = http::post(&self.url).header("idempotency-key", &work.intent().key);
        let receipt = request
            .json(&json!({"mode": work.mode()}))
            .send()?
            .error_for_status()?
            .text();
        work.pause(millis(self.linger_ms))?;
        Ok(receipt)
    }

    fn commit(self, receipt: String, turn: &Commit) -> Result<()> {
        turn.ledger()
            .append_kind(
                "account.charged",
                json!({"receipt": receipt, "intent": turn.intent().id}),
            )
            .map(drop)
    }

    fn commit_cancelled(self, turn: &Commit) -> Result<()> {
        turn.ledger()
            .append_kind("account.spared", json!({"intent": turn.intent().id}))
            .map(drop)
    }
}
