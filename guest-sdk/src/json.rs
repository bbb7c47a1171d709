//! Encoding and decoding JSON, and generating its schemas.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;
use serde_json::value::RawValue;

use crate::{Error, Result, nulls};

pub const INVALID_ARGUMENTS: &str = "invalid_arguments";

/// Parses JSON. An error names the member that is wrong. There is no limit on depth here, because
/// the host has limited the depth of all outside input.
pub fn parse<T: DeserializeOwned>(json: &[u8]) -> Result<T, String> {
    let mut reader = serde_json::Deserializer::from_slice(json);
    reader.disable_recursion_limit();
    let value = serde_path_to_error::deserialize(&mut reader).map_err(|error| error.to_string())?;
    reader.end().map_err(|error| error.to_string())?;
    Ok(value)
}

/// Like [`parse`], with an `invalid_json` error that calls the input `what`.
pub fn decode<T: DeserializeOwned>(json: &[u8], what: impl std::fmt::Display) -> Result<T> {
    parse(json).map_err(|reason| type_mismatch::<T>(what, &reason))
}

/// The error for JSON that could not be read as a `T`.
pub fn type_mismatch<T>(what: impl std::fmt::Display, reason: &str) -> Error {
    let type_name = std::any::type_name::<T>();
    let message = format!("{what} is no `{type_name}`: {reason}");
    Error::new("invalid_json", message)
}

/// Encodes a value. Fails on NaN and the infinities, which serde would write as `null`.
pub fn encode(value: &(impl Serialize + ?Sized)) -> Result<String> {
    let json = serde_json::to_string(value).map_err(|error| no_json_form(&error.to_string()))?;
    nulls::check_finite(value, &json).map_err(|reason| no_json_form(&reason))?;
    Ok(json)
}

/// Like [`encode`], but fails if reading the JSON back as a `T` would lose an option.
pub fn encode_faithfully<T: Serialize + DeserializeOwned>(value: &T) -> Result<String> {
    let json = encode(value)?;
    if json.contains("null") && nulls::count_hidden_options(value) > 0 {
        let read_back = parse(json.as_bytes()).map_err(|reason| no_json_form(&reason))?;
        nulls::check_options(value, &read_back, &json).map_err(|reason| no_json_form(&reason))?;
    }
    Ok(json)
}

fn no_json_form(reason: &str) -> Error {
    let message = format!("a value has no JSON form: {reason}");
    Error::new("invalid_json", message).permanent()
}

/// Parses the arguments of a handler: an object by parameter name, or `null` for none.
#[doc(hidden)]
pub fn arguments<T: DeserializeOwned>(json: &str) -> Result<T> {
    let refused = |reason| Error::new(INVALID_ARGUMENTS, reason).permanent();
    match json {
        "null" => parse(b"{}").map_err(refused),
        _ if json.starts_with('{') => parse(json.as_bytes()).map_err(refused),
        _ => Err(refused(
            "pass the arguments as a JSON object, by name".into(),
        )),
    }
}

#[doc(hidden)]
pub fn raw(value: &impl Serialize) -> Result<Box<RawValue>> {
    Ok(RawValue::from_string(encode(value)?)?)
}

#[doc(hidden)]
pub fn object<const N: usize>(members: [(&'static str, Box<RawValue>); N]) -> impl Serialize {
    BTreeMap::from(members)
}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be an argument, since arguments arrive as JSON",
    note = "add #[derive(Deserialize, JsonSchema)] to it"
)]
pub trait Argument {}

#[diagnostic::do_not_recommend]
impl<T: DeserializeOwned + JsonSchema> Argument for T {}

#[doc(hidden)]
pub fn check_argument<T: Argument>() {}

#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be returned, since results leave as JSON",
    note = "add #[derive(Serialize, JsonSchema)] to it"
)]
pub trait Returned {
    fn schema() -> Value;
}

#[diagnostic::do_not_recommend]
impl<T: Serialize + JsonSchema> Returned for T {
    fn schema() -> Value {
        SchemaSettings::draft2020_12()
            .for_serialize()
            .into_generator()
            .into_root_schema_for::<T>()
            .to_value()
    }
}

#[doc(hidden)]
pub fn input_schema<T: JsonSchema>() -> Value {
    SchemaSettings::draft2020_12()
        .into_generator()
        .into_root_schema_for::<T>()
        .to_value()
}

#[doc(hidden)]
pub fn output_schema<T: Returned>() -> Value {
    T::schema()
}
