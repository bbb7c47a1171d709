//! Receipts: records that a cell keeps for a while, in order to recognise a repeated request.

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
    /// The number of the last message from a sender. It is in a table of its own, so that it
    /// outlives the receiver's deletion.
    Sender = 3,
    /// The idempotency key of a send.
    Send = 4,
    /// Marks a call whose settlement reached an account before its request for a reservation. If
    /// that request still arrives it is refused, since nothing would settle it.
    Settlement = 16,
    /// The run that answers a chat's message.
    ChatMessage = 5,
}

impl Receipt {
    /// The receipt's key for a principal's idempotency key. Neither the principal nor the key can
    /// hold a control character.
    pub fn owned_key(principal: &str, key: &str) -> String {
        format!("{key}\0{principal}")
    }

    fn key(self, key: &str) -> Vec<u8> {
        [&[self as u8], key.as_bytes()].concat()
    }
}

impl View {
    pub async fn has_receipt(&self, kind: Receipt, key: &str) -> Result<bool> {
        self.contains(Table::Receipts, &kind.key(key)).await
    }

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
    /// Keeps `record` for [`LIFETIME`], under a key that has no receipt yet.
    pub async fn keep_receipt<T: Record + Serialize>(
        &mut self,
        kind: Receipt,
        key: &str,
        record: &T,
    ) -> Result<()> {
        self.hold_receipt(kind, key, record);
        self.release_receipt(kind, key, None).await
    }

    /// Keeps `record` with no expiry, until [`Turn::release_receipt`] starts its lifetime.
    pub fn hold_receipt<T: Record + Serialize>(&mut self, kind: Receipt, key: &str, record: &T) {
        self.put_record(Table::Receipts, &kind.key(key), record);
    }

    /// Starts a receipt's lifetime. With `expected`, the receipt is deleted at its expiry only if
    /// it still has that value.
    pub async fn release_receipt(
        &mut self,
        kind: Receipt,
        key: &str,
        expected: Option<Bytes>,
    ) -> Result<()> {
        let expiry = self.now() + LIFETIME;
        let expiry_key = keys::timed(expiry, &kind.key(key));
        // `None` is stored as no bytes. No encoded record is empty.
        self.put(
            Table::ReceiptExpiry,
            &expiry_key,
            expected.unwrap_or_default(),
        );
        self.due_by(&Work::Expire, expiry + SWEEP_INTERVAL).await
    }

    pub async fn drop_receipts(&mut self) -> Result<()> {
        self.clear(Table::Receipts).await?;
        self.clear(Table::ReceiptExpiry).await?;
        self.set_due(&Work::Expire, None).await
    }

    pub(super) async fn expire_receipts(&mut self) -> Result<()> {
        let expired = self.elapsed().limit(1000);
        for (key, expected) in self.scan(Table::ReceiptExpiry, expired).await? {
            let (table, receipt) = match keys::split_timed(&key)?.1 {
                [kind, sender @ ..] if *kind == Receipt::Sender as u8 => (Table::Received, sender),
                receipt => (Table::Receipts, receipt),
            };
            if expected.is_empty() || self.get(table, receipt).await? == Some(expected) {
                self.delete(table, receipt);
            }
            self.delete(Table::ReceiptExpiry, &key);
        }
        let next = match self.first_time(Table::ReceiptExpiry).await? {
            Some(expiry) if expiry > self.now() => Some(expiry + SWEEP_INTERVAL),
            overdue_or_none => overdue_or_none,
        };
        self.set_due(&Work::Expire, next).await
    }
}
