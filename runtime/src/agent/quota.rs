//! Quotas: a cell for each app's or actor's allowance. A grant is kept under its claim, so a repeat replaces it.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use crate::app::{Apps, Per, Quota};
use crate::cell::{Behaviour, CellId, Cells, Kind, Receipt, Turn, View};
use crate::clock::whole_ms;
use crate::run::{Journal, RunScope, Usage};
use crate::store::keys::Table;
use crate::store::record::{self, Record};
use crate::{Error, ErrorKind, Result, Timestamp};

const CROWDED_PAUSE: std::time::Duration = std::time::Duration::from_millis(50);
const NAMES: [&str; 3] = ["tool_calls", "tokens_in", "tokens_out"];

/// In the order of [`NAMES`].
type Amounts = [u64; 3];

/// What has been used in a period, or granted to one claim in it.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
struct Drawn {
    period_end: Timestamp,
    amounts: Amounts,
    /// The part of that which calls under way have only reserved.
    held: Amounts,
}

impl Record for Drawn {}

#[derive(Serialize, Deserialize)]
pub enum Draw {
    Granted(Usage),
    /// Calls under way hold what it needs.
    Crowded,
    Refused(Error),
}

impl Record for Draw {}

/// What a run asks of a quota's cell, for a claim.
#[derive(Serialize, Deserialize)]
enum Request {
    Draw { terms: Terms, wanted: Usage, flexible: bool },
    GiveBack,
}

impl Record for Request {}

/// A quota as the run's version has it.
#[derive(Serialize, Deserialize)]
struct Terms {
    period: std::time::Duration,
    allowed: [Option<u64>; 3],
}

/// One allowance of a quota in the present period.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct QuotaInfo {
    /// The quota's name.
    pub quota: String,
    /// `tool_calls`, `tokens_in` or `tokens_out`.
    pub unit: &'static str,
    /// How much has been used, or is reserved.
    pub used: u64,
    /// How much is allowed.
    pub allowed: u64,
    /// When the period ends.
    pub resets_at: Timestamp,
}

pub struct Quotas {
    pub cells: Arc<Cells>,
    pub apps: Arc<Apps>,
}

fn amounts(usage: Usage) -> Amounts {
    [usage.tool_calls, usage.tokens_in, usage.tokens_out]
}

fn cell(quota: &Quota, actor: &CellId) -> CellId {
    CellId::new(
        Kind::Quota,
        actor.app(),
        &quota.name,
        &if quota.per == Per::Actor { actor.to_string() } else { String::new() },
    )
}

/// Periods are counted from the Unix epoch, so a day begins at midnight UTC.
async fn used(view: &View, period: std::time::Duration, now: Timestamp) -> Result<Drawn> {
    let period = whole_ms(period);
    let period_end = Timestamp::from_unix_ms((now.unix_ms() / period + 1).saturating_mul(period));
    let stored: Option<Drawn> = view.record(Table::QuotaState, b"").await?;
    Ok(stored.filter(|used| used.period_end == period_end).unwrap_or(Drawn { period_end, ..Drawn::default() }))
}

impl Drawn {
    fn combine(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        let each = |own: Amounts, other: Amounts| std::array::from_fn(|unit| combine(own[unit], other[unit]));
        Self { amounts: each(self.amounts, other.amounts), held: each(self.held, other.held), ..self }
    }
}

/// What has been used apart from one claim's grant, and that grant.
async fn used_by_others(turn: &Turn, used: Drawn, claim: &str) -> Result<(Drawn, Option<Drawn>)> {
    let own: Option<Drawn> = turn.receipt(Receipt::Call, claim).await?;
    let counted = own.filter(|own| own.period_end == used.period_end);
    Ok((used.combine(counted.unwrap_or_default(), u64::saturating_sub), own))
}

/// Tokens are only `held` until their call has been settled.
fn write(turn: &mut Turn, others: Drawn, claim: &str, amounts: Amounts, is_settled: bool) {
    let own =
        Drawn { amounts, held: if is_settled { Amounts::default() } else { [0, amounts[1], amounts[2]] }, ..others };
    turn.put_record(Table::QuotaState, b"", &others.combine(own, u64::saturating_add));
    turn.hold_receipt(Receipt::Call, claim, &own);
}

/// Replaces a claim's grant with what it used.
async fn settle(turn: &mut Turn, claim: &str, amounts: Amounts) -> Result<()> {
    let used = turn.record(Table::QuotaState, b"").await?.unwrap_or_default();
    if let (others, Some(own)) = used_by_others(turn, used, claim).await?
        && own.period_end == others.period_end
    {
        write(turn, others, claim, amounts, true);
    }
    Ok(())
}

/// With `flexible`, it may grant fewer tokens out.
async fn draw(turn: &mut Turn, quota: &Terms, claim: &str, mut wanted: Usage, flexible: bool) -> Result<Draw> {
    let (others, own) = used_by_others(turn, used(turn, quota.period, turn.now()).await?, claim).await?;
    if let Some(own) = own.filter(|own| own.amounts != Amounts::default()) {
        return Ok(Draw::Granted(Usage { tokens_out: own.amounts[2].min(wanted.tokens_out), ..wanted }));
    }
    for (unit, allowed) in quota.allowed.iter().enumerate() {
        match allowed.map_or(u64::MAX, |allowed| allowed.saturating_sub(others.amounts[unit])) {
            left if amounts(wanted)[unit] <= left => {}
            _ if others.held[unit] > 0 => return Ok(Draw::Crowded),
            left @ 1.. if flexible && NAMES[unit] == "tokens_out" => wanted.tokens_out = left,
            _ => {
                let (name, unit, end) = (turn.id().class(), NAMES[unit], others.period_end);
                let message = format!("the quota `{name}` has too few `{unit}` left; it resets at {end}");
                return Ok(Draw::Refused(ErrorKind::QuotaExceeded.error(message)));
            }
        }
    }
    if own.is_none() {
        turn.release_receipt(Receipt::Call, claim, Bytes::new()).await?;
    }
    write(turn, others, claim, amounts(wanted), false);
    Ok(Draw::Granted(wanted))
}

fn settlement(claim: &str, usage: Usage) -> Bytes {
    record::encode(&(claim, amounts(usage)))
}

impl RunScope {
    /// Takes from each of the class's quotas, or from none.
    pub(super) async fn draw_quotas(&mut self, claim: &str, mut wanted: Usage, flexible: bool) -> Result<Draw> {
        let (cells, quotas, actor) = (&self.runs.cells, &self.class.agent.quotas, self.actor());
        for (place, quota) in quotas.iter().enumerate() {
            let terms = Terms { period: quota.period, allowed: quota.allowed };
            let drawn = cells
                .ask(&cell(quota, &actor), record::encode(&(claim, Request::Draw { terms, wanted, flexible })))
                .await?;
            let Draw::Granted(granted) = drawn else {
                for earlier in &quotas[..place] {
                    cells.ask::<()>(&cell(earlier, &actor), record::encode(&(claim, Request::GiveBack))).await?;
                }
                return Ok(drawn);
            };
            wanted = granted;
        }
        Ok(Draw::Granted(wanted))
    }

    /// Has the run's end give back what the claim is about to draw, should it never be settled.
    pub(super) fn insure_quotas(&self, journal: &mut Journal, claim: &str) {
        for quota in &self.class.agent.quotas {
            journal.owe(&cell(quota, &self.actor()), Some(settlement(claim, Usage::default())));
        }
    }

    /// It goes by mail, with the entry that records the use.
    pub(super) async fn settle_quotas(&mut self, journal: &mut Journal, claim: &str, usage: Usage) -> Result<()> {
        for quota in &self.class.agent.quotas {
            let quota = cell(quota, &self.actor());
            journal.owe(&quota, None);
            journal.turn.send(&quota, settlement(claim, usage)).await?;
        }
        Ok(())
    }

    /// Gives the calls that hold a quota's tokens a moment to settle, and says whether the run is to stop.
    pub(super) fn quota_pause(&self) -> impl Future<Output = bool> + Send + use<> {
        let stopping = self.stopping();
        async { tokio::time::timeout(CROWDED_PAUSE, stopping).await.is_ok() }
    }
}

impl Quotas {
    /// With an actor, those that its class draws on; else those that are counted for the whole app.
    pub async fn list(&self, app: &str, actor: Option<&CellId>) -> Result<Vec<QuotaInfo>> {
        let (deployment, anyone, mut all) =
            (self.apps.current(app)?, CellId::new(Kind::Actor, app, "", ""), Vec::new());
        let quotas = match actor {
            Some(actor) => deployment.class(actor.class())?.agent.quotas.clone(),
            None => deployment.registry.quotas.values().filter(|quota| quota.per == Per::App).cloned().collect(),
        };
        for quota in quotas {
            let view = self.cells.view(&cell(&quota, actor.unwrap_or(&anyone))).await?;
            let Drawn { period_end: resets_at, amounts, .. } =
                used(&view, quota.period, self.cells.clock.now()).await?;
            for ((unit, used), allowed) in NAMES.into_iter().zip(amounts).zip(quota.allowed) {
                all.extend(allowed.map(|allowed| QuotaInfo {
                    quota: quota.name.clone(),
                    unit,
                    used,
                    allowed,
                    resets_at,
                }));
            }
        }
        Ok(all)
    }
}

impl Behaviour for Quotas {
    fn answer(self: Arc<Self>, quota: CellId, request: Bytes) -> BoxFuture<'static, Result<Bytes>> {
        Box::pin(async move {
            let ((claim, request), mut turn): ((String, _), _) =
                (record::decode(&request)?, self.cells.turn(&quota).await?);
            let answer = match request {
                Request::Draw { terms, wanted, flexible } => {
                    record::encode(&draw(&mut turn, &terms, &claim, wanted, flexible).await?)
                }
                Request::GiveBack => record::encode(&settle(&mut turn, &claim, Amounts::default()).await?),
            };
            turn.commit().await.map(|()| answer)
        })
    }

    fn accept<'a>(self: Arc<Self>, turn: &'a mut Turn, _: &'a CellId, body: Bytes) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            let (claim, amounts): (String, _) = record::decode(&body)?;
            settle(turn, &claim, amounts).await
        })
    }
}
