//! A ledger with projections, and triggers that do as they are told.

use torpor_sdk::prelude::*;

#[fact("posted")]
#[derive(Serialize, Deserialize, JsonSchema)]
struct Posted {
    account: String,
    amount: i64,
}

/// A row whose digest depends on the order of the facts, and on the time and the random numbers
/// that the reducer sees.
#[derive(Default, Serialize, Deserialize, JsonSchema)]
struct Account {
    sum: i64,
    digest: u32,
}

impl Projection for Account {
    const KIND: &str = "accounts";
    /// A test finds these bytes in the component, and changes them.
    const VERSION: u32 = 0x7A5E_ED01;
    const READS: &[&str] = &[Posted::KIND];

    fn identity(fact: &Fact) -> Result<Option<String>> {
        Ok(Some(fact.payload::<Posted>()?.account).filter(|account| account != "nobody"))
    }

    fn reduce(&mut self, fact: &Fact) -> Result<()> {
        let Posted { account, amount } = fact.payload()?;
        if account == "impure" {
            http::get("http://example.test/").send()?;
        }
        let now = SystemTime::now()
            .duration_since(SystemTime::UNIX_EPOCH)?
            .as_millis() as u32;
        self.digest = self
            .digest
            .wrapping_mul(31)
            .wrapping_add(now ^ uuid::Uuid::new_v4().as_fields().0);
        self.sum += amount;
        Ok(())
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Book {}

#[actor(facts(Posted), projections(Account))]
impl Book {
    /// Returns the numbers of the facts of the kind `posted`, as the turn then sees them.
    pub fn append(
        &self,
        ctx: &Context,
        facts: Vec<(String, Value)>,
        then_fail: Option<bool>,
    ) -> Result<Vec<u64>> {
        for (kind, payload) in &facts {
            ctx.ledger().append_kind(kind, payload)?;
        }
        if then_fail == Some(true) {
            return Err(Error::msg("on purpose"));
        }
        let latest = Facts::of::<Posted>().reverse().limit(3);
        Ok(ctx.ledger().read(latest)?.iter().map(Fact::seq).collect())
    }

    pub fn sums(&self, ctx: &Context, after: Option<String>) -> Result<Vec<(String, i64)>> {
        let rows = ctx.ledger().rows::<Account>(after.as_deref(), u32::MAX)?;
        Ok(rows
            .into_iter()
            .map(|(account, row)| (account, row.sum))
            .collect())
    }

    pub fn file(&self, ctx: &Context, bytes: usize) -> Result<(String, usize)> {
        let digest = ctx.put_artifact(&vec![7; bytes])?;
        Ok((
            digest.clone(),
            ctx.artifact(&digest)?.unwrap_or_default().len(),
        ))
    }

    pub fn enqueue(
        &self,
        ctx: &Context,
        trigger: String,
        input: Value,
        delay_ms: Option<u64>,
        then_fail: Option<bool>,
    ) -> Result<u64> {
        let due_at = delay_ms.map(|ms| SystemTime::now() + Duration::from_millis(ms));
        let id = ctx.enqueue_for(&trigger, input, due_at)?;
        if then_fail == Some(true) {
            Err(Error::msg("on purpose"))
        } else {
            Ok(id)
        }
    }

    pub fn post_later(&self, ctx: &Context, delays_ms: Vec<u64>) -> Result<Vec<u64>> {
        let later = |ms: u64| {
            let posted = Posted {
                account: "timer".into(),
                amount: ms as i64,
            };
            ctx.schedule(SystemTime::now() + Duration::from_millis(ms), &posted)
        };
        delays_ms.into_iter().map(later).collect()
    }

    pub fn cancel(&self, ctx: &Context, id: u64) -> Result<()> {
        ctx.cancel_intent(id)
    }
}

#[derive(Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
struct ScriptedTrigger {
    /// `acquire` GETs this URL, with the intent's key and mode as headers.
    url: Option<String>,
    /// Whether `acquire` then checks for a cancellation.
    #[serde(rename = "heeds")]
    checks_cancellation: bool,
    /// Whether that check waits up to 50 s for a cancellation.
    waits: bool,
    /// Whether `acquire` and `commit` try forbidden operations, and report the error codes.
    trespasses: bool,
    /// `commit` fails until the ledger has a fact of this kind.
    needs: Option<String>,
    /// The next intent, which `commit` enqueues.
    then: Option<Box<ScriptedTrigger>>,
}

fn code<T>(result: Result<T>) -> Option<String> {
    result.err().map(|error| error.code().into())
}

#[trigger(name = "errand")]
impl Trigger for ScriptedTrigger {
    type Output = Value;
    const CANCELLATION: Cancellation = Cancellation::Cooperative;

    fn acquire(&self, work: &Acquire) -> Result<Value> {
        let context = torpor_sdk::__private::context();
        if self.trespasses {
            return Ok(json!([
                code(context.ledger().read(Facts::all())),
                code(context.storage().get_bytes("k"))
            ]));
        }
        if let Some(url) = &self.url {
            let request = http::get(url).header("Idempotency-Key", &work.intent().key);
            request
                .header("Mode", format!("{:?}", work.mode()))
                .send()?
                .error_for_status()?;
        }
        if self.checks_cancellation {
            work.pause(Duration::from_secs(if self.waits { 50 } else { 0 }))?;
        }
        Ok(json!(work.mode()))
    }

    fn commit(self, output: Value, turn: &Commit) -> Result<()> {
        let mut payload = json!({"output": output, "event": turn.intent().event});
        if self.trespasses
            && let Some(url) = self.url
        {
            let storage = torpor_sdk::__private::context().storage();
            let call = turn.actor::<crate::Counter>("c");
            payload["commit"] = json!([
                code(http::get(url).send()),
                code(storage.put("k", &1)),
                code(call.increment())
            ]);
        }
        turn.ledger().append_kind("errand.done", payload)?;
        if let Some(kind) = self.needs {
            turn.ledger()
                .read(Facts::kind(&kind))?
                .pop()
                .ok_or_else(|| Error::msg("not yet"))?;
        }
        if let Some(next) = &self.then {
            turn.enqueue(&**next)?;
        }
        Ok(())
    }

    fn commit_cancelled(self, turn: &Commit) -> Result<()> {
        turn.ledger().append_kind("errand.cancelled", ()).map(drop)
    }
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Stubborn;

#[trigger]
impl Trigger for Stubborn {
    type Output = ();
    const CANCELLATION: Cancellation = Cancellation::Ignored;

    fn acquire(&self, _: &Acquire) -> Result<()> {
        Ok(())
    }

    fn commit(self, (): (), turn: &Commit) -> Result<()> {
        turn.ledger().append_kind("stubborn.done", ()).map(drop)
    }

    fn commit_cancelled(self, _: &Commit) -> Result<()> {
        Err(Error::msg("it cannot be cancelled"))
    }
}
