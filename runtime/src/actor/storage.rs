//! The `storage` import.

use std::collections::BTreeSet;

use super::ActorTurn;
use crate::sandbox::Guest;
use crate::sandbox::bindings::Failure;
use crate::sandbox::bindings::storage::{self, Entry, KeyRange};
use crate::store::Scan;
use crate::store::keys::Table;
use crate::{Limit, Result};

/// What an entry costs beyond its key and value, so that a flood of empty ones is bounded too.
const ENTRY_OVERHEAD_BYTES: usize = 32;
const PAGE_ROWS: usize = 1000;
const PAGE_BYTES: usize = 4 << 20;

fn check_key(scope: &ActorTurn, key: &str) -> Result<()> {
    let limits = scope.class.limits();
    limits.check(Limit::KeySize, key.len(), "a storage key")
}

fn scan_of(range: &KeyRange) -> Scan {
    let mut scan = Scan::prefix(range.prefix.as_deref().unwrap_or_default().as_bytes())
        .reversed(range.reverse);
    if let Some(key) = &range.start {
        scan = scan.starting_at(key.as_bytes());
    }
    if let Some(key) = &range.start_after {
        scan = scan.after(key.as_bytes());
    }
    if let Some(key) = &range.end {
        scan = scan.before(key.as_bytes());
    }
    scan
}

impl storage::Host for Guest {
    async fn get(&mut self, keys: Vec<String>) -> Result<Vec<Option<Vec<u8>>>, Failure> {
        let scope = ActorTurn::of(self)?;
        let mut values = Vec::new();
        let mut bytes = 0;
        for key in keys {
            check_key(scope, &key)?;
            let value = scope.turn.get(Table::Storage, key.as_bytes()).await?;
            bytes += ENTRY_OVERHEAD_BYTES + value.as_ref().map_or(0, |value| value.len());
            scope.check_read(bytes)?;
            values.push(value.map(Vec::from));
            tokio::task::consume_budget().await;
        }
        Ok(values)
    }

    async fn put(&mut self, entries: Vec<Entry>) -> Result<(), Failure> {
        let scope = ActorTurn::of(self)?;
        let mut bytes = 0;
        for Entry { key, value } in &entries {
            check_key(scope, key)?;
            scope.class.limits().check(
                Limit::ValueSize,
                value.len(),
                format_args!("the value of {key:?}"),
            )?;
            bytes += scope
                .turn
                .growth(Table::Storage, key.as_bytes(), value.len());
            scope.check_room(bytes)?;
        }
        for Entry { key, value } in entries {
            scope.turn.put(Table::Storage, key.as_bytes(), value.into());
            tokio::task::consume_budget().await;
        }
        Ok(())
    }

    async fn delete(&mut self, keys: Vec<String>) -> Result<u32, Failure> {
        let scope = ActorTurn::of(self)?;
        let mut present = BTreeSet::new();
        let mut bytes = 0;
        for key in keys {
            check_key(scope, &key)?;
            if scope.turn.contains(Table::Storage, key.as_bytes()).await? {
                bytes += scope.turn.growth(Table::Storage, key.as_bytes(), 0);
                scope.check_room(bytes)?;
                present.insert(key);
            }
            tokio::task::consume_budget().await;
        }
        for key in &present {
            scope.turn.delete(Table::Storage, key.as_bytes());
        }
        scope.has_headroom |= !present.is_empty();
        Ok(present.len() as u32)
    }

    async fn delete_all(&mut self) -> Result<(), Failure> {
        let scope = ActorTurn::of(self)?;
        scope.has_headroom = true;
        Ok(scope.turn.clear(Table::Storage).await?)
    }

    async fn entries(&mut self, range: KeyRange) -> Result<Vec<Entry>, Failure> {
        let scope = ActorTurn::of(self)?;
        let bounds = [&range.start, &range.start_after, &range.end, &range.prefix];
        for key in bounds.into_iter().flatten() {
            check_key(scope, key)?;
        }
        let limit = range.limit.map_or(usize::MAX, |limit| limit as usize);
        let mut rest = scan_of(&range).max_bytes(PAGE_BYTES);
        let mut entries = Vec::new();
        let mut bytes = 0;
        while entries.len() < limit {
            let page = rest.clone().limit(PAGE_ROWS).limit(limit - entries.len());
            let rows = scope.turn.scan(Table::Storage, page.clone()).await?;
            let page_bytes = rows.iter().map(|(_, value)| value.len()).sum();
            let is_full = page.is_filled_by(rows.len(), page_bytes);
            for (key, value) in rows {
                bytes += ENTRY_OVERHEAD_BYTES + key.len() + value.len();
                scope.check_read(bytes)?;
                entries.push(Entry {
                    key: String::from_utf8_lossy(&key).into_owned(),
                    value: value.into(),
                });
            }
            match entries.last() {
                Some(last) if is_full => rest = rest.resume_after(last.key.as_bytes()),
                _ => break,
            }
            tokio::task::yield_now().await;
        }
        Ok(entries)
    }

    async fn load_fields(&mut self) -> Result<Option<Vec<u8>>, Failure> {
        let scope = ActorTurn::of(self)?;
        let fields = scope.turn.get(Table::Fields, b"").await?;
        Ok(fields.map(Vec::from))
    }

    async fn save_fields(&mut self, fields: Vec<u8>) -> Result<(), Failure> {
        let scope = ActorTurn::of(self)?;
        scope
            .class
            .limits()
            .check(Limit::ValueSize, fields.len(), "the actor's fields")?;
        scope.check_room(scope.turn.growth(Table::Fields, b"", fields.len()))?;
        scope.turn.put(Table::Fields, b"", fields.into());
        Ok(())
    }
}
