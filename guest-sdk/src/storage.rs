//! The actor's keys and values.

use std::cell::RefCell;
use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::storage::{self, Entry, KeyRange};
use crate::unknown::{self, Tree};
use crate::{Error, Result, json};

/// An ordered store of the actor's own. Its writes are part of the turn.
///
/// Values are JSON, except through the `_bytes` methods. If a turn reads a value as a type that lacks some of its
/// members and then puts that key, those members stay. To be rid of them, delete the key first.
pub struct Storage(pub(crate) ());

fn owned(keys: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    keys.into_iter().map(Into::into).collect()
}

thread_local! {
    /// The values with unknown members that this turn has read, by key.
    static READ_IN_PART: RefCell<BTreeMap<String, Tree>> = const { RefCell::new(BTreeMap::new()) };
}

pub(crate) fn forget_reads() {
    READ_IN_PART.with_borrow_mut(BTreeMap::clear);
}

/// Notes what a key now holds, if that has unknown members.
fn note(key: &str, value: Option<Tree>) {
    READ_IN_PART.with_borrow_mut(|read| match value {
        Some(value) => read.insert(key.into(), value),
        None => read.remove(key),
    });
}

fn value_of<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T> {
    let (value, ignored) = unknown::read(bytes)
        .map_err(|fault| json::misfit::<T>(format_args!("the value of {key:?}"), &fault))?;
    let mut with_unknown = None;
    if !ignored.is_empty() {
        let stored = with_unknown.insert(Tree::parse(&String::from_utf8_lossy(bytes))?);
        unknown::mark_ignored(stored, &ignored);
    }
    note(key, with_unknown);
    Ok(value)
}

/// `json` with the unknown members that the key had when this turn read it; `None` if it had none.
fn merged(key: &str, json: &str) -> Result<Option<Tree>> {
    READ_IN_PART.with_borrow(|read| {
        let Some(stored) = read.get(key) else { return Ok(None) };
        unknown::keep(stored, Tree::parse(json)?).map(Some).map_err(|names| {
            let message = format!(
                "the new value of {key:?} could lose stored members that the code does not know: {names}; deploy a \
                 version that knows them, or delete the key first"
            );
            Error::new("invalid_json", message).permanent()
        })
    })
}

impl Storage {
    /// The value of a key.
    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        Ok(self.get_many([key])?.pop().flatten())
    }

    /// The value of each key, in the order given.
    pub fn get_many<T: DeserializeOwned>(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<T>>> {
        let keys = owned(keys);
        let values = storage::get(&keys)?.into_iter().zip(&keys);
        values
            .map(|(bytes, key)| bytes.map(|bytes| value_of(key, &bytes)).transpose())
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

    /// Sets each key; on an error, none.
    pub fn put_many(
        &self,
        entries: impl IntoIterator<Item = (impl Into<String>, impl Serialize)>,
    ) -> Result<()> {
        let mut encoded = Vec::new();
        let mut with_unknown = Vec::new();
        for (key, value) in entries {
            let key: String = key.into();
            let mut json = json::encode(&value)?;
            if let Some(tree) = merged(&key, &json)? {
                json = tree.to_string();
                with_unknown.push((key.clone(), tree));
            }
            encoded.push(Entry {
                key,
                value: json.into(),
            });
        }
        storage::put(&encoded)?;
        READ_IN_PART.with_borrow_mut(|read| read.extend(with_unknown));
        Ok(())
    }

    /// Sets a key to bytes of any kind.
    pub fn put_bytes(&self, key: &str, value: impl Into<Vec<u8>>) -> Result<()> {
        storage::put(&[Entry {
            key: key.into(),
            value: value.into(),
        }])?;
        note(key, None);
        Ok(())
    }

    /// Removes a key, and says whether it was there.
    pub fn delete(&self, key: &str) -> Result<bool> {
        Ok(self.delete_many([key])? > 0)
    }

    /// Removes each key, and returns how many were there.
    pub fn delete_many(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<u32> {
        let keys = owned(keys);
        let count = storage::delete(&keys)?;
        keys.iter().for_each(|key| note(key, None));
        Ok(count)
    }

    /// Removes every key, however many. The fields and the alarm stay.
    pub fn delete_all(&self) -> Result<()> {
        storage::delete_all()?;
        forget_reads();
        Ok(())
    }

    /// The entries of a range, in the order of their keys' UTF-8 bytes.
    pub fn list<T: DeserializeOwned>(&self, range: Range) -> Result<Vec<(String, T)>> {
        self.list_bytes(range)?
            .into_iter()
            .map(|(key, bytes)| value_of(&key, &bytes).map(|value| (key, value)))
            .collect()
    }

    /// As [`Storage::list`], with the values as they are stored.
    pub fn list_bytes(&self, range: Range) -> Result<Vec<(String, Vec<u8>)>> {
        Ok(storage::entries(&range.0)?
            .into_iter()
            .map(|entry| (entry.key, entry.value))
            .collect())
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
