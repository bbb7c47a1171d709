//! The host's records: postcard, behind a byte with the version of the record's type.

use std::collections::BTreeMap;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, ErrorKind, Result, Timestamp};

/// A type that is stored, or sent to another cell, on its own.
///
/// Postcard has no field names, so any change to the fields of the type, or of a type inside it,
/// needs a new version. Raise `VERSION`, keep the old shape as a struct for `upgrade` to read, and
/// test that on bytes of the old release. An enum can gain variants at its end without that. A
/// cell's `Work` is also a key, so it can change in no other way.
pub trait Record {
    const VERSION: u8 = 1;

    /// Reads the body of a record of an earlier version, usually with [`body`].
    fn upgrade(version: u8, _body: &[u8]) -> Result<Self>
    where
        Self: Sized,
    {
        Err(damaged(format_args!(
            "{} never had the version {version}",
            std::any::type_name::<Self>()
        )))
    }
}

pub fn encode<T: Record + Serialize>(record: &T) -> Bytes {
    let mut bytes = Vec::with_capacity(64);
    bytes.push(T::VERSION);
    // Postcard fails only on sequences of unknown length, which no record has.
    postcard::to_extend(record, bytes)
        .expect("records have known lengths")
        .into()
}

pub fn decode<T: Record + DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    let name = std::any::type_name::<T>();
    match bytes.split_first() {
        None | Some((0, _)) => Err(damaged(format!("{name}: no version"))),
        Some((&version, rest)) if version == T::VERSION => body(rest),
        Some((&version, rest)) if version < T::VERSION => T::upgrade(version, rest),
        Some((version, _)) => Err(ErrorKind::StoreTooNew.error(format!(
            "a record ({name}) has version {version}, from a later Torpor; upgrade this one"
        ))),
    }
}

/// Postcard without a version byte, for what is sent and never stored.
pub fn encode_body<T: Serialize>(value: &T) -> Bytes {
    postcard::to_stdvec(value)
        .expect("records have known lengths")
        .into()
}

/// Reads what follows a record's version byte.
pub fn body<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    postcard::from_bytes(bytes)
        .map_err(|error| damaged(format!("{}: {error}", std::any::type_name::<T>())))
}

impl Record for () {}
impl Record for bool {}
impl Record for u8 {}
impl Record for u32 {}
impl Record for u64 {}
impl Record for usize {}
impl Record for str {}
impl Record for String {}
impl Record for [u8] {}
impl Record for Bytes {}
impl Record for std::time::Duration {}
impl Record for Timestamp {}
impl Record for Error {}

impl<T: Record + ?Sized> Record for &T {
    const VERSION: u8 = T::VERSION;
}

/// The version of a tuple or a collection. Such types have no upgrade, so this fails to compile if
/// one of their parts has a later version.
const fn unchanged(parts: &[u8]) -> u8 {
    let mut index = 0;
    while index < parts.len() {
        assert!(
            parts[index] == 1,
            "a part of this record has a later version: store it as a struct with an upgrade"
        );
        index += 1;
    }
    1
}

impl<T: Record> Record for Option<T> {
    const VERSION: u8 = unchanged(&[T::VERSION]);
}

impl<T: Record> Record for Vec<T> {
    const VERSION: u8 = unchanged(&[T::VERSION]);
}

impl<T: Record, const N: usize> Record for [T; N] {
    const VERSION: u8 = unchanged(&[T::VERSION]);
}

impl<T: Record, E: Record> Record for Result<T, E> {
    const VERSION: u8 = unchanged(&[T::VERSION, E::VERSION]);
}

impl<K: Record, V: Record> Record for BTreeMap<K, V> {
    const VERSION: u8 = unchanged(&[K::VERSION, V::VERSION]);
}

impl<A: Record, B: Record> Record for (A, B) {
    const VERSION: u8 = unchanged(&[A::VERSION, B::VERSION]);
}

impl<A: Record, B: Record, C: Record, D: Record> Record for (A, B, C, D) {
    const VERSION: u8 = unchanged(&[A::VERSION, B::VERSION, C::VERSION, D::VERSION]);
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

/// For `#[serde(with)]`: a field that will gain members, and so is JSON text within a postcard
/// record.
pub mod growing {
    use serde::de::{DeserializeOwned, Error};
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    pub fn serialize<T: Serialize, S: Serializer>(field: &T, to: S) -> Result<S::Ok, S::Error> {
        if to.is_human_readable() {
            field.serialize(to)
        } else {
            super::json(field).serialize(to)
        }
    }

    pub fn deserialize<'de, T: DeserializeOwned, D: Deserializer<'de>>(
        from: D,
    ) -> Result<T, D::Error> {
        if from.is_human_readable() {
            return T::deserialize(from);
        }
        serde_json::from_str(<&str>::deserialize(from)?).map_err(D::Error::custom)
    }
}

pub fn damaged(what: impl std::fmt::Display) -> Error {
    ErrorKind::StoreDamaged.error(format!(
        "the store is damaged ({what}); restore the data folder from a backup"
    ))
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Visits {
        count: u64,
        page: String,
    }

    impl Record for Visits {
        const VERSION: u8 = 2;

        fn upgrade(_: u8, bytes: &[u8]) -> Result<Self> {
            Ok(Self {
                count: body(bytes)?,
                page: "/".into(),
            })
        }
    }

    #[test]
    fn each_type_reads_its_own_and_earlier_versions_and_refuses_later_ones() {
        let visits = Visits {
            count: 7,
            page: "/a".into(),
        };
        assert_eq!(encode(&visits), &b"\x02\x07\x02/a"[..]);
        assert_eq!(decode(b"\x02\x07\x02/a"), Ok(visits));
        assert_eq!(
            decode(b"\x01\x07"),
            Ok(Visits {
                count: 7,
                page: "/".into()
            })
        );
        assert_eq!(
            decode::<Visits>(b"\x03\x07").unwrap_err().kind(),
            ErrorKind::StoreTooNew
        );
        assert_eq!(
            decode::<Visits>(b"\x00\x07").unwrap_err().kind(),
            ErrorKind::StoreDamaged
        );
        assert_eq!(
            decode::<u64>(b"\x02\x07").unwrap_err().kind(),
            ErrorKind::StoreTooNew
        );
    }
}
