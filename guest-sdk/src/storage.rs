//! The actor's keys and values.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::bindings::storage::{self, Entry, KeyRange};
use crate::{Result, json};

/// An ordered store of the actor's own. Its writes are part of the turn.
///
/// Values are JSON, except through the `_bytes` methods.
pub struct Storage(pub(crate) ());

fn owned(keys: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
    keys.into_iter().map(Into::into).collect()
}

fn value_of<T: DeserializeOwned>(key: &str, bytes: &[u8]) -> Result<T> {
    json::decode(bytes, format_args!("the value of {key:?}"))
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
        values.map(|(bytes, key)| bytes.map(|bytes| value_of(key, &bytes)).transpose()).collect()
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
    pub fn put_many(&self, entries: impl IntoIterator<Item = (impl Into<String>, impl Serialize)>) -> Result<()> {
        let entries =
            entries.into_iter().map(|(key, value)| Ok(Entry { key: key.into(), value: json::encode(&value)?.into() }));
        Ok(storage::put(&entries.collect::<Result<Vec<_>>>()?)?)
    }

    /// Sets a key to bytes of any kind.
    pub fn put_bytes(&self, key: &str, value: impl Into<Vec<u8>>) -> Result<()> {
        Ok(storage::put(&[Entry { key: key.into(), value: value.into() }])?)
    }

    /// Removes a key, and says whether it was there.
    pub fn delete(&self, key: &str) -> Result<bool> {
        Ok(self.delete_many([key])? > 0)
    }

    /// Removes each key, and returns how many were there.
    pub fn delete_many(&self, keys: impl IntoIterator<Item = impl Into<String>>) -> Result<u32> {
        Ok(storage::delete(&owned(keys))?)
    }

    /// Removes every key, however many. The fields and the alarm stay.
    pub fn delete_all(&self) -> Result<()> {
        Ok(storage::delete_all()?)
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
        Ok(storage::entries(&range.0)?.into_iter().map(|entry| (entry.key, entry.value)).collect())
    }
}

/// Which keys to list: `Range::all().prefix("user/").limit(10)`.
#[derive(Clone, Debug)]
pub struct Range(KeyRange);

impl Range {
    /// Every key.
    pub fn all() -> Self {
        Self(KeyRange { start: None, start_after: None, end: None, prefix: None, reverse: false, limit: None })
    }

    /// Only keys that start with `prefix`.
    pub fn prefix(self, prefix: impl Into<String>) -> Self {
        Self(KeyRange { prefix: Some(prefix.into()), ..self.0 })
    }

    /// Only `key` and those after it.
    pub fn start(self, key: impl Into<String>) -> Self {
        Self(KeyRange { start: Some(key.into()), ..self.0 })
    }

    /// Only keys after `key`.
    pub fn start_after(self, key: impl Into<String>) -> Self {
        Self(KeyRange { start_after: Some(key.into()), ..self.0 })
    }

    /// Only keys before `key`.
    pub fn end(self, key: impl Into<String>) -> Self {
        Self(KeyRange { end: Some(key.into()), ..self.0 })
    }

    /// The same range, from its last key. Get the next page with [`Range::end`].
    pub fn reverse(self) -> Self {
        Self(KeyRange { reverse: true, ..self.0 })
    }

    /// At most `limit` entries.
    pub fn limit(self, limit: u32) -> Self {
        Self(KeyRange { limit: Some(limit), ..self.0 })
    }
}
