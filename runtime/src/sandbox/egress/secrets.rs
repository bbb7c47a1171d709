//! Secrets on the wire: filled in on the way out, and taken out of what comes back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD_NO_PAD, URL_SAFE_NO_PAD};
use http::{HeaderMap, HeaderValue};
use parking_lot::RwLock;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use url::Url;

use super::Allowlist;
use crate::{ErrorKind, Result};

const PREFIX: &str = "__torpor_secret_";
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

/// The values of an app's secrets, by name.
pub type Vault = RwLock<BTreeMap<String, Secret>>;

#[derive(Clone)]
pub struct Secret {
    pub value: String,
    /// The operator's bound on where it goes, whatever a manifest says.
    pub pinned_to: Option<Allowlist>,
}

/// What one piece of code may do with its app's secrets.
#[derive(Clone, Default)]
pub struct Secrets {
    pub vault: Arc<Vault>,
    /// Where the manifest lets each go.
    pub bound_to: Arc<BTreeMap<String, Allowlist>>,
    pub granted: BTreeSet<String>,
}

/// Replaces secrets with their placeholders in bytes that come in pieces.
#[derive(Clone, Default)]
pub struct Scrubber {
    /// A form of a secret, and its placeholder.
    forms: Vec<(String, String)>,
    /// What may be the beginning of one.
    held: Vec<u8>,
}

/// What stands for a secret wherever a guest can see it.
pub fn placeholder(name: &str) -> String {
    format!("{PREFIX}{name}__")
}

impl Secrets {
    pub fn is_set(&self, name: &str) -> bool {
        self.vault.read().contains_key(name)
    }

    fn reaches(&self, name: &str, secret: &Secret, url: &Url) -> bool {
        self.bound_to
            .get(name)
            .is_some_and(|hosts| hosts.covers(url))
            && secret
                .pinned_to
                .as_ref()
                .is_none_or(|hosts| hosts.covers(url))
    }

    fn value(&self, name: &str, url: &Url, table: &str) -> Result<String> {
        let vault = self.vault.read();
        let origin = url.origin().ascii_serialization();
        let fault = match vault.get(name) {
            _ if !self.granted.contains(name) => {
                format!("is not granted; add it to `secrets` under [{table}]")
            }
            None => "has no value; set it with `torpor secrets set`".into(),
            Some(secret) if self.reaches(name, secret, url) => return Ok(secret.value.clone()),
            Some(_) => {
                format!(
                    "is not bound to {origin}; see `hosts` under [secrets.{name}], and those that it was set with"
                )
            }
        };
        Err(ErrorKind::EgressDenied.error(format!("the secret `{name:.64}` {fault}")))
    }

    fn fill(
        &self,
        text: &str,
        url: &Url,
        table: &str,
        encode: fn(String) -> String,
    ) -> Result<String> {
        let mut parts = text.split(PREFIX);
        let mut filled = parts.next().unwrap_or_default().to_owned();
        for part in parts {
            let (name, rest) = part.split_once("__").unwrap_or((part, ""));
            filled.extend([&encode(self.value(name, url, table)?), rest]);
        }
        Ok(filled)
    }

    /// Fills in the headers, the path and the query. A body is left alone, since it carries users' text.
    pub(super) fn fill_request(
        &self,
        url: &mut Url,
        headers: &mut HeaderMap,
        table: &str,
    ) -> Result<()> {
        for value in headers.values_mut() {
            if let Some(text) = value.to_str().ok().filter(|text| text.contains(PREFIX)) {
                let refused = |_| {
                    ErrorKind::InvalidRequest.error(
                        "a header cannot carry this secret; set it again, without line breaks or invisible characters",
                    )
                };
                *value = HeaderValue::try_from(self.fill(text, url, table, |value| value)?)
                    .map_err(refused)?;
                value.set_sensitive(true);
            }
        }
        if url.as_str().contains(PREFIX) {
            let fill = |text| {
                self.fill(text, url, table, |value| {
                    utf8_percent_encode(&value, RESERVED).to_string()
                })
            };
            let path = fill(url.path())?;
            let query = url.query().map(fill).transpose()?;
            url.set_path(&path);
            url.set_query(query.as_deref());
        }
        Ok(())
    }

    /// For the secrets that can go to `url`. For any other it would be a way to test guesses.
    pub fn scrubber(&self, url: &Url) -> Scrubber {
        let mut forms = Vec::new();
        for (name, Secret { value, .. }) in self
            .vault
            .read()
            .iter()
            .filter(|(name, secret)| self.reaches(name, secret, url))
        {
            forms.extend(
                forms_of(value)
                    .into_iter()
                    .map(|form| (form, placeholder(name))),
            );
        }
        forms.sort_by_key(|(form, _)| std::cmp::Reverse(form.len()));
        Scrubber {
            forms,
            held: Vec::new(),
        }
    }
}

/// The texts that give a value away: itself, its base64, and what the base64 of any longer text has of it.
fn forms_of(value: &str) -> BTreeSet<String> {
    let bytes = value.as_bytes();
    // Base64 encodes groups of three bytes, and the value can begin at any place in one.
    let whole_groups = (0..3)
        .filter_map(|skipped| bytes.get(skipped..))
        .map(|rest| &rest[..rest.len() / 3 * 3]);
    let mut forms = BTreeSet::from([value.to_owned()]);
    for part in whole_groups.chain([bytes]).filter(|part| !part.is_empty()) {
        forms.insert(STANDARD_NO_PAD.encode(part));
        forms.insert(URL_SAFE_NO_PAD.encode(part));
    }
    forms
}

enum Found {
    /// It takes that many bytes.
    Whole(usize),
    /// The bytes end within it.
    Beginning,
    Not,
}

/// The ways in which JSON and URLs escape a character, in lower case.
fn escapes(c: char) -> [String; 3] {
    let quoted = serde_json::Value::from(c.to_string()).to_string();
    let short = if c == '/' {
        "\\/"
    } else {
        &quoted[1..quoted.len() - 1]
    };
    let units = c
        .encode_utf16(&mut [0; 2])
        .iter()
        .map(|unit| format!("\\u{unit:04x}"))
        .collect();
    [
        units,
        c.to_string()
            .bytes()
            .map(|byte| format!("%{byte:02x}"))
            .collect(),
        short.into(),
    ]
}

/// Whether `bytes` start with `form`: as it is, or with any of its characters escaped.
fn find(form: &str, bytes: &[u8]) -> Found {
    if bytes.starts_with(form.as_bytes()) {
        return Found::Whole(form.len());
    }
    let mut at = 0;
    for c in form.chars() {
        let rest = &bytes[at..];
        let agrees = |escape: &String| {
            escape
                .bytes()
                .zip(rest)
                .all(|(own, given)| own == given.to_ascii_lowercase())
        };
        let escape = matches!(rest.first(), Some(b'\\' | b'%'))
            .then(|| escapes(c).into_iter().find(agrees))
            .flatten();
        at += match escape {
            Some(escape) => escape.len(),
            None if c
                .encode_utf8(&mut [0; 4])
                .bytes()
                .zip(rest)
                .all(|(own, given)| own == *given) =>
            {
                c.len_utf8()
            }
            None => {
                return if form.as_bytes().starts_with(bytes) {
                    Found::Beginning
                } else {
                    Found::Not
                };
            }
        };
        if at > bytes.len() {
            return Found::Beginning;
        }
    }
    Found::Whole(at)
}

impl Scrubber {
    pub fn is_idle(&self) -> bool {
        self.forms.is_empty()
    }

    /// Whether all its secrets are ASCII.
    pub fn is_ascii(&self) -> bool {
        self.forms.iter().all(|(form, _)| form.is_ascii())
    }

    /// Returns all that can be let out so far; with `is_last`, the rest too.
    pub fn push(&mut self, piece: &[u8], is_last: bool) -> Vec<u8> {
        let bytes = [&std::mem::take(&mut self.held), piece].concat();
        let mut out = Vec::with_capacity(piece.len());
        let mut rest = &bytes[..];
        let mut can_begin_form = [false; 256];
        for byte in self
            .forms
            .iter()
            .filter_map(|(form, _)| form.bytes().next())
            .chain(*b"\\%")
        {
            can_begin_form[usize::from(byte)] = true;
        }
        while let Some(&first) = rest.first() {
            if !can_begin_form[usize::from(first)] {
                out.push(first);
                rest = &rest[1..];
                continue;
            }
            let found = |(form, placeholder): &'_ (String, String)| match find(form, rest) {
                Found::Whole(length) => Some(Some((placeholder.clone(), length))),
                Found::Beginning if !is_last => Some(None),
                _ => None,
            };
            let found = self.forms.iter().find_map(found);
            let (kept, taken) = match &found {
                None => (&rest[..1], 1),
                Some(None) => break,
                Some(Some((placeholder, length))) => (placeholder.as_bytes(), *length),
            };
            out.extend(kept);
            rest = &rest[taken..];
        }
        self.held = rest.into();
        out
    }

    pub fn clean(&self, text: &str) -> String {
        String::from_utf8_lossy(
            &Self {
                forms: self.forms.clone(),
                held: Vec::new(),
            }
            .push(text.as_bytes(), true),
        )
        .into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn secret_is_taken_out_in_each_form_however_the_text_is_cut() {
        let mut hosts = Allowlist::default();
        hosts.allow("https://api.example.test").unwrap();
        let vault = RwLock::new(
            [(
                "key".into(),
                Secret {
                    value: "aab/\"é-1234".into(),
                    pinned_to: None,
                },
            )]
            .into(),
        );
        let secrets = Secrets {
            vault: vault.into(),
            bound_to: Arc::new([("key".into(), hosts)].into()),
            granted: [].into(),
        };
        let text = r#"aaab/"é-1234 aab/\"é-1234 aab%2F%22%C3%A9-1234 aab\/\u0022\u00E9-1234 YWFiLyLDqS0xMjM0 aab"#;
        for size in 1..text.len() {
            let mut scrubber = secrets.scrubber(&"https://api.example.test/x".parse().unwrap());
            let mut out: Vec<u8> = text
                .as_bytes()
                .chunks(size)
                .flat_map(|piece| scrubber.push(piece, false))
                .collect();
            out.extend(scrubber.push(b"", true));
            assert_eq!(
                String::from_utf8(out).unwrap(),
                "a@ @ @ @ @ aab".replace('@', &placeholder("key"))
            );
        }
        assert!(
            secrets
                .scrubber(&"https://other.test/".parse().unwrap())
                .is_idle()
        );
    }
}
