//! Says in words what a key belongs to, for reports of damage.

use super::keys::{self, Table};

/// A key of a cell's row, taken apart.
struct RowKey<'a> {
    kind: u8,
    /// The cell's app, class and name, between slashes.
    path: String,
    table: u8,
    key: &'a [u8],
}

impl<'a> RowKey<'a> {
    fn parse(stored: &'a [u8]) -> Option<Self> {
        let prefix = keys::cell_of(stored)?;
        let (kind, names) = prefix[3..].split_first()?;
        let names = String::from_utf8_lossy(names);
        let names: Vec<&str> = names.split('\0').filter(|name| !name.is_empty()).collect();
        let (table, rest) = stored[prefix.len()..].split_first()?;
        let (_generation, key) = rest.split_first_chunk::<4>()?;
        Some(Self {
            kind: *kind,
            path: names.join("/"),
            table: *table,
            key,
        })
    }

    fn owner(&self) -> String {
        let kind = match self.kind {
            b'a' => "actor",
            b'b' => "blob",
            b'r' => "run",
            b't' => "topic",
            b'o' => "pool",
            b'q' => "quota",
            _ => "app",
        };
        format!("{kind} {}", self.path)
    }
}

/// Names the cell that has this row, as in `actor shop/cart/ann`. `None` for a key that is no
/// cell's row.
pub fn owner(key: &[u8]) -> Option<String> {
    RowKey::parse(key).map(|row| row.owner())
}

/// Names the value under this key, as in `the storage key "total" of actor shop/cart/ann`.
pub fn describe(key: &[u8]) -> String {
    let Some(row) = RowKey::parse(key) else {
        return format!("the entry {}", hex::encode(key));
    };
    let owner = row.owner();
    match row.table {
        table if table == Table::Storage as u8 => {
            format!(
                "the storage key {:?} of {owner}",
                String::from_utf8_lossy(row.key)
            )
        }
        table if table == Table::Fields as u8 => format!("the fields of {owner}"),
        table if table == Table::Blob as u8 => format!("a part of {owner}"),
        table => format!("row {} in table {table} of {owner}", hex::encode(row.key)),
    }
}
