//! Carries users' JSON through a [`Value`] without rounding its numbers.
//!
//! A `Value` holds integers of 64 bits and doubles. [`parse`] replaces any other number with a
//! **stand-in**: an object whose one member has the number's text. [`to_string`] writes the number
//! again. Use these two wherever the host takes apart JSON that it passes on.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde::de::DeserializeOwned;
use serde_json::value::RawValue;
use serde_json::{Number, Value};

use super::text;
use crate::Result;

/// The name of a stand-in's member.
const STAND_IN: &str = "$torpor::number";
/// A double holds any number that is written with at most this many characters, and no exponent.
const ALWAYS_EXACT_BYTES: usize = 15;

/// Reads JSON, with a stand-in for each number that would be rounded.
pub fn parse<T: DeserializeOwned>(json: &str) -> Result<T> {
    text::from_json(&protect(json))
}

/// Writes JSON, with each stand-in's number.
pub fn to_string(value: &Value) -> String {
    restore(value.to_string())
}

/// The number that `value` stands in for, if it is a stand-in.
pub fn literal_of(value: &Value) -> Option<&str> {
    let members = value.as_object().filter(|members| members.len() == 1)?;
    members
        .get(STAND_IN)?
        .as_str()
        .filter(|literal| would_be_rounded(literal))
}

/// Whether a number is written with neither a fraction nor an exponent.
pub fn is_integer(literal: &str) -> bool {
    !literal.contains(['.', 'e', 'E'])
}

fn would_be_rounded(literal: &str) -> bool {
    if literal.len() <= ALWAYS_EXACT_BYTES && !literal.contains(['e', 'E']) {
        return false;
    }
    // Text that is not a number is left for the parser to refuse.
    let Ok(number) = literal.parse::<Number>() else {
        return false;
    };
    if !number.is_f64() {
        return false;
    }
    is_integer(literal) || significant_digits(literal) != significant_digits(&number.to_string())
}

fn significant_digits(literal: &str) -> String {
    let mantissa = literal.split(['e', 'E']).next().unwrap_or_default();
    mantissa
        .replace(['-', '.'], "")
        .trim_matches('0')
        .to_owned()
}

/// Puts stand-ins into JSON text, so that any parser keeps its numbers. Text that needs none is
/// borrowed.
pub fn protect(json: &str) -> Cow<'_, str> {
    let bytes = json.as_bytes();
    let mut protected = String::new();
    let mut copied = 0;
    let mut in_string = false;
    let mut at = 0;
    while let Some(byte) = bytes.get(at) {
        let start = at;
        at += 1;
        match (in_string, byte) {
            (true, b'\\') => at += 1,
            (_, b'"') => in_string = !in_string,
            (false, b'-' | b'0'..=b'9') => {
                at += bytes[at..]
                    .iter()
                    .take_while(|byte| byte.is_ascii_digit() || b"+-.eE".contains(byte))
                    .count();
                let literal = &json[start..at];
                if would_be_rounded(literal) {
                    protected.extend([
                        &json[copied..start],
                        "{\"",
                        STAND_IN,
                        "\":\"",
                        literal,
                        "\"}",
                    ]);
                    copied = at;
                }
            }
            _ => {}
        }
    }
    if copied == 0 {
        json.into()
    } else {
        (protected + &json[copied..]).into()
    }
}

/// As [`protect`], but only in the member at `path`. The rest may be read into types that take no
/// stand-in.
pub fn protect_member(json: &str, path: &[&str]) -> String {
    let member = path.iter().try_fold(json, |outer, name| {
        let members: BTreeMap<String, &RawValue> = serde_json::from_str(outer).ok()?;
        Some(members.get(*name).copied()?.get())
    });
    let Some(member) = member else {
        return json.into();
    };
    // A raw value borrows from the text that it was read from.
    let start = member.as_ptr().addr() - json.as_ptr().addr();
    [
        &json[..start],
        &protect(member),
        &json[start + member.len()..],
    ]
    .concat()
}

/// Undoes [`protect`] in JSON text, whether that is compact or indented.
pub fn restore(json: String) -> String {
    let name = format!("\"{STAND_IN}\":");
    if !json.contains(&name) {
        return json;
    }
    let mut restored = String::with_capacity(json.len());
    let mut rest = json.as_str();
    while let Some((before, after)) = rest.split_once(&name) {
        if let Some(before) = before.trim_end().strip_suffix('{')
            && let Some((literal, after)) = split_literal(after)
        {
            restored.extend([before, literal]);
            rest = after;
        } else {
            restored.extend([before, &name]);
            rest = after;
        }
    }
    restored + rest
}

/// Splits the end of a stand-in, `"DIGITS"}`, into the number and what follows the brace.
fn split_literal(json: &str) -> Option<(&str, &str)> {
    let (literal, after) = json.trim_start().strip_prefix('"')?.split_once('"')?;
    let after = after.trim_start().strip_prefix('}')?;
    would_be_rounded(literal).then_some((literal, after))
}
