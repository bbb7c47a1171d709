//! Which URLs a class may request.

use std::net::IpAddr;

use url::{Host, Url};

use super::address::is_public;
use crate::{ErrorKind, Result};

/// Empty by default, which denies everything.
#[derive(Clone, Debug, Default)]
pub struct Allowlist(Vec<Entry>);

#[derive(Clone, Debug)]
struct Entry {
    scheme: String,
    hosts: Hosts,
    port: Option<u16>,
    /// Without a trailing slash, so empty for the whole origin.
    path: String,
}

#[derive(Clone, Debug)]
enum Hosts {
    Exactly(Host),
    /// Names that end in this, which starts with a dot.
    Under(String),
    AnyPublic,
}

impl Allowlist {
    /// Adds `scheme://host[:port][/path]`, where the host may be `*.domain` or `*`.
    pub fn allow(&mut self, entry: &str) -> Result<()> {
        let refused = |fault: &str| {
            let example = "write one such as \"https://api.example.com\" or \"https://*.example.com:8443\"";
            ErrorKind::InvalidManifest.error(format!("the egress entry {entry:?} {fault}; {example}"))
        };
        if !entry.contains("://") {
            return Err(refused("has no scheme"));
        }
        let url = Url::parse(entry.trim()).map_err(|error| refused(&format!("is not a URL ({error})")))?;
        let (Some(host), "http" | "https") = (host_of(&url), url.scheme()) else {
            return Err(refused("is neither http nor https"));
        };
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() || url.fragment().is_some() {
            return Err(refused("has a user, a query or a fragment"));
        }
        let path = url.path().trim_end_matches("/*").trim_end_matches('/');
        let hosts = match host {
            Host::Domain(name) if name == "*" => Hosts::AnyPublic,
            Host::Domain(name) if name.starts_with("*.") && !name[1..].contains('*') => Hosts::Under(name[1..].into()),
            Host::Domain(name) if name.contains('*') => {
                return Err(refused("has a `*` that is not its whole first label"));
            }
            host => Hosts::Exactly(host),
        };
        self.0.push(Entry { scheme: url.scheme().into(), hosts, port: url.port_or_known_default(), path: path.into() });
        Ok(())
    }

    pub fn covers(&self, url: &Url) -> bool {
        let Some(host) = host_of(url) else { return false };
        self.0.iter().any(|entry| {
            let in_path =
                url.path().strip_prefix(&entry.path).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'));
            entry.scheme == url.scheme()
                && entry.port == url.port_or_known_default()
                && entry.hosts.cover(&host)
                && in_path
        })
    }
}

impl Hosts {
    fn cover(&self, host: &Host) -> bool {
        match (self, host) {
            (Self::Exactly(allowed), host) => allowed == host,
            (Self::Under(suffix), Host::Domain(name)) => name.len() > suffix.len() && name.ends_with(suffix),
            (Self::Under(_), _) => false,
            (Self::AnyPublic, Host::Domain(name)) => name != "localhost",
            (Self::AnyPublic, Host::Ipv4(address)) => is_public(IpAddr::V4(*address)),
            (Self::AnyPublic, Host::Ipv6(address)) => is_public(IpAddr::V6(*address)),
        }
    }
}

fn host_of(url: &Url) -> Option<Host> {
    Some(match url.host()? {
        Host::Domain(name) => Host::Domain(name.trim_end_matches('.').into()),
        address => address.to_owned(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_entry_matches_what_it_plainly_means() {
        for (entry, url, covered) in [
            ("https://api.example.test/", "https://api.example.test/v1?x=1", true),
            (" HTTPS://API.Example.Test ", "https://api.example.test/", true),
            ("https://api.example.test:443", "https://API.example.test./", true),
            ("http://api.example.test", "http://api.example.test:80/", true),
            ("https://api.example.test", "http://api.example.test/", false),
            ("https://api.example.test", "https://api.example.test:8443/", false),
            ("https://api.example.test", "https://api.example.test.other.test/", false),
            ("https://api.example.test", "https://api.example.test@other.test/", false),
            ("https://*.example.test", "https://a.b.example.test/", true),
            ("https://*.example.test", "https://myexample.test/", false),
            ("https://*.example.test", "https://example.test/", false),
            ("https://bücher.test", "https://xn--bcher-kva.test/", true),
            ("https://example.test/v1/", "https://example.test/v1/chat", true),
            ("https://example.test/v1", "https://example.test/v10", false),
            ("https://example.test/v1", "https://example.test/v1/%2e%2e/admin", false),
            ("http://127.0.0.1:9000", "http://2130706433:9000/", true),
            ("http://[::1]:9000", "http://[0::1]:9000/", true),
            ("http://*", "http://example.test/", true),
            ("http://*", "http://localhost./", false),
            ("http://*", "http://localhost../", false),
            ("http://*", "http://0x7f.1/", false),
            ("http://*", "http://[::ffff:10.0.0.1]/", false),
        ] {
            let mut list = Allowlist::default();
            list.allow(entry).unwrap();
            assert_eq!(list.covers(&url.parse().unwrap()), covered, "{entry} and {url}");
        }
    }

    #[test]
    fn unclear_entries_are_refused() {
        for entry in
            ["", "example.test", "ftp://example.test", "https://a*.test", "https://u:p@a.test", "https://a.test:*"]
        {
            assert!(Allowlist::default().allow(entry).is_err(), "{entry}");
        }
    }
}
