//! The actor's keys and values.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::storage::{self, Entry, KeyRange};
use crate::sql::{Sql, transaction};
use crate::unknown::{self, Tree};
use crate::{Error, Result, json};

/// An ordered store of the actor's own. Its writes are part of the turn.
///
/// Values are JSON, except through the `_bytes` methods. If a turn reads a value as a type that
/// lacks some of the stored members, and then puts that key, those members are kept. To drop them,
/// delete the key first.
pub struct Storage(pub(crate) ());

fn owned_keys(keys: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    keys.into_iter().map(Into::into).collect()
}

thread_local! {
    /// The values that this turn has read and that have unknown members, by key.
    static READ_WITH_UNKNOWN: RefCell<BTreeMap<String, Tree>> =
        const { RefCell::new(BTreeMap::new()) };
}

pub(crate) fn forget_reads() {
    READ_WITH_UNKNOWN.with_borrow_mut(BTreeMap::clear);
}

fn forget_read(key: &str) {
    READ_WITH_UNKNOWN.with_borrow_mut(|read| read.remove(key));
}

/// Decodes a stored value, and remembers any members that `T` does not know.
fn decode_value<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T> {
    let (value, ignored) = unknown::read(bytes).map_err(|reason| {
        json::type_mismatch::<T>(format_args!("the value of {key:?}"), &reason)
    })?;
    if ignored.is_empty() {
        forget_read(key);
    } else {
        let mut stored = Tree::parse(&String::from_utf8_lossy(bytes))?;
        unknown::mark_ignored(&mut stored, &ignored);
        READ_WITH_UNKNOWN.with_borrow_mut(|read| read.insert(key.into(), stored));
    }
    Ok(value)
}

/// Adds to `json` the unknown members that the key had when this turn read it. Returns `None` if it
/// had none.
fn merge_unknown(key: &str, json: &str) -> Result<Option<Tree>> {
    let would_lose = |names: String| {
        let message = format!(
            "the new value of {key:?} could lose stored members that the code does not know: \
             {names}; deploy a version that knows them, or delete the key first"
        );
        Error::new("invalid_json", message).permanent()
    };
    READ_WITH_UNKNOWN.with_borrow(|read| {
        let Some(stored) = read.get(key) else {
            return Ok(None);
        };
        let merged = unknown::keep(stored, Tree::parse(json)?).map_err(would_lose)?;
        Ok(Some(merged))
    })
}

/// What a key held before a transaction wrote it.
pub(crate) struct Saved {
    value: Option<Vec<u8>>,
    with_unknown: Option<Tree>,
}

impl Saved {
    pub(crate) fn read(key: &str) -> Result<Self> {
        Ok(Self {
            value: Storage(()).get_bytes(key)?,
            with_unknown: READ_WITH_UNKNOWN.with_borrow(|read| read.get(key).cloned()),
        })
    }

    pub(crate) fn restore(self, key: String) -> Result<()> {
        READ_WITH_UNKNOWN.with_borrow_mut(|read| match self.with_unknown {
            Some(tree) => read.insert(key.clone(), tree),
            None => read.remove(&key),
        });
        match self.value {
            Some(value) => storage::put(&[Entry { key, value }])?,
            None => _ = storage::delete(&[key])?,
        }
        Ok(())
    }
}

impl Storage {
    /// The actor's SQLite database.
    pub fn sql(&self) -> Sql {
        Sql(())
    }

    /// Runs `body`. If that returns an error, its changes to SQL and to keys are undone, and the
    /// turn can go on. Its other changes, such as those to fields, stay. Transactions can be nested.
    pub fn transaction<T>(&self, body: impl FnOnce() -> Result<T>) -> Result<T> {
        transaction::run(body)
    }

    /// The value of a key.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        Ok(self.get_many([key])?.pop().flatten())
    }

    /// The value of each key, in the order given.
    pub fn get_many<T: DeserializeOwned>(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<T>>> {
        let keys = owned_keys(keys);
        let values = storage::get(&keys)?.into_iter().zip(&keys);
        values
            .map(|(bytes, key)| bytes.map(|bytes| decode_value(key, &bytes)).transpose())
            .collect()
    }

    /// The value of a key, as it is stored.
    pub fn get_bytes(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(storage::get(&[key.into()])?.pop().flatten())
    }

    /// Sets a key.
    pub fn put(&self, key: &str, value: &(impl Serialize + ?Sized)) -> Result<()> {
        self.put_many([(key, value)])
    }

    /// Sets each key. On an error, none is set.
    pub fn put_many(
        &self,
        entries: impl IntoIterator<Item = (impl Into<String>, impl Serialize)>,
    ) -> Result<()> {
        let mut encoded = Vec::new();
        let mut with_unknown = Vec::new();
        for (key, value) in entries {
            let key: String = key.into();
            transaction::before_write(&key)?;
            let mut json = json::encode(&value)?;
            if let Some(tree) = merge_unknown(&key, &json)? {
                json = tree.to_string();
                with_unknown.push((key.clone(), tree));
            }
            encoded.push(Entry {
                key,
                value: json.into(),
            });
        }
        storage::put(&encoded)?;
        READ_WITH_UNKNOWN.with_borrow_mut(|read| read.extend(with_unknown));
        Ok(())
    }

    /// Sets a key to bytes of any kind.
    pub fn put_bytes(&self, key: &str, value: impl Into<Vec<u8>>) -> Result<()> {
        transaction::before_write(key)?;
        storage::put(&[Entry {
            key: key.into(),
            value: value.into(),
        }])?;
        forget_read(key);
        Ok(())
    }

    /// Removes a key, and says whether it was there.
    pub fn delete(&self, key: &str) -> Result<bool> {
        Ok(self.delete_many([key])? > 0)
    }

    /// Removes each key, and returns how many were there.
    pub fn delete_many(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<u32> {
        let keys = owned_keys(keys);
        for key in &keys {
            transaction::before_write(key)?;
        }
        let count = storage::delete(&keys)?;
        for key in &keys {
            forget_read(key);
        }
        Ok(count)
    }

    /// Removes every key, however many. The fields, the alarm and the SQL database stay.
    pub fn delete_all(&self) -> Result<()> {
        transaction::before_delete_all()?;
        storage::delete_all()?;
        forget_reads();
        Ok(())
    }

    /// The entries of a range, in the order of their keys' UTF-8 bytes.
    pub fn list<T: DeserializeOwned>(&self, range: Range) -> Result<Vec<(String, T)>> {
        self.list_bytes(range)?
            .into_iter()
            .map(|(key, bytes)| decode_value(&key, &bytes).map(|value| (key, value)))
            .collect()
    }

    /// Like [`Storage::list`], with the values as they are stored.
    pub fn list_bytes(&self, range: Range) -> Result<Vec<(String, Vec<u8>)>> {
        let entries = storage::entries(&range.0)?.into_iter();
        Ok(entries.map(|entry| (entry.key, entry.value)).collect())
    }
}

/// Which keys to list: `Range::all().prefix("user/").limit(10)`.
#[derive(Clone, Debug)]
pub struct Range(KeyRange);

impl Range {
    /// Every key.
    pub fn all() -> Self {
        Self(KeyRange {
            start: None,
            start_after: None,
            end: None,
            prefix: None,
            reverse: false,
            limit: None,
        })
    }

    /// Only keys that start with `prefix`.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self(KeyRange {
            prefix: Some(prefix.into()),
            ..self.0
        })
    }

    /// Only `key` and those after it.
    pub fn start(self, key: impl Into<String>) -> Self {
        Self(KeyRange {
            start: Some(key.into()),
            ..self.0
        })
    }

    /// Only keys after `key`.
    pub fn start_after(self, key: impl Into<String>) -> Self {
        Self(KeyRange {
            start_after: Some(key.into()),
            ..self.0
        })
    }

    /// Only keys before `key`.
    pub fn end(self, key: impl Into<String>) -> Self {
        Self(KeyRange {
            end: Some(key.into()),
            ..self.0
        })
    }

    /// The same range, from its last key. Get the next page with [`Range::end`].
    pub fn reverse(self) -> Self {
        Self(KeyRange {
            reverse: true,
            ..self.0
        })
    }

    /// At most `limit` entries.
    pub fn limit(self, limit: u32) -> Self {
        Self(KeyRange {
            limit: Some(limit),
            ..self.0
        })
    }
}
