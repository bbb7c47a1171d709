//! What a cell remembers for a while, in order to recognise a repeat.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Turn, View, Work};
use crate::Result;
use crate::store::keys::{self, Table};

/// A receipt lasts at least this long.
const LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// Receipts expire in batches, at most this much late.
const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

/// What a receipt is for. The number is part of its key.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum Receipt {
    Call = 0,
    Message = 1,
}

impl Receipt {
    fn key(self, key: &str) -> Vec<u8> {
        [&[self as u8], key.as_bytes()].concat()
    }
}

impl View {
    pub async fn receipt<T: DeserializeOwned>(&self, kind: Receipt, key: &str) -> Result<Option<T>> {
        self.record(Table::Receipts, &kind.key(key)).await
    }
}

impl Turn {
    /// Keeps `record` under a key that has no receipt yet.
    pub async fn keep_receipt<T: Serialize>(&mut self, kind: Receipt, key: &str, record: &T) -> Result<()> {
        let (key, expiry) = (kind.key(key), self.now() + LIFETIME);
        self.put_record(Table::Receipts, &key, record);
        self.put(Table::ReceiptExpiry, &keys::timed(expiry, &key), Default::default());
        self.due_by(&Work::Expire, expiry + SWEEP_INTERVAL).await
    }

    pub async fn drop_receipts(&mut self) -> Result<()> {
        self.clear(Table::Receipts).await?;
        self.clear(Table::ReceiptExpiry).await?;
        self.set_due(&Work::Expire, None).await
    }

    pub(super) async fn expire_receipts(&mut self) -> Result<()> {
        for (key, _) in self.scan(Table::ReceiptExpiry, self.elapsed().limit(1000)).await? {
            self.delete(Table::Receipts, keys::split_timed(&key)?.1);
            self.delete(Table::ReceiptExpiry, &key);
        }
        let next = self.first_time(Table::ReceiptExpiry).await?;
        let next = next.map(|expiry| if expiry <= self.now() { expiry } else { expiry + SWEEP_INTERVAL });
        self.set_due(&Work::Expire, next).await
    }
}
