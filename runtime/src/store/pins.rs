//! Test helpers that hold stored enums to literal bytes, so that their Rust names can change.
//!
//! Each folder pins its own enums in its `formats.rs`. A pin lists every variant, so a new variant
//! does not compile until it has one. Never change the bytes of a variant that has been released.

use std::mem::discriminant;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

/// Builds a value of each variant, and checks it against its bytes with [`postcard`] or [`json`].
/// The bytes are literals and constants, joined by `+`. Returns the bytes of all variants.
macro_rules! pin_variants {
    ($check:ident, $enum:ident {
        $(
            $variant:ident $(($($item:expr),*))? $({ $($field:ident: $value:expr),* $(,)? })?
                => $first:tt $(+ $more:tt)*,
        )*
    }) => {{
        let _is_exhaustive = |value: $enum| match value {
            $($enum::$variant { .. } => {})*
        };
        [$({
            let value = $enum::$variant $(($($item),*))? $({ $($field: $value),* })?;
            let pinned = [AsRef::<[u8]>::as_ref($first) $(, $more.as_ref())*].concat();
            $crate::store::pins::$check(stringify!($variant), &value, &pinned);
            pinned
        }),*]
    }};
}

/// Checks the number that stands for each variant in keys. Returns all the numbers.
macro_rules! pin_numbers {
    ($enum:ident { $($variant:ident => $number:literal,)* }) => {{
        let _is_exhaustive = |value: $enum| match value {
            $($enum::$variant => {})*
        };
        $(assert_eq!($enum::$variant as u8, $number, stringify!($variant));)*
        [$($enum::$variant as u8),*]
    }};
}

pub(crate) use pin_numbers;
pub(crate) use pin_variants;

/// Checks that `value` is encoded as `pinned`, and that `pinned` decodes to `value`.
pub fn postcard<T: Serialize + DeserializeOwned>(variant: &str, value: &T, pinned: &[u8]) {
    let encode = |value: &T| postcard::to_stdvec(value).unwrap();
    assert_eq!(encode(value), pinned, "{variant}");
    let decoded: T = from_postcard(pinned);
    assert_eq!(discriminant(&decoded), discriminant(value), "{variant}");
    assert_eq!(encode(&decoded), pinned, "{variant}");
}

/// Checks that the JSON of `value` has all of `pinned`, and that `pinned` decodes to `value`.
/// Objects may have gained members since.
pub fn json<T: Serialize + DeserializeOwned>(variant: &str, value: &T, pinned: &[u8]) {
    let pinned = str::from_utf8(pinned).unwrap();
    let encode = |value: &T| serde_json::to_value(value).unwrap();
    let encoded = encode(value);
    assert!(
        includes(&encoded, &from_json(pinned)),
        "{variant} was {pinned}, and is {encoded}"
    );
    assert_eq!(encode(&from_json(pinned)), encoded, "{variant}");
}

fn includes(new: &Value, old: &Value) -> bool {
    match (new, old) {
        (Value::Object(new), Value::Object(old)) => old
            .iter()
            .all(|(name, old)| new.get(name).is_some_and(|new| includes(new, old))),
        _ => new == old,
    }
}

/// Builds a struct that a variant holds from its pinned bytes.
pub fn from_postcard<T: DeserializeOwned>(bytes: &[u8]) -> T {
    postcard::from_bytes(bytes).unwrap()
}

/// Builds a struct that a variant holds from its pinned text.
pub fn from_json<T: DeserializeOwned>(text: &str) -> T {
    serde_json::from_str(text).unwrap()
}

/// The id of the actor `c/n` of the app `p`, in postcard.
pub const ACTOR_ID: &[u8] = b"\x07ap\0c\0n\0";
/// An error in postcard: its kind, code and message, and that it is permanent.
pub const ERROR: &[u8] = b"\x09cancelled\x09cancelled\x01m\x01";
/// The same error in JSON.
pub const ERROR_JSON: &str =
    r#"{"kind":"cancelled","code":"cancelled","message":"m","permanent":true}"#;
/// A provenance in postcard: a principal, a source, and no event id, emitter, run or trace.
pub const PROVENANCE: &[u8] = b"\x03ann\x06caller\0\0\0\0";

fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..")
}

/// The backup in the fixture of each release.
pub fn released_backups() -> Vec<Vec<u8>> {
    let mut backups = Vec::new();
    for entry in repository().join("tests/releases").read_dir().unwrap() {
        let release = entry.unwrap().path();
        if release.is_dir() {
            let tar = Command::new("tar")
                .arg("-xJOf")
                .arg(release.join("stored.tar.xz"))
                .arg("./backup")
                .output()
                .unwrap();
            assert!(tar.status.success(), "{release:?} has no backup");
            backups.push(tar.stdout);
        }
    }
    assert!(!backups.is_empty());
    backups
}

/// Whether the changelog has changes that no release has yet. Those have no fixture either.
pub fn has_unreleased_changes() -> bool {
    let changelog = std::fs::read_to_string(repository().join("CHANGELOG.md")).unwrap();
    changelog.contains("\n## Unreleased\n")
}
