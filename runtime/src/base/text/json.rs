//! Checking, reading and writing JSON text.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;

use regex::{Captures, Regex};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::nul_hint;
use crate::{ErrorKind, Limit, Limits, Result};

/// The most bytes that [`canonical`] reads, over all its passes.
const MAX_CANONICAL_BYTES: usize = 64 << 20;

/// Checks that a payload is JSON within the limits, and trims it. No text at all counts as `null`.
pub fn payload(text: &str, what: &str, limits: &Limits) -> Result<String> {
    limits.check(Limit::MessageSize, text.len(), what)?;
    if text.trim().is_empty() {
        return Ok("null".into());
    }
    limits.check(
        Limit::JsonDepth,
        depth(text),
        format_args!("the nesting of {what}"),
    )?;
    let value: &RawValue = serde_json::from_str(text).map_err(|error| {
        let hint = nul_hint(text);
        ErrorKind::InvalidRequest.error(format!("{what} must be valid JSON: {error}{hint}"))
    })?;
    Ok(value.get().into())
}

/// Reads the options that a guest passes as JSON. No text and `null` give the defaults.
pub fn options<T: DeserializeOwned + Default>(json: &str) -> Result<T> {
    if json.trim().is_empty() {
        return Ok(T::default());
    }
    let options: Option<T> = serde_json::from_str(json).map_err(|error| {
        ErrorKind::InvalidRequest.error(format!("the options are malformed: {error}"))
    })?;
    Ok(options.unwrap_or_default())
}

/// Refuses JSON that has a member, at any depth, which reading it as a `T` would drop. `known`
/// describes the right members, for the error.
pub fn check_members<T: DeserializeOwned>(json: &str, known: &str) -> Result<()> {
    let mut unknown = None;
    let mut reader = serde_json::Deserializer::from_str(json);
    // Any other error is reported when the caller reads the value.
    let _: Result<T, _> = serde_ignored::deserialize(&mut reader, |path| {
        unknown.get_or_insert_with(|| path.to_string());
    });
    match unknown {
        Some(path) => Err(ErrorKind::InvalidRequest
            .error(format!("the member `{path:.200}` is unknown; {known}"))),
        None => Ok(()),
    }
}

/// Replaces each escape that is half a surrogate pair by U+FFFD. JavaScript and Python write those
/// when a text has been cut within a character, and a Rust string cannot hold them.
pub fn well_formed(json: &str) -> Cow<'_, str> {
    // A whole pair, half a pair, or an escaped backslash, which no `u` after it belongs to.
    static ESCAPE: LazyLock<Regex> = LazyLock::new(|| {
        let pair = r"\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}";
        let half = r"\\u[dD][89a-fA-F][[:xdigit:]]{2}";
        Regex::new(&format!(r"{pair}|({half})|\\\\")).expect("the pattern is valid")
    });
    if !json.contains("\\ud") && !json.contains("\\uD") {
        return json.into();
    }
    ESCAPE.replace_all(json, |escape: &Captures| match escape.get(1) {
        Some(_) => "\u{fffd}".to_owned(),
        None => escape[0].to_owned(),
    })
}

/// How deeply arrays and objects are nested.
pub fn depth(json: &str) -> usize {
    let mut depth = 0_usize;
    let mut deepest = 0;
    let mut in_string = false;
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match (in_string, byte) {
            (true, b'\\') => drop(bytes.next()),
            (_, b'"') => in_string = !in_string,
            (false, b'[' | b'{') => depth += 1,
            (false, b']' | b'}') => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

/// Rewrites valid JSON without spaces and with each object's keys sorted; `{}` becomes `null`.
///
/// Numbers and strings stay as they were written, so no digit is lost to a float.
pub fn canonical(json: &str) -> String {
    // Each level of nesting is parsed again, so large and deep JSON is left as it is.
    if json.len().saturating_mul(depth(json)) > MAX_CANONICAL_BYTES {
        return json.into();
    }
    let mut out = String::with_capacity(json.len());
    write_canonical(json, &mut out);
    if out == "{}" { "null".into() } else { out }
}

fn write_canonical(json: &str, out: &mut String) {
    if json.starts_with('{')
        && let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(json)
    {
        out.push('{');
        for (index, (name, value)) in members.into_iter().enumerate() {
            if index > 0 {
                out.push(',');
            }
            out.push_str(&serde_json::Value::String(name).to_string());
            out.push(':');
            write_canonical(value.get(), out);
        }
        out.push('}');
    } else if json.starts_with('[')
        && let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json)
    {
        out.push('[');
        for (index, item) in items.into_iter().enumerate() {
            if index > 0 {
                out.push(',');
            }
            write_canonical(item.get(), out);
        }
        out.push(']');
    } else {
        out.push_str(json);
    }
}

pub fn to_json(value: impl Serialize) -> Result<String> {
    serde_json::to_string(&value).map_err(|error| {
        ErrorKind::InvalidRequest.error(format!("the value has no JSON form: {error}"))
    })
}

pub fn from_json<T: DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        ErrorKind::InvalidArguments.error(format!(
            "the JSON does not fit `{}`: {error}",
            std::any::type_name::<T>()
        ))
    })
}

/// Stored JSON text, to be embedded in an answer as it is.
pub fn raw_json(json: String) -> Box<RawValue> {
    RawValue::from_string(json).unwrap_or_default()
}

/// The name that an enum's unit variant has in JSON.
pub fn variant(value: impl Serialize) -> String {
    serde_json::to_string(&value)
        .unwrap_or_default()
        .trim_matches('"')
        .into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn canonical_json_ignores_spacing_and_key_order_but_no_digit() {
        let json = r#"{"b": [1.10, {"z": null, "y": " "}], "a": 123456789012345678901234567890}"#;
        assert_eq!(
            canonical(json),
            r#"{"a":123456789012345678901234567890,"b":[1.10,{"y":" ","z":null}]}"#
        );
        assert_eq!(canonical("{ }"), "null");
    }

    #[test]
    fn half_a_surrogate_pair_is_replaced_and_all_else_stays() {
        let json = r#""\ud83d \ude00 \ud83d\ud83d\ude00 \\ud83d""#;
        let text: String = from_json(&well_formed(json)).unwrap();
        assert_eq!(text, "\u{fffd} \u{fffd} \u{fffd}😀 \\ud83d");
    }

    #[test]
    fn depth_is_limited_and_ignores_brackets_in_strings() {
        let nested = |n| format!("{}\"[\\\"[\"{}", "[".repeat(n), "]".repeat(n));
        assert!(payload(&nested(128), "it", &Limits::default()).is_ok());
        assert!(
            payload(&nested(129), "it", &Limits::default())
                .unwrap_err()
                .message()
                .contains("json_depth")
        );
    }
}
