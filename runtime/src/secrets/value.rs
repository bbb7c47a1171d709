//! Checking the value that is given for a secret.

use std::ops::RangeInclusive;

use crate::base::text;
use crate::sandbox::egress::{Allowlist, Secret};
use crate::{ErrorKind, Result};

const VALUE_BYTES: RangeInclusive<usize> = 8..=16 << 10;

/// Checks a secret's name, its value and the `hosts` that it is pinned to. The value is trimmed.
pub fn check(name: &str, value: &str, hosts: &[String]) -> Result<Secret> {
    text::check_identifier(name, "the secret's name")?;
    let value = value.trim();
    if !VALUE_BYTES.contains(&value.len()) {
        return Err(ErrorKind::InvalidRequest.error(format!(
            "the secret `{name}` must be from 8 bytes to 16 KiB long"
        )));
    }
    if is_quoted(value) || is_assignment(value) {
        return Err(ErrorKind::InvalidRequest.error(format!(
            "the secret `{name}` is in quotes, or begins with `NAME=` as in a .env file; \
             give only the value"
        )));
    }
    let mut pinned_to = Allowlist::default();
    for host in hosts {
        pinned_to.allow(host)?;
    }
    Ok(Secret {
        value: value.into(),
        pinned_to: (!hosts.is_empty()).then_some(pinned_to),
    })
}

fn is_quoted(text: &str) -> bool {
    ['"', '\'']
        .into_iter()
        .any(|quote| text.starts_with(quote) && text.ends_with(quote))
}

/// Whether `text` is `NAME=VALUE`. Base64 also has `=`, but only at its end.
fn is_assignment(text: &str) -> bool {
    let text = text.strip_prefix("export ").unwrap_or(text);
    let Some((name, value)) = text.split_once('=') else {
        return false;
    };
    let name = name.trim_end();
    let is_name_byte = |byte: u8| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_');
    !name.is_empty() && name.bytes().all(is_name_byte) && !value.trim_matches('=').is_empty()
}
