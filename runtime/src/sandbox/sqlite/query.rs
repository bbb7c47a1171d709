//! A query, and finding the ends of its statements.

use super::rules::Author;
use crate::sandbox::bindings::sql::Value;
use crate::{ErrorKind, Limit, Limits, Result};

const MAX_REUSED_BYTES: usize = 16 << 10;

/// One or more statements, with the parameters of the last.
#[derive(Clone, Copy)]
pub struct Query<'a> {
    pub text: &'a str,
    pub parameters: &'a [Value],
    /// Empty if the parameters are bound by position.
    pub names: &'a [String],
    pub author: Author,
}

impl<'a> Query<'a> {
    pub fn plain(text: &'a str, author: Author) -> Self {
        Self {
            text,
            parameters: &[],
            names: &[],
            author,
        }
    }

    pub(super) fn check(&self, limits: &Limits) -> Result<()> {
        limits.check(Limit::ValueSize, self.text.len(), "the query")?;
        if self.text.contains('\0') {
            let message = "the query has a NUL character; bind such text as a parameter";
            return Err(ErrorKind::Sql.error(message));
        }
        Ok(())
    }

    /// A statement was checked for its author when it was compiled, so the key has that too.
    pub(super) fn reuse_key(&self) -> Option<String> {
        let is_short = self.text.len() <= MAX_REUSED_BYTES;
        is_short.then(|| format!("{}{}", self.author as u8, self.text))
    }

    /// Whether another statement follows this many bytes of the text.
    pub(super) fn has_more_after(&self, bytes: u32) -> bool {
        let rest = self.text.get(bytes as usize..);
        rest.is_some_and(|rest| !is_blank(rest))
    }
}

/// Whether the text has only spaces, semicolons and comments.
fn is_blank(mut text: &str) -> bool {
    loop {
        text = text.trim_start_matches(|c: char| c.is_ascii_whitespace() || c == ';');
        let (comment, end) = match text.split_at_checked(2) {
            Some(("--", comment)) => (comment, "\n"),
            Some(("/*", comment)) => (comment, "*/"),
            _ => return text.is_empty(),
        };
        text = comment.split_once(end).map_or("", |(_, rest)| rest);
    }
}
