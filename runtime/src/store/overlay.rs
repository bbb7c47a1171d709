//! Reading a range through writes that lie over it: a turn's own, a cell's pending ones, a
//! memtable.
//!
//! A scan for one row must not walk over all the deletes beyond that row. So a [`Layer`] takes a
//! limited number of deletes, and [`read`] tries again with more if those did not reach far enough.

use std::collections::BTreeMap;

use bytes::Bytes;

use super::{Row, Scan};

/// How many deletes a layer takes at the first try, unless the scan asks for more rows than this.
const FIRST_MAX_DELETES: usize = 64;

#[cfg(test)]
thread_local! {
    /// How many writes the layers on this thread have taken.
    pub static WRITES_TAKEN: std::cell::Cell<usize> = const { std::cell::Cell::new(0) };
}

/// The rows of a scan, or `None` if a layer ended before they were all found.
pub type Attempt = Option<Vec<Row>>;

/// Calls `attempt` with a growing number of deletes for each layer to take, until it has the rows
/// of `scan`.
pub async fn read<F, E>(scan: &Scan, attempt: impl Fn(usize) -> F) -> Result<Vec<Row>, E>
where
    F: Future<Output = Result<Attempt, E>>,
{
    let mut max_deletes = scan.limit.max(FIRST_MAX_DELETES);
    loop {
        if let Some(rows) = attempt(max_deletes).await? {
            return Ok(rows);
        }
        max_deletes = max_deletes.saturating_mul(8);
    }
}

/// The first writes that can affect a scan, in the scan's direction.
pub struct Layer {
    writes: Vec<(Bytes, Option<Bytes>)>,
    deletes: usize,
    /// The first delete that there was no room for. The layer says nothing from this key on.
    cut_at: Option<Bytes>,
}

impl Layer {
    /// Take the layer before reading what is below it. A write that moves down meanwhile is then
    /// seen in one of the two.
    pub fn of<V>(
        writes: &BTreeMap<Bytes, V>,
        scan: &Scan,
        max_deletes: usize,
        value_of: impl Fn(&V) -> &Option<Bytes>,
    ) -> Self {
        let mut layer = Self {
            writes: Vec::new(),
            deletes: 0,
            cut_at: None,
        };
        let mut bytes = 0;
        for (key, value) in scan.walk(writes.range::<[u8], _>(scan.bounds())) {
            if scan.is_filled_by(layer.writes.len() - layer.deletes, bytes) {
                break;
            }
            match value_of(value) {
                Some(value) => bytes += value.len(),
                None if layer.deletes < max_deletes => layer.deletes += 1,
                None => {
                    layer.cut_at = Some(key.clone());
                    break;
                }
            }
            layer.writes.push((key.clone(), value_of(value).clone()));
        }
        #[cfg(test)]
        WRITES_TAKEN.set(WRITES_TAKEN.get() + layer.writes.len());
        layer
    }

    /// The rows of `scan` with this layer applied to what `below` reads.
    pub async fn over<F, E>(self, scan: Scan, below: impl Fn(Scan) -> F) -> Result<Attempt, E>
    where
        F: Future<Output = Result<Attempt, E>>,
    {
        if self.writes.is_empty() {
            return below(scan).await;
        }
        let scan = match &self.cut_at {
            Some(key) => scan.stop_at(key),
            None => scan,
        };
        let mut rest = Some(Scan {
            limit: scan.limit.saturating_add(self.deletes),
            ..scan.clone()
        });
        let mut upper = self.writes.into_iter().peekable();
        let mut lower = Vec::<Row>::new().into_iter().peekable();
        let mut rows = Vec::new();
        let mut bytes = 0;
        while !scan.is_filled_by(rows.len(), bytes) {
            if lower.len() == 0
                && let Some(part) = rest.take()
            {
                let Some(found) = below(part.clone()).await? else {
                    return Ok(None);
                };
                rest = match found.last() {
                    Some((key, _)) if part.is_filled_by_rows(&found) => {
                        Some(part.resume_after(key))
                    }
                    _ => None,
                };
                lower = found.into_iter().peekable();
            }
            let mut comes_first = |key: &Bytes| {
                upper
                    .peek()
                    .is_none_or(|(next, _)| key != next && (key < next) != scan.reverse)
            };
            let (key, value) = match lower.next_if(|(key, _)| comes_first(key)) {
                Some((key, value)) => (key, Some(value)),
                None => {
                    let Some(write) = upper.next() else {
                        return Ok(self.cut_at.is_none().then_some(rows));
                    };
                    // The write hides the row below that has its key.
                    lower.next_if(|(key, _)| *key == write.0);
                    write
                }
            };
            if let Some(value) = value {
                bytes += value.len();
                rows.push((key, value));
            }
        }
        Ok(Some(rows))
    }
}
