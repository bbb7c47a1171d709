//! Text as people save and send it: encodings, JSON and names, and helpers for error messages.

mod encoding;
mod json;
mod names;

pub use self::encoding::{decode, nul_hint, refuse_nul};
pub use self::json::{
    canonical, check_members, depth, from_json, options, payload, raw_json, to_json, variant,
    well_formed,
};
pub use self::names::{check_fact_kind, check_identifier, check_name, random_id};

/// At most `max_bytes` of a text, with a mark where it was cut.
pub fn excerpt(text: &str, max_bytes: usize) -> String {
    if text.len() <= max_bytes {
        text.into()
    } else {
        format!("{}…", &text[..text.floor_char_boundary(max_bytes)])
    }
}

/// Up to 40 names in back-quotes, for a message that lists the choices.
pub fn choices(names: impl IntoIterator<Item = impl std::fmt::Display>) -> String {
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
