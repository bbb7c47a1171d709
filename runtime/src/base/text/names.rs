//! The rules for names, and random ids.

use crate::{ErrorKind, Limit, Limits, Result};

/// Checks a name that callers choose freely: that of an actor, a sender or a key.
pub fn check_name(name: &str, what: &str, limits: &Limits) -> Result<()> {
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
pub fn check_identifier(name: &str, what: &str) -> Result<()> {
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
        "{what} {name:?} is not kebab-case; \
         use up to 64 lower-case letters, digits and single hyphens, as in `my-name`"
    )))
}

/// Checks a kind of fact that a guest names. Those that start with `torpor.` are the runtime's own.
pub fn check_fact_kind(kind: &str) -> Result<()> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(is_allowed);
    let first_word = kind.split('.').next().unwrap_or_default();
    let fault = if kind.len() > 128 || !kind.split('.').all(is_word) {
        "is malformed; use up to 128 ASCII letters, digits, `-` and `_`, \
         in words between dots, as in `order.placed`"
    } else if first_word.eq_ignore_ascii_case("torpor") {
        "is reserved for the runtime; choose another"
    } else {
        return Ok(());
    };
    Err(ErrorKind::InvalidRequest.error(format!("the kind {kind:.140?} {fault}")))
}

/// 32 hex digits that nobody can guess.
pub fn random_id() -> String {
    hex::encode(rand::random::<[u8; 16]>())
}
