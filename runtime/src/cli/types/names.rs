//! Identifiers and quoted text for generated code.

use std::collections::{HashMap, HashSet};

/// Hands out identifiers that differ from each other, and from a set of reserved ones.
#[derive(Default)]
pub struct Names {
    taken: HashSet<String>,
    /// The last suffix number that was tried for each wanted name.
    numbers: HashMap<String, usize>,
}

impl Names {
    /// Reserves every word in these pieces of code.
    pub fn avoiding<'a>(code: impl IntoIterator<Item = &'a str>) -> Self {
        let words = code
            .into_iter()
            .flat_map(|code| code.split(|c: char| !c.is_ascii_alphanumeric() && c != '_'));
        Self {
            taken: words.map(Into::into).collect(),
            ..Self::default()
        }
    }

    /// `wanted` if that is free, then `wanted_`, then `wanted_2` and so on.
    pub fn claim(&mut self, wanted: &str) -> String {
        let wanted = if wanted.starts_with(|c: char| c.is_ascii_alphabetic()) {
            wanted
        } else {
            &format!("_{wanted}")
        };
        let mut name = wanted.to_owned();
        while !self.taken.insert(name.clone()) {
            let number = self.numbers.entry(wanted.into()).or_default();
            *number += 1;
            name = if *number == 1 {
                format!("{wanted}_")
            } else {
                format!("{wanted}_{number}")
            };
        }
        name
    }
}

/// The ASCII letters and digits of any text, in PascalCase.
pub fn pascal(text: &str) -> String {
    let words = text
        .split(|c: char| !c.is_ascii_alphanumeric())
        .filter(|word| !word.is_empty());
    words
        .map(|word| word[..1].to_ascii_uppercase() + &word[1..])
        .collect()
}

pub fn is_identifier(text: &str) -> bool {
    text.starts_with(|c: char| c.is_ascii_alphabetic())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
}

/// Whether a character can end a line, or make an editor show code in another order.
fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// A string literal, the same in TypeScript and in Python.
pub fn quoted(text: &str, quote: char) -> String {
    let escape = |c: char| match c {
        _ if c == quote || c == '\\' => format!("\\{c}"),
        _ if is_unsafe(c) => format!("\\u{:04x}", c as u32),
        _ => c.into(),
    };
    format!(
        "{quote}{}{quote}",
        text.chars().map(escape).collect::<String>()
    )
}

/// Splits a description into lines, with no character left that could end a line.
pub fn lines(text: &str) -> Vec<String> {
    text.trim()
        .lines()
        .map(|line| line.replace(is_unsafe, " ").trim_end().into())
        .collect()
}
