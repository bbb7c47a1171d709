//! Reading a range through writes that lie over it: a turn's own, a cell's pending ones, a memtable.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Row, Scan};
use crate::Result;

/// The writes that can bear on a scan, in its direction.
pub struct Layer(Vec<(Bytes, Option<Bytes>)>);

impl Layer {
    /// Take the layer before reading what is below it: a write that moves down is then seen in one of them.
    pub fn of<V>(writes: &BTreeMap<Bytes, V>, scan: &Scan, value_of: impl Fn(&V) -> &Option<Bytes>) -> Self {
        let (mut entries, mut rows, mut bytes) = (Vec::new(), 0, 0);
        for (key, value) in scan.walk(writes.range::<[u8], _>(scan.bounds())) {
            if scan.is_filled_by(rows, bytes) {
                break;
            }
            if let Some(value) = value_of(value) {
                (rows, bytes) = (rows + 1, bytes + value.len());
            }
            entries.push((key.clone(), value_of(value).clone()));
        }
        Self(entries)
    }

    /// The rows of `scan` with this layer applied to what `below` reads.
    pub async fn over<F>(self, scan: Scan, below: impl Fn(Scan) -> F) -> Result<Vec<Row>>
    where
        F: Future<Output = Result<Vec<Row>>>,
    {
        if self.0.is_empty() {
            return below(scan).await;
        }
        let deletes = self.0.iter().filter(|(_, value)| value.is_none()).count();
        let mut rest = Some(Scan { limit: scan.limit.saturating_add(deletes), ..scan.clone() });
        let mut upper = self.0.into_iter().peekable();
        let mut lower = Vec::<Row>::new().into_iter().peekable();
        let (mut rows, mut bytes) = (Vec::new(), 0);
        while !scan.is_filled_by(rows.len(), bytes) {
            if let Some(part) = rest.take_if(|_| lower.len() == 0) {
                let found = below(part.clone()).await?;
                let filled = part.is_filled_by(found.len(), found.iter().map(|(_, value)| value.len()).sum());
                rest = found.last().filter(|_| filled).map(|(key, _)| part.resume_after(key));
                lower = found.into_iter().peekable();
            }
            let mut comes_first =
                |key: &Bytes| upper.peek().is_none_or(|(next, _)| key != next && (key < next) != scan.reverse);
            let (key, value) = match lower.next_if(|(key, _)| comes_first(key)) {
                Some((key, value)) => (key, Some(value)),
                None => {
                    let Some(write) = upper.next() else { break };
                    lower.next_if(|(key, _)| *key == write.0);
                    write
                }
            };
            if let Some(value) = value {
                bytes += value.len();
                rows.push((key, value));
            }
        }
        Ok(rows)
    }
}
