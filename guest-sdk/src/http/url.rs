//! URLs as people write them.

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

    pub fn join(&self, location: &str) -> Result<Self> {
        Self::checked(
            UriRef::parse(escape(location))
                .ok()
                .and_then(|to| to.resolve_against(&self.0).ok()),
            location,
        )
    }

    fn checked(uri: Option<Uri<String>>, text: &str) -> Result<Self> {
        let url = uri.map(Self).filter(
            |url| matches!(url.origin(), (scheme, host) if !host.is_empty() && ["http", "https"].contains(&&*scheme)),
        );
        let message = || format!("{text:?} is not a URL such as https://api.example.com/path");
        url.ok_or_else(|| Error::new("invalid_request", message()).permanent())
    }

    /// The scheme and the authority, in lower case.
    pub fn origin(&self) -> (String, String) {
        let authority = self
            .0
            .authority()
            .map_or("", |authority| authority.as_str());
        (
            self.0.scheme().as_str().to_ascii_lowercase(),
            authority.to_ascii_lowercase(),
        )
    }

    pub fn path_and_query(&self) -> String {
        let path = Some(self.0.path().as_str())
            .filter(|path| !path.is_empty())
            .unwrap_or("/");
        self.0
            .query()
            .map_or_else(|| path.into(), |query| format!("{path}?{query}"))
    }
}

fn escape(text: &str) -> String {
    let text = text.trim().split('#').next().unwrap_or_default();
    let host_start = text
        .find("//")
        .filter(|at| !text[..*at].contains(['/', '?']))
        .map(|at| at + 2);
    let host_end = host_start.map_or(0, |start| {
        text[start..]
            .find(['/', '?'])
            .map_or(text.len(), |end| start + end)
    });
    utf8_percent_encode(&text[..host_end], UNSAFE)
        .chain(utf8_percent_encode(&text[host_end..], UNSAFE_AFTER_HOST))
        .collect()
}

pub fn with_parameter(url: &str, name: &str, value: &str) -> String {
    let url = url.trim().split('#').next().unwrap_or_default();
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

    fn texts() -> impl Iterator<Item = String> {
        let pieces: Vec<_> =
            "/|?|#|:|@|[|]|%|&|=|.|\\| |\n|é|a|//|..|%41|[::1]|b.test|http:|HTTPS://"
                .split('|')
                .collect();
        let mut chance = fastrand::Rng::with_seed(1);
        (0..5000).map(move |_| {
            (0..chance.usize(..8))
                .map(|_| pieces[chance.usize(..pieces.len())])
                .collect()
        })
    }

    #[test]
    fn any_text_is_refused_or_is_fit_for_a_request_line() {
        let base = Url::parse("https://a.test/x/y?old").unwrap();
        let parsed =
            texts().flat_map(|text| [Url::parse(&format!("http://{text}")), base.join(&text)]);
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
        for text in texts() {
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
