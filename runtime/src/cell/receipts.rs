//! What a cell remembers for a while, in order to recognise a repeat.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Turn, View, Work};
use crate::Result;
use crate::store::keys::{self, Table};
use crate::store::record::Record;

/// A receipt lasts at least this long.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// Receipts expire in batches, at most this much late.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// What a receipt is for. The number is part of its key.
#[derive(Clone, Copy, Serialize, serde::Deserialize)]
#[repr(u8)]
pub enum Receipt {
    Call = 0,
    Message = 1,
    /// The answer to a run's call.
    Effect = 2,
    /// A sender's last number, which is in a table of its own so that it outlives the cell's
    /// deletion.
    Sender = 3,
    /// The idempotency key of a send.
    Send = 4,
    /// A call was settled that had no reservation, so a late request for that must be refused.
    Settlement = 16,
}

impl Receipt {
    /// The receipt's key for a principal's idempotency key. Neither of those can hold a control
    /// character.
    pub fn owned_key(principal: &str, key: &str) -> String {
        format!("{key}\0{principal}")
    }

    fn key(self, key: &str) -> Vec<u8> {
        [&[self as u8], key.as_bytes()].concat()
    }
}

impl View {
    pub async fn receipt<T: Record + DeserializeOwned>(
        &self,
        kind: Receipt,
        key: &str,
    ) -> Result<Option<T>> {
        if let Some(found) = self.record(Table::Receipts, &kind.key(key)).await? {
            return Ok(Some(found));
        }
        match (kind, key.split_once('\0')) {
            // Release 0.1.0 kept no principal with a key. Until such a receipt expires, it counts
            // for every principal.
            (Receipt::Call | Receipt::Send, Some((bare_key, _))) => {
                self.record(Table::Receipts, &kind.key(bare_key)).await
            }
            _ => Ok(None),
        }
    }
}

impl Turn {
    /// Keeps `record` under a key that has no receipt yet.
    pub async fn keep_receipt<T: Record + Serialize>(
        &mut self,
        kind: Receipt,
        key: &str,
        record: &T,
    ) -> Result<()> {
        self.hold_receipt(kind, key, record);
        self.release_receipt(kind, key, Bytes::new()).await
    }

    /// Keeps `record` until it is released.
    pub fn hold_receipt<T: Record + Serialize>(&mut self, kind: Receipt, key: &str, record: &T) {
        self.put_record(Table::Receipts, &kind.key(key), record);
    }

    /// Starts a receipt's lifetime. Unless `if_still` is empty, it expires only if it then has that
    /// value.
    pub async fn release_receipt(
        &mut self,
        kind: Receipt,
        key: &str,
        if_still: Bytes,
    ) -> Result<()> {
        let expiry = self.now() + LIFETIME;
        self.put(
            Table::ReceiptExpiry,
            &keys::timed(expiry, &kind.key(key)),
            if_still,
        );
        self.due_by(&Work::Expire, expiry + SWEEP_INTERVAL).await
    }

    pub async fn drop_receipts(&mut self) -> Result<()> {
        self.clear(Table::Receipts).await?;
        self.clear(Table::ReceiptExpiry).await?;
        self.set_due(&Work::Expire, None).await
    }

    pub(super) async fn expire_receipts(&mut self) -> Result<()> {
        for (key, if_still) in self
            .scan(Table::ReceiptExpiry, self.elapsed().limit(1000))
            .await?
        {
            let (table, receipt) = match keys::split_timed(&key)?.1 {
                [kind, sender @ ..] if *kind == Receipt::Sender as u8 => (Table::Received, sender),
                receipt => (Table::Receipts, receipt),
            };
            if if_still.is_empty() || self.get(table, receipt).await? == Some(if_still) {
                self.delete(table, receipt);
            }
            self.delete(Table::ReceiptExpiry, &key);
        }
        let next = self.first_time(Table::ReceiptExpiry).await?;
        let next = next.map(|expiry| {
            if expiry <= self.now() {
                expiry
            } else {
                expiry + SWEEP_INTERVAL
            }
        });
        self.set_due(&Work::Expire, next).await
    }
}
