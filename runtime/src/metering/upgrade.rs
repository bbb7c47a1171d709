//! Reads the accounts that release 0.1.0 stored, and the mail that was on its way to them.
//!
//! The reservations of that release are dropped: no call is under way after an upgrade.

use serde::{Deserialize, Serialize};

use super::account::{self, Balance, Settlement};
use super::allowance::Amounts;
use super::periods::{Period, Periods};
use super::usage::Usage;
use crate::cell::{Kind, Turn, View};
use crate::store::keys::Table;
use crate::store::record::{self, Record};
use crate::{Result, Timestamp};

/// All that one run of a tree had spent by its entry `seq`. Under the empty key it is the tree's
/// sum.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Share {
    spent: Usage,
    reserved: Usage,
    seq: u64,
}

impl Record for Share {}

/// Tool calls, tokens in and tokens out.
type Counts = [u64; 3];

#[derive(Deserialize)]
struct QuotaState {
    period_end: Timestamp,
    drawn: Counts,
    /// The part of `drawn` that was only reserved.
    reserved: Counts,
}

impl Record for QuotaState {}

fn amounts([admitted_tool_calls, tokens_in, tokens_out]: Counts) -> Amounts {
    Amounts {
        usage: Usage {
            tokens_in,
            tokens_out,
            ..Usage::default()
        },
        admitted_tool_calls,
        working_ms: 0,
    }
}

/// The balance of an account that has no [`Balance`] row yet.
pub(super) async fn balance(account: &View) -> Result<Balance> {
    let mut balance = Balance::default();
    if account.id().kind() == Kind::Run {
        let sum: Share = account
            .record(Table::Shares, b"")
            .await?
            .unwrap_or_default();
        balance.spent = sum.spent.into();
    } else if let Some(quota) = account.record::<QuotaState>(Table::QuotaState, b"").await? {
        let spent = amounts(quota.drawn).minus(amounts(quota.reserved));
        balance.periods = Periods(vec![Period {
            length_ms: None,
            end: quota.period_end,
            spent,
        }]);
    }
    Ok(balance)
}

pub(super) fn settlement(body: &[u8]) -> Result<Settlement> {
    let (_claim, used): (String, Counts) = record::body(body)?;
    Ok(Settlement {
        claim: None,
        used: amounts(used),
    })
}

/// Adds to a tree's account what a run has spent since its last share.
pub async fn settle_share(root: &mut Turn, run: &str, share: Share) -> Result<()> {
    let earlier: Share = root
        .record(Table::Shares, run.as_bytes())
        .await?
        .unwrap_or_default();
    if share.seq < earlier.seq {
        return Ok(());
    }
    root.put_record(Table::Shares, run.as_bytes(), &share);
    let settlement = Settlement {
        claim: None,
        used: share.spent.minus(earlier.spent).into(),
    };
    account::settle(root, &settlement).await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settlement_of_the_first_version_counts_its_tokens() {
        let settlement: Settlement = record::decode(b"\x01\x05run:1\x00\x64\x28").unwrap();
        assert_eq!(settlement.claim, None);
        assert_eq!(settlement.used, amounts([0, 100, 40]));
    }
}
