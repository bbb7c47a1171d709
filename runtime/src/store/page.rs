//! How every list is paged.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::{Row, Scan};
use crate::{ErrorKind, Result};

const DEFAULT_ITEMS: usize = 100;
const MAX_ITEMS: usize = 1000;
const MAX_BYTES: usize = 4 << 20;

/// Part of a list.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
#[schemars(rename = "{T}Page")]
pub struct Page<T> {
    /// The items, in the list's order.
    pub items: Vec<T>,
    /// The cursor of the next page; `None` at the end of the list.
    pub next: Option<String>,
}

/// Which part of a list is wanted. The default is its first 100 items.
#[derive(Clone, Debug, Default, Deserialize, schemars::JsonSchema)]
pub struct Paging {
    cursor: Option<String>,
    limit: Option<usize>,
}

impl Paging {
    /// Continues from the `next` of an earlier page.
    pub fn cursor(self, cursor: impl Into<String>) -> Self {
        Self {
            cursor: Some(cursor.into()),
            ..self
        }
    }

    /// Asks for up to `limit` items; a page has at most 1,000.
    pub fn limit(self, limit: usize) -> Self {
        Self {
            limit: Some(limit),
            ..self
        }
    }

    /// Narrows `scan` to this page. It reads one row more, to learn whether there is a next page.
    pub(crate) fn narrow(&self, scan: Scan) -> Result<Scan> {
        let scan = scan.limit(self.items() + 1).max_bytes(MAX_BYTES);
        let Some(cursor) = &self.cursor else {
            return Ok(scan);
        };
        let key = URL_SAFE_NO_PAD.decode(cursor).map_err(|_| {
            ErrorKind::InvalidRequest
                .error("the cursor is malformed; pass the `next` of the previous page unchanged")
        })?;
        Ok(scan.resume_after(&key))
    }

    /// Makes the page from the rows that the narrowed scan gave.
    pub(crate) fn page<T>(
        &self,
        mut rows: Vec<Row>,
        item: impl FnMut(Row) -> Result<T>,
    ) -> Result<Page<T>> {
        let bytes: usize = rows
            .iter()
            .map(|(key, value)| key.len() + value.len())
            .sum();
        let has_more = rows.len() > self.items() || bytes >= MAX_BYTES;
        rows.truncate(self.items());
        let next = match rows.last() {
            Some((key, _)) if has_more => Some(URL_SAFE_NO_PAD.encode(key)),
            _ => None,
        };
        Ok(Page {
            items: rows.into_iter().map(item).collect::<Result<_>>()?,
            next,
        })
    }

    fn items(&self) -> usize {
        self.limit.unwrap_or(DEFAULT_ITEMS).clamp(1, MAX_ITEMS)
    }
}
