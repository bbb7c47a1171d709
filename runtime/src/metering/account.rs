//! An account: a cell's record of what has been spent, and of what the calls under way have
//! reserved.
//!
//! The account of a tree of runs is in its root's cell, and that of the app's ceiling in its
//! governor's. A quota and a shared budget each have a cell of their own. A run waits for the
//! answer to a reservation. It sends the settlement by mail, which is delivered exactly once.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use serde::{Deserialize, Serialize};

use super::allowance::{Allowance, Amounts, Grant, Need, Shortfall};
use super::periods::Periods;
use super::upgrade;
use crate::cell::{Behaviour, CellId, Cells, Receipt, Route, Turn, View};
use crate::store::keys::Table;
use crate::store::record::{self, Record};
use crate::{ErrorKind, Result, Timestamp};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Balance {
    /// All that was spent since the account was opened.
    pub spent: Amounts,
    /// The sum of the reservations that have not been settled.
    pub reserved: Amounts,
    /// How many reservations have been settled. A call that waits for room watches it.
    pub(super) settlements: u64,
    pub(super) periods: Periods,
}

impl Balance {
    pub async fn read(account: &View) -> Result<Self> {
        match account.json(Table::Balance, b"").await? {
            Some(balance) => Ok(balance),
            None => upgrade::balance(account).await,
        }
    }

    fn save(&self, account: &mut Turn) {
        account.put_json(Table::Balance, b"", self);
    }

    pub fn spent_in_period(&mut self, length_ms: u64, now: Timestamp) -> Amounts {
        self.periods.spent(length_ms, now)
    }
}

/// Which spending counts against an allowance.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Spent {
    Ever,
    /// The spending of the present period, which is this many milliseconds long.
    InPeriod(u64),
    /// This amount, which the account's cell has counted itself.
    Counted(Amounts),
}

/// A request for a reservation.
#[derive(Clone, Serialize, Deserialize)]
pub struct Request {
    /// Names the reservation, which is for one attempt at one call.
    pub claim: String,
    pub need: Need,
    pub allowance: Allowance,
    pub spent: Spent,
}

impl Record for Request {}

#[derive(Serialize, Deserialize)]
pub enum Answer {
    Granted(Grant),
    /// The call would not fit even if no other call were under way.
    Refused(Shortfall),
    /// Calls under way have reserved what this one needs. Ask again after [`next_settlement`].
    Crowded {
        settlements: u64,
        would_fail_for: Option<Shortfall>,
    },
}

impl Record for Answer {}

/// What was used, and the reservation that this replaces.
#[derive(Clone, Serialize, Deserialize)]
pub struct Settlement {
    /// `None` for a use that needed no reservation.
    pub claim: Option<String>,
    #[serde(with = "record::growing")]
    pub used: Amounts,
}

impl Record for Settlement {
    const VERSION: u8 = 2;

    fn upgrade(_: u8, body: &[u8]) -> Result<Self> {
        upgrade::settlement(body)
    }
}

/// Reserves for a call. The call gets what it would get if it were alone, or must wait, so
/// concurrent calls cannot spend the same remainder.
pub async fn reserve(account: &mut Turn, request: &Request) -> Result<Answer> {
    let Request {
        claim,
        need,
        allowance,
        spent,
    } = request;
    let early_settlement = account.receipt::<()>(Receipt::Settlement, claim).await?;
    if early_settlement.is_some() {
        return Err(
            ErrorKind::Conflict.error("the call was given up before its reservation arrived")
        );
    }
    let before = Balance::read(account).await?;
    let mut balance = before.clone();
    let spent = match *spent {
        Spent::Ever => balance.spent,
        Spent::InPeriod(length_ms) => balance.spent_in_period(length_ms, account.now()),
        Spent::Counted(spent) => spent,
    };
    let among_others = allowance.fit(spent.plus(balance.reserved), need);
    let answer = match allowance.fit(spent, need) {
        Err(shortfall) => Answer::Refused(shortfall),
        Ok(grant) if among_others == Ok(grant) => {
            balance.reserved = balance.reserved.plus(grant.amounts);
            account.put_json(Table::Reservations, claim.as_bytes(), &grant.amounts);
            Answer::Granted(grant)
        }
        Ok(_) => Answer::Crowded {
            settlements: balance.settlements,
            would_fail_for: among_others.err(),
        },
    };
    if balance != before {
        balance.save(account);
    }
    Ok(answer)
}

/// Replaces a reservation with what the call has used.
pub async fn settle(account: &mut Turn, settlement: &Settlement) -> Result<()> {
    let mut balance = Balance::read(account).await?;
    if let Some(claim) = &settlement.claim {
        match account.json(Table::Reservations, claim.as_bytes()).await? {
            Some(reserved) => {
                account.delete(Table::Reservations, claim.as_bytes());
                balance.reserved = balance.reserved.minus(reserved);
                balance.settlements += 1;
            }
            // The request may still be on its way. The receipt makes it fail, since nothing would
            // settle it.
            None => {
                account
                    .keep_receipt(Receipt::Settlement, claim, &())
                    .await?
            }
        }
    }
    balance.spent = balance.spent.plus(settlement.used);
    balance.periods.add(settlement.used, account.now());
    balance.save(account);
    Ok(())
}

/// Waits until the account has had more than `settlements` settlements.
pub async fn next_settlement(cells: &Cells, account: &CellId, settlements: u64) -> Result<()> {
    let has_more = |view: View| async move {
        Ok((Balance::read(&view).await?.settlements > settlements).then_some(()))
    };
    cells.until(account, has_more).await
}

/// Asks a cell that holds nothing but an account for a reservation.
#[derive(Clone, Serialize, Deserialize)]
pub struct Reserve(pub Request);

impl crate::cell::Request for Reserve {
    const NAME: &'static str = "account.reserve";
    type Service = Arc<Cells>;
    type Reply = Answer;

    async fn answer(self, cells: &Arc<Cells>, account: &CellId) -> Result<Answer> {
        let mut turn = cells.turn(account).await?;
        let answer = reserve(&mut turn, &self.0).await?;
        turn.commit().await?;
        Ok(answer)
    }
}

/// The behaviour of the cells that hold nothing but an account. They store no allowance: each
/// request brings the one from its run's version.
pub struct Accounts(pub Arc<Cells>);

impl Behaviour for Accounts {
    fn routes(self: Arc<Self>) -> Vec<Route> {
        vec![Route::new::<Reserve, _>(&self.0)]
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        _: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move { settle(turn, &record::decode(&body)?).await })
    }
}
