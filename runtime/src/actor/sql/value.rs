//! A value of the database, for operators, and its form in JSON.

use std::borrow::Cow;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use serde_json::json;

use crate::sandbox::bindings::sql::Value;

/// A value of a column or of a parameter.
///
/// In JSON a blob is `{"base64": ".."}`, and an infinite number is the text `Infinity` or
/// `-Infinity`. A parameter can also be a boolean, which is 0 or 1, or a list of numbers, which is a
/// vector.
#[derive(Clone, Debug, PartialEq)]
pub enum SqlValue {
    /// `NULL`.
    Null,
    /// An integer.
    Integer(i64),
    /// A floating-point number.
    Real(f64),
    /// Text.
    Text(String),
    /// Bytes.
    Blob(Vec<u8>),
}

impl From<i64> for SqlValue {
    fn from(number: i64) -> Self {
        Self::Integer(number)
    }
}

impl From<f64> for SqlValue {
    fn from(number: f64) -> Self {
        Self::Real(number)
    }
}

impl From<&str> for SqlValue {
    fn from(text: &str) -> Self {
        Self::Text(text.into())
    }
}

impl From<Vec<u8>> for SqlValue {
    fn from(bytes: Vec<u8>) -> Self {
        Self::Blob(bytes)
    }
}

impl SqlValue {
    pub(super) fn from_sqlite(value: Value) -> Self {
        match value {
            Value::Null => Self::Null,
            Value::Integer(number) => Self::Integer(number),
            Value::Real(number) => Self::Real(number),
            Value::Text(text) => Self::Text(text),
            Value::Blob(bytes) => Self::Blob(bytes),
        }
    }

    pub(super) fn into_sqlite(self) -> Value {
        match self {
            Self::Null => Value::Null,
            Self::Integer(number) => Value::Integer(number),
            Self::Real(number) => Value::Real(number),
            Self::Text(text) => Value::Text(text),
            Self::Blob(bytes) => Value::Blob(bytes),
        }
    }

    /// Roughly what it takes in memory.
    pub(super) fn bytes(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Text(text) => text.len(),
                Self::Blob(bytes) => bytes.len(),
                _ => 0,
            }
    }

    fn from_json(json: serde_json::Value) -> Option<Self> {
        use serde_json::Value as Json;
        Some(match json {
            Json::Null => Self::Null,
            Json::Bool(is_true) => Self::Integer(is_true.into()),
            Json::Number(number) if number.is_f64() => Self::Real(number.as_f64()?),
            Json::Number(number) => Self::Integer(number.as_i64()?),
            Json::String(text) => Self::Text(text),
            Json::Array(numbers) => {
                let mut bytes = Vec::new();
                for number in numbers {
                    bytes.extend((number.as_f64()? as f32).to_le_bytes());
                }
                Self::Blob(bytes)
            }
            Json::Object(members) if members.len() == 1 => Self::Blob(
                BASE64_STANDARD
                    .decode(members.get("base64")?.as_str()?)
                    .ok()?,
            ),
            Json::Object(_) => return None,
        })
    }
}

impl Serialize for SqlValue {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Null => serializer.serialize_none(),
            Self::Integer(number) => number.serialize(serializer),
            Self::Real(f64::INFINITY) => "Infinity".serialize(serializer),
            Self::Real(f64::NEG_INFINITY) => "-Infinity".serialize(serializer),
            Self::Real(number) => number.serialize(serializer),
            Self::Text(text) => text.serialize(serializer),
            Self::Blob(bytes) => {
                json!({"base64": BASE64_STANDARD.encode(bytes)}).serialize(serializer)
            }
        }
    }
}

impl<'de> Deserialize<'de> for SqlValue {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_json(serde_json::Value::deserialize(deserializer)?).ok_or_else(|| {
            de::Error::custom(
                "a parameter must be null, a boolean, a number that fits in 64 bits, a string, \
                 a list of numbers or {\"base64\": \"..\"}",
            )
        })
    }
}

impl schemars::JsonSchema for SqlValue {
    fn schema_name() -> Cow<'static, str> {
        "SqlValue".into()
    }

    fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
        schemars::json_schema!({
            "description": "Null, a number, a string, or a blob as `{\"base64\": \"..\"}`.",
        })
    }
}
