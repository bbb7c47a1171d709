//! Parsing URLs as leniently as browsers do.

use fluent_uri::{Uri, UriRef};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::{Error, Result};

/// What browsers accept in a URL and RFC 3986 does not.
const UNSAFE: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
/// Brackets belong around an IPv6 address, and nowhere else.
const UNSAFE_AFTER_HOST: &AsciiSet = &UNSAFE.add(b'[').add(b']');
const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub struct Url(Uri<String>);

impl Url {
    pub fn parse(text: &str) -> Result<Self> {
        Self::checked(Uri::parse(escape(text)).ok(), text)
    }

    /// Resolves the `Location` of a redirect against this URL.
    pub fn join(&self, location: &str) -> Result<Self> {
        let reference = UriRef::parse(escape(location)).ok();
        let uri = reference.and_then(|reference| reference.resolve_against(&self.0).ok());
        Self::checked(uri, location)
    }

    /// Accepts `uri`, which was parsed from `text`, if it is an HTTP or HTTPS URL with a host.
    fn checked(uri: Option<Uri<String>>, text: &str) -> Result<Self> {
        if let Some(url) = uri.map(Self) {
            let (scheme, authority) = url.origin();
            if matches!(scheme.as_str(), "http" | "https") && !authority.is_empty() {
                return Ok(url);
            }
        }
        let message = format!("{text:?} is not a URL such as https://api.example.com/path");
        Err(Error::new("invalid_request", message).permanent())
    }

    /// The scheme and the authority, in lower case.
    pub fn origin(&self) -> (String, String) {
        let scheme = self.0.scheme().as_str();
        let authority = self
            .0
            .authority()
            .map_or("", |authority| authority.as_str());
        (scheme.to_ascii_lowercase(), authority.to_ascii_lowercase())
    }

    pub fn path_and_query(&self) -> String {
        let path = match self.0.path().as_str() {
            "" => "/",
            path => path,
        };
        match self.0.query() {
            Some(query) => format!("{path}?{query}"),
            None => path.into(),
        }
    }
}

fn without_fragment(url: &str) -> &str {
    url.trim().split('#').next().unwrap_or_default()
}

/// Drops the fragment, and percent-encodes the characters that RFC 3986 does not allow.
fn escape(text: &str) -> String {
    let text = without_fragment(text);
    let (origin, rest) = text.split_at(authority_end(text));
    utf8_percent_encode(origin, UNSAFE)
        .chain(utf8_percent_encode(rest, UNSAFE_AFTER_HOST))
        .collect()
}

/// The index after the authority, or 0 if the URL has none.
fn authority_end(url: &str) -> usize {
    let start = match url.find("//") {
        Some(slashes) if !url[..slashes].contains(['/', '?']) => slashes + 2,
        _ => return 0,
    };
    match url[start..].find(['/', '?']) {
        Some(length) => start + length,
        None => url.len(),
    }
}

/// Appends an encoded query parameter, and drops the fragment.
pub fn with_parameter(url: &str, name: &str, value: &str) -> String {
    let url = without_fragment(url);
    let separator = if url.contains('?') { '&' } else { '?' };
    format!(
        "{url}{separator}{}={}",
        utf8_percent_encode(name, RESERVED),
        utf8_percent_encode(value, RESERVED)
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_in_a_url_stays_text() {
        let url = Url::parse(&with_parameter(
            "HTTP://[::1]:80/é x?a[]=1#top",
            "q",
            "a&b=c#d",
        ))
        .unwrap();
        assert_eq!(url.origin(), ("http".into(), "[::1]:80".into()));
        assert_eq!(
            url.path_and_query(),
            "/%C3%A9%20x?a%5B%5D=1&q=a%26b%3Dc%23d"
        );
    }

    #[test]
    fn redirects_resolve_against_the_request() {
        let base = Url::parse("https://a.test/x/y?old").unwrap();
        assert_eq!(base.join("../z?new").unwrap().path_and_query(), "/z?new");
        assert_eq!(
            base.join("//b.test").unwrap().origin(),
            ("https".into(), "b.test".into())
        );
        assert!(base.join("file:///etc").is_err() && Url::parse("a.test/x").is_err());
    }

    fn random_texts() -> impl Iterator<Item = String> {
        let pieces: Vec<_> =
            "/|?|#|:|@|[|]|%|&|=|.|\\| |\n|é|a|//|..|%41|[::1]|b.test|http:|HTTPS://"
                .split('|')
                .collect();
        let mut rng = fastrand::Rng::with_seed(1);
        (0..5000).map(move |_| {
            (0..rng.usize(..8))
                .map(|_| pieces[rng.usize(..pieces.len())])
                .collect()
        })
    }

    #[test]
    fn any_text_is_refused_or_is_fit_for_a_request_line() {
        let base = Url::parse("https://a.test/x/y?old").unwrap();
        let parsed = random_texts()
            .flat_map(|text| [Url::parse(&format!("http://{text}")), base.join(&text)]);
        let urls: Vec<_> = parsed.flatten().collect();
        assert!(urls.len() > 2000);
        for url in urls {
            let (scheme, authority) = url.origin();
            let target = url.path_and_query();
            assert!(
                target.starts_with('/')
                    && target
                        .bytes()
                        .all(|byte| byte.is_ascii_graphic() && byte != b'#')
            );
            let again = Url::parse(&format!("{scheme}://{authority}{target}")).unwrap();
            assert_eq!(
                (again.origin(), again.path_and_query()),
                ((scheme, authority), target)
            );
        }
    }

    #[test]
    fn any_parameter_reads_back_and_changes_nothing_else() {
        for text in random_texts() {
            let written = format!("http://a.test/{text}");
            let Ok(before) = Url::parse(&written).map(|url| url.path_and_query()) else {
                continue;
            };
            let after = Url::parse(&with_parameter(&written, &text, &text))
                .unwrap()
                .path_and_query();
            let (kept, added) = after.rsplit_once(['?', '&']).unwrap();
            let read: Vec<_> = added
                .split('=')
                .map(|part| percent_encoding::percent_decode_str(part).decode_utf8_lossy())
                .collect();
            assert_eq!((kept, read), (&*before, vec![text.as_str().into(); 2]));
        }
    }
}
