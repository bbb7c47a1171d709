//! Host records: postcard behind a version byte.
//!
//! Postcard has no field names. To change a stored type, write that type alone under a new version byte, and keep
//! reading the old one. A cell's `Work` is also a key, so it can only gain variants.

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{ErrorKind, Result};

const VERSION: u8 = 1;

pub fn encode<T: Serialize>(record: &T) -> Bytes {
    let mut bytes = Vec::with_capacity(64);
    bytes.push(VERSION);
    // Postcard fails only on sequences of unknown length, which no record has.
    postcard::to_extend(record, bytes).expect("records have known lengths").into()
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let name = std::any::type_name::<T>();
    match bytes.split_first() {
        Some((&VERSION, body)) => postcard::from_bytes(body).map_err(|error| damaged(format!("{name}: {error}"))),
        Some((version, _)) if *version > VERSION => Err(ErrorKind::StoreTooNew
            .error(format!("a record ({name}) has version {version}, from a later Torpor; upgrade this one"))),
        _ => Err(damaged(format!("{name}: no version"))),
    }
}

/// JSON text, for a record that people read and that will gain members.
pub fn json<T: Serialize>(record: &T) -> String {
    serde_json::to_string(record).expect("records have text for keys")
}

pub fn encode_json<T: Serialize>(record: &T) -> Bytes {
    encode(&json(record))
}

pub fn decode_json<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let malformed = |error| damaged(format!("{}: {error}", std::any::type_name::<T>()));
    serde_json::from_str(&decode::<String>(bytes)?).map_err(malformed)
}

/// For `#[serde(with)]`: a field that will gain members, and so is JSON text within a postcard record.
pub mod growing {
    use serde::de::{DeserializeOwned, Error};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize, S: Serializer>(field: &T, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() { field.serialize(to) } else { super::json(field).serialize(to) }
    }

    pub fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
        if from.is_human_readable() {
            return T::deserialize(from);
        }
        serde_json::from_str(<&str>::deserialize(from)?).map_err(D::Error::custom)
    }
}

pub fn damaged(what: impl std::fmt::Display) -> crate::Error {
    ErrorKind::StoreDamaged.error(format!("the store is damaged ({what}); restore the data folder from a backup"))
}
