//! Text as people save and send it: files, JSON and names.

use serde_json::value::RawValue;

use crate::{ErrorKind, Limit, Limits, Result};

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let (encoding, mark_len) = encoding_rs::Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=127, 0, ..] => (encoding_rs::UTF_16LE, 0),
        [0, 1..=127, ..] => (encoding_rs::UTF_16BE, 0),
        _ => (encoding_rs::UTF_8, 0),
    });
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[mark_len..]);
    if malformed {
        let line = text
            .split('\u{fffd}')
            .next()
            .unwrap_or_default()
            .matches('\n')
            .count()
            + 1;
        let message = format!(
            "line {line} is not valid {}; save the text in the UTF-8 encoding",
            encoding.name()
        );
        return Err(ErrorKind::InvalidRequest.error(message));
    }
    Ok(text.into_owned())
}

/// Checks that a payload is JSON within the limits, and trims it. No text at all counts as `null`.
pub(crate) fn payload(text: &str, what: &str, limits: &Limits) -> Result<String> {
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
        ErrorKind::InvalidRequest.error(format!("{what} must be valid JSON: {error}"))
    })?;
    Ok(value.get().into())
}

/// Reads the options that a guest passes as JSON. No text and `null` give the defaults.
pub(crate) fn options<T: serde::de::DeserializeOwned + Default>(json: &str) -> Result<T> {
    let parsed = if json.trim().is_empty() {
        Ok(None)
    } else {
        serde_json::from_str(json)
    };
    let malformed =
        |error| ErrorKind::InvalidRequest.error(format!("the options are malformed: {error}"));
    parsed.map(Option::unwrap_or_default).map_err(malformed)
}

/// Refuses JSON that has a member, at any depth, which reading it as a `T` would drop. `known` names the right ones.
pub(crate) fn check_members<T: serde::de::DeserializeOwned>(json: &str, known: &str) -> Result<()> {
    let mut unknown = None;
    let mut reader = serde_json::Deserializer::from_str(json);
    // Any other fault is for whoever reads the value to report.
    let _: Result<T, _> = serde_ignored::deserialize(&mut reader, |path| {
        unknown.get_or_insert_with(|| path.to_string());
    });
    match unknown {
        Some(path) => Err(ErrorKind::InvalidRequest
            .error(format!("the member `{path:.200}` is unknown; {known}"))),
        None => Ok(()),
    }
}

fn depth(json: &str) -> usize {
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

/// Checked JSON without spaces and with each object's keys sorted; `{}` becomes `null`.
///
/// Numbers and strings stay as they were written, so no digit is lost to a float.
pub(crate) fn canonical(json: &str) -> String {
    fn write(json: &str, out: &mut String) {
        if json.starts_with('{')
            && let Ok(members) =
                serde_json::from_str::<std::collections::BTreeMap<String, &RawValue>>(json)
        {
            out.push('{');
            for (index, (name, value)) in members.into_iter().enumerate() {
                out.extend([
                    if index > 0 { "," } else { "" },
                    &serde_json::Value::String(name).to_string(),
                    ":",
                ]);
                write(value.get(), out);
            }
            out.push('}');
        } else if json.starts_with('[')
            && let Ok(items) = serde_json::from_str::<Vec<&RawValue>>(json)
        {
            out.push('[');
            for (index, item) in items.into_iter().enumerate() {
                out.push_str(if index > 0 { "," } else { "" });
                write(item.get(), out);
            }
            out.push(']');
        } else {
            out.push_str(json);
        }
    }
    // Each level is read again, so deep nesting is left as it is rather than cost that many passes.
    if json.len().saturating_mul(depth(json)) > 64 << 20 {
        return json.into();
    }
    let mut out = String::with_capacity(json.len());
    write(json, &mut out);
    if out == "{}" { "null".into() } else { out }
}

pub(crate) fn to_json(value: impl serde::Serialize) -> Result<String> {
    serde_json::to_string(&value).map_err(|error| {
        ErrorKind::InvalidRequest.error(format!("the value has no JSON form: {error}"))
    })
}

pub(crate) fn from_json<T: serde::de::DeserializeOwned>(json: &str) -> Result<T> {
    serde_json::from_str(json).map_err(|error| {
        ErrorKind::InvalidArguments.error(format!(
            "the JSON does not fit `{}`: {error}",
            std::any::type_name::<T>()
        ))
    })
}

/// Stored JSON text, to be embedded in an answer as it is.
pub(crate) fn raw_json(json: String) -> Box<RawValue> {
    RawValue::from_string(json).unwrap_or_default()
}

/// Checks a name that callers choose freely: that of an actor, a sender or a key.
pub(crate) fn check_name(name: &str, what: &str, limits: &Limits) -> Result<()> {
    let max = limits.get(Limit::NameSize);
    let fault = match name {
        "" => "is empty".into(),
        "." | ".." => format!("is `{name}`, which a URL cannot carry"),
        _ if name.len() as u64 > max => {
            format!("is {} bytes long, over the `name_size` limit", name.len())
        }
        _ if name.contains(char::is_control) => "has a control character".into(),
        _ => return Ok(()),
    };
    let message =
        format!("{what} {fault}; use 1 to {max} bytes of UTF-8 without control characters");
    Err(ErrorKind::InvalidRequest.error(message))
}

/// Checks the name of an app, class or method.
pub(crate) fn check_identifier(name: &str, what: &str) -> Result<()> {
    let is_word = |word: &str| {
        !word.is_empty()
            && word
                .bytes()
                .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit())
    };
    if name.len() <= 64 && name.split('-').all(is_word) {
        return Ok(());
    }
    Err(ErrorKind::InvalidRequest.error(format!(
        "{what} {name:?} is not kebab-case; use up to 64 lower-case letters, digits and single hyphens, as in `my-name`"
    )))
}

/// Checks a kind of fact that a guest names. Those that start with `torpor.` are the runtime's own.
pub(crate) fn check_fact_kind(kind: &str) -> Result<()> {
    let is_word = |word: &str| {
        !word.is_empty()
            && word
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_".contains(&b))
    };
    let fault = match kind.split('.').next() {
        _ if kind.len() > 128 || !kind.split('.').all(is_word) => {
            "is malformed; use up to 128 ASCII letters, digits, `-` and `_`, in words between dots, as in `order.placed`"
        }
        Some(first) if first.eq_ignore_ascii_case("torpor") => {
            "is reserved for the runtime; choose another"
        }
        _ => return Ok(()),
    };
    Err(ErrorKind::InvalidRequest.error(format!("the kind {kind:.140?} {fault}")))
}

/// 32 hex digits that nobody can guess.
pub(crate) fn random_id() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}

/// The name that JSON has for a variant without members.
pub(crate) fn variant(value: impl serde::Serialize) -> String {
    serde_json::to_string(&value)
        .unwrap_or_default()
        .trim_matches('"')
        .into()
}

/// At most `max_bytes` of a text, with a mark where it was cut.
pub(crate) fn excerpt(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        text.into()
    } else {
        format!("{}…", &text[..text.floor_char_boundary(max_bytes)])
    }
}

/// Names in back-quotes, for a message that lists the choices.
pub(crate) fn choices(names: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
    let names: Vec<_> = names
        .into_iter()
        .take(40)
        .map(|name| format!("`{name}`"))
        .collect();
    if names.is_empty() {
        "none".into()
    } else {
        names.join(", ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_decodes_to_the_same_text() {
        let text = "name = \"é😀\"";
        let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        let marked = [
            [b"\xef\xbb\xbf", text.as_bytes()].concat(),
            [b"\xff\xfe", &little[..]].concat(),
        ];
        for bytes in marked.into_iter().chain([text.into(), little, big]) {
            assert_eq!(decode(&bytes).unwrap(), text);
        }
        assert!(
            decode(b"a\nb\xe9")
                .unwrap_err()
                .message()
                .starts_with("line 2 is not valid UTF-8")
        );
    }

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
