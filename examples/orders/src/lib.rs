//! An order whose history is a ledger, and whose payment is a durable trigger.

use torpor_sdk::prelude::*;

#[fact("order.placed")]
#[derive(Serialize, Deserialize, JsonSchema)]
struct Placed {
    cents: u64,
}

#[fact("order.charged")]
#[derive(Serialize, Deserialize, JsonSchema)]
struct Charged {
    cents: u64,
    /// The idempotency key that the provider got.
    key: String,
}

/// What has been ordered and paid.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
struct Balance {
    ordered_cents: u64,
    charged_cents: u64,
}

impl Projection for Balance {
    const KIND: &str = "balance";
    const VERSION: u32 = 1;
    const READS: &[&str] = &[Placed::KIND, Charged::KIND];

    fn identity(_: &Fact) -> Result<Option<String>> {
        Ok(Some("total".into()))
    }

    fn reduce(&mut self, fact: &Fact) -> Result<()> {
        self.ordered_cents += fact.of::<Placed>()?.map_or(0, |placed| placed.cents);
        self.charged_cents += fact.of::<Charged>()?.map_or(0, |charged| charged.cents);
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Order {}

#[actor(facts(Placed, Charged), projections(Balance))]
impl Order {
    /// Places the order, and enqueues its payment. Returns the number of its fact.
    pub fn place(&self, ctx: &Context, cents: Option<u32>) -> Result<u64> {
        let cents = cents.unwrap_or(1000).into();
        let seq = ctx.ledger().append(&Placed { cents })?;
        ctx.enqueue(&Charge { cents })?;
        Ok(seq)
    }

    /// What has been ordered and paid.
    pub fn balance(&self, ctx: &Context) -> Result<Balance> {
        Ok(ctx.ledger().row("total")?.unwrap_or_default())
    }
}

/// Takes the payment for an order.
#[derive(Serialize, Deserialize, JsonSchema)]
struct Charge {
    cents: u64,
}

#[trigger]
impl Trigger for Charge {
    type Output = ();
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    fn acquire(&self, work: &Acquire) -> Result<()> {
        let url = format!("{}/charge", work.var("provider_url")?.trim_end_matches('/'));
        http::post(url)
            .header("Idempotency-Key", &work.intent().key)
            .json(&json!({"order": work.name(), "cents": self.cents}))
            .send()?
            .error_for_status()?;
        Ok(())
    }

    fn commit(self, _output: (), turn: &Commit) -> Result<()> {
        let charged = Charged {
            cents: self.cents,
            key: turn.intent().key.clone(),
        };
        turn.ledger().append(&charged)?;
        Ok(())
    }

    fn commit_cancelled(self, turn: &Commit) -> Result<()> {
        turn.ledger().append_kind("order.charge-cancelled", self)?;
        Ok(())
    }
}
