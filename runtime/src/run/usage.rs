//! What a run has used, and the budget that it shares with its root's whole tree.
//!
//! The root's cell keeps a share for each run: all that it has spent, and the one call that it has
//! reserved for. A share is replaced whole, so a repeat or a late message changes nothing.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::event::{Event, Spec};
use super::journal::{AsTurn, Head, Journal};
use super::mail::Mail;
use super::notice::{Charge, Notice};
use crate::cell::{Turn, View};
use crate::store::keys::Table;
use crate::store::record::Record;
use crate::{Limit, Result};

/// What was used. Money is a whole number of billionths of a US dollar.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Usage {
    // Stored by position: a change of fields is a new record version.
    /// Calls of models that were charged.
    pub model_calls: u64,
    /// Calls of tools that a model chose, refused ones included.
    pub tool_calls: u64,
    /// Tokens sent, cached ones included.
    pub tokens_in: u64,
    /// Those of them that the provider had cached.
    pub tokens_cached: u64,
    /// Tokens received.
    pub tokens_out: u64,
    /// The cost.
    pub cost_nanousd: u64,
    /// Whether some of it is an estimate, for want of the provider's figures.
    pub estimated: bool,
}

/// A run's limits. Tokens and money count for a root's whole tree too.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Budget {
    pub max_tool_calls: u64,
    pub max_recursion_depth: u64,
    pub max_tokens_in: u64,
    pub max_tokens_out: u64,
    pub max_cost_nanousd: u64,
}

/// What a call can use.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Need {
    /// An estimate, which must fit.
    pub tokens_in: u64,
    /// What is kept from other calls meanwhile, in case the estimate is low.
    pub most_tokens_in: u64,
    pub tokens_out: u64,
    /// Whether it can do with fewer tokens out.
    pub flexible: bool,
    pub fixed_cost: u64,
    /// Of a million tokens.
    pub price_in: u64,
    pub price_out: u64,
}

/// A limit that is in the way, and its value.
pub type Shortfall = (Limit, u64);

/// What a call may use, and the limit for which that is fewer tokens out than it wanted.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Grant {
    pub usage: Usage,
    pub cut_by: Option<Shortfall>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Share {
    pub spent: Usage,
    pub reserved: Usage,
    /// The run's last entry at the time.
    pub seq: u64,
}

impl Record for Share {}

/// What that many tokens cost at a price for a million, rounded up.
pub fn cost(tokens: u64, price: u64) -> u64 {
    u64::try_from((u128::from(tokens) * u128::from(price)).div_ceil(1_000_000)).unwrap_or(u64::MAX)
}

impl Usage {
    fn combine(self, other: Self, combine: fn(u64, u64) -> u64) -> Self {
        Self {
            model_calls: combine(self.model_calls, other.model_calls),
            tool_calls: combine(self.tool_calls, other.tool_calls),
            tokens_in: combine(self.tokens_in, other.tokens_in),
            tokens_cached: combine(self.tokens_cached, other.tokens_cached),
            tokens_out: combine(self.tokens_out, other.tokens_out),
            cost_nanousd: combine(self.cost_nanousd, other.cost_nanousd),
            estimated: self.estimated || other.estimated,
        }
    }

    pub(crate) fn plus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_add)
    }

    pub(crate) fn minus(self, other: Self) -> Self {
        self.combine(other, u64::saturating_sub)
    }
}

impl Budget {
    /// What can be granted of `need` after `used`.
    pub fn fit(&self, used: Usage, need: Need) -> Result<Grant, Shortfall> {
        let (left_in, left_out) =
            (self.max_tokens_in.saturating_sub(used.tokens_in), self.max_tokens_out.saturating_sub(used.tokens_out));
        if need.tokens_in > left_in {
            return Err((Limit::MaxTokensIn, self.max_tokens_in));
        }
        let (money, short_of_money) =
            (self.max_cost_nanousd.saturating_sub(used.cost_nanousd), (Limit::MaxCost, self.max_cost_nanousd));
        let price = |tokens_in| need.fixed_cost.saturating_add(cost(tokens_in, need.price_in));
        let spare = money.checked_sub(price(need.tokens_in)).ok_or(short_of_money)?;
        let affordable = (u128::from(spare) * 1_000_000).checked_div(need.price_out.into());
        let affordable = affordable.and_then(|tokens| u64::try_from(tokens).ok()).unwrap_or(u64::MAX);
        let tokens_out = need.tokens_out.min(left_out).min(affordable);
        let binding = if left_out <= affordable { (Limit::MaxTokensOut, self.max_tokens_out) } else { short_of_money };
        let cut_by = (tokens_out < need.tokens_out).then_some(binding);
        if cut_by.is_some() && (tokens_out == 0 || !need.flexible) {
            return Err(binding);
        }
        let tokens_in = need.most_tokens_in.min(left_in);
        let cost_nanousd = price(tokens_in).saturating_add(cost(tokens_out, need.price_out)).min(money);
        Ok(Grant { usage: Usage { tokens_in, tokens_out, cost_nanousd, ..Usage::default() }, cut_by })
    }

    /// The lower of each limit.
    pub fn within(self, other: Self) -> Self {
        Self {
            max_tool_calls: self.max_tool_calls.min(other.max_tool_calls),
            max_recursion_depth: self.max_recursion_depth.min(other.max_recursion_depth),
            max_tokens_in: self.max_tokens_in.min(other.max_tokens_in),
            max_tokens_out: self.max_tokens_out.min(other.max_tokens_out),
            max_cost_nanousd: self.max_cost_nanousd.min(other.max_cost_nanousd),
        }
    }
}

/// A run's share; with the empty id, the sum of all.
pub async fn share(root: &View, run: &str) -> Result<Share> {
    Ok(root.record(Table::Shares, run.as_bytes()).await?.unwrap_or_default())
}

/// Replaces a run's share, unless it has a later one. Returns the sum of all.
pub async fn set_share(root: &mut Turn, run: &str, new: Share) -> Result<Share> {
    let (mut total, old) = (share(root, "").await?, share(root, run).await?);
    if new.seq >= old.seq {
        total.spent = total.spent.minus(old.spent).plus(new.spent);
        total.reserved = total.reserved.minus(old.reserved).plus(new.reserved);
        root.put_record(Table::Shares, b"", &total);
        root.put_record(Table::Shares, run.as_bytes(), &new);
    }
    Ok(total)
}

#[derive(Serialize, Deserialize)]
pub enum Reservation {
    Made(Grant),
    Refused(Shortfall),
    /// Calls under way hold what it needs, and this is what they hold.
    Crowded(Usage),
}

impl Record for Reservation {}

/// Replaces a run's share, and reserves for it what it needs of the budget of the root.
pub async fn reserve(root: &mut Turn, run: &str, share: Share, need: Need) -> Result<Reservation> {
    let budget = Head::read(root).await?.ok_or_else(|| super::no_such_run(root.id()))?.state.spec.budget;
    let total = set_share(root, run, share).await?;
    Ok(match (budget.fit(total.spent, need), budget.fit(total.spent.plus(total.reserved), need)) {
        // A call that names its size gets it now or not at all.
        (_, Err(shortfall @ (Limit::MaxTokensOut, _))) if !need.flexible => Reservation::Refused(shortfall),
        (Ok(alone), now) if now != Ok(alone) => Reservation::Crowded(total.reserved),
        (_, Err(shortfall)) => Reservation::Refused(shortfall),
        (_, Ok(grant)) => {
            set_share(root, run, Share { reserved: grant.usage, ..share }).await.map(|_| Reservation::Made(grant))?
        }
    })
}

impl<T: AsTurn> Journal<T> {
    /// The run's share, with nothing reserved.
    pub fn share(&self) -> Share {
        Share { spent: self.state().usage, reserved: Usage::default(), seq: self.state().last_seq }
    }

    /// Notes that the run may have a reservation, which its end must then give back.
    pub fn mark_drawing(&mut self) {
        self.turn().put(Table::Holds, b"", Bytes::new());
    }

    /// Records what effect number `effect` used of a model or a tool, and gives the reservation back.
    pub async fn charge(&mut self, effect: u64, source: String, usage: Usage) -> Result<()> {
        if usage != Usage::default() {
            self.append(Event::Charged { effect, source: source.clone(), usage }).await?;
            let Spec { class, handler, provenance, .. } = self.state().spec.clone();
            self.notify(&Notice::Charged(Charge { class, handler, principal: provenance.principal, source, usage }))
                .await?;
        }
        self.settle_share().await
    }

    pub async fn settle_share(&mut self) -> Result<()> {
        let (share, spec) = (self.share(), &self.state().spec);
        let (run, root) = (spec.id.clone(), spec.root.clone());
        if run == root {
            set_share(self.turn(), &run, share).await.map(drop)
        } else {
            Mail::Share { run, share }.post(self.turn(), &root).await
        }
    }
}
