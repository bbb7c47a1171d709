//! Who makes a request, and to which origin, as far as trusted proxies can tell.

use std::net::{IpAddr, Ipv6Addr};

use http::header::HOST;
use http::request::Parts;
use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderValue, Uri};
use ipnet::IpNet;

use crate::{Error, ErrorKind, Result};

const FORWARDED_FOR: &str = "x-forwarded-for";
const FORWARDED_PROTO: &str = "x-forwarded-proto";
/// Frameworks believe these, and a proxy may pass on what a client wrote in them.
const UNVERIFIED_HEADERS: [&str; 3] = ["forwarded", "x-forwarded-host", "x-real-ip"];

/// The reverse proxies whose `X-Forwarded-For` and `X-Forwarded-Proto` are believed.
#[derive(Clone, Debug, Default)]
pub struct TrustedProxies(Vec<IpNet>);

impl TrustedProxies {
    /// Adds an address, or a range in CIDR notation.
    pub fn add(&mut self, entry: &str) -> Result<()> {
        let entry = entry.trim();
        let range = entry
            .parse::<IpNet>()
            .or_else(|_| entry.parse::<IpAddr>().map(IpNet::from));
        self.0.push(range.map_err(|_| {
            ErrorKind::InvalidRequest.error(format!(
                "the proxy {entry:?} is not an address such as 10.0.0.5, \
                 or a range such as 10.0.0.0/8"
            ))
        })?);
        Ok(())
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|range| range.contains(&address))
    }

    /// The nearest address that is not a trusted proxy's. Those before it may be forged.
    fn client_address(&self, peer: IpAddr, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all(FORWARDED_FOR).iter().rev();
        let hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut address = peer;
        for hop in hops {
            match parse_hop(hop) {
                Some(earlier) if self.contains(address) => address = earlier,
                _ => break,
            }
        }
        address
    }
}

/// Some proxies add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?.trim();
    let with_port = || {
        hop.parse()
            .map(|address: std::net::SocketAddr| address.ip())
    };
    let address: IpAddr = hop.parse().or_else(|_| with_port()).ok()?;
    Some(address.to_canonical())
}

/// What limits count as one address. In IPv6 that is a /64, since one subscriber has all of it.
pub fn network_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
    }
}

pub struct Visitor {
    pub address: IpAddr,
    /// The host name that it asks for, in lower case and without a port.
    pub host: String,
}

fn bad_host() -> Error {
    ErrorKind::InvalidRequest.error("a request needs one Host header, with a host name")
}

impl Visitor {
    /// Also makes the request's URI absolute, and its forwarding headers true.
    pub fn identify(head: &mut Parts, peer: IpAddr, proxies: &TrustedProxies) -> Result<Self> {
        let mut hosts = head.headers.get_all(HOST).iter();
        let (Some(host), None) = (hosts.next(), hosts.next()) else {
            return Err(bad_host());
        };
        let authority = Authority::try_from(host.as_bytes()).map_err(|_| bad_host())?;
        let is_contradicted = head.uri.authority().is_some_and(|own| *own != authority);
        if is_contradicted || authority.as_str().contains('@') {
            return Err(bad_host());
        }
        let host = authority.host().trim_end_matches('.').to_ascii_lowercase();
        let address = proxies.client_address(peer, &head.headers);
        let forwarded_proto = head.headers.get(FORWARDED_PROTO);
        let is_https = proxies.contains(peer)
            && forwarded_proto.is_some_and(|proto| proto.as_bytes().starts_with(b"https"));
        let (scheme, proto) = if is_https {
            (Scheme::HTTPS, "https")
        } else {
            (Scheme::HTTP, "http")
        };

        let mut uri = std::mem::take(&mut head.uri).into_parts();
        uri.scheme = Some(scheme);
        uri.authority = Some(authority);
        uri.path_and_query = uri
            .path_and_query
            .filter(|path| path.path().starts_with('/'));
        head.uri = Uri::from_parts(uri).map_err(|_| {
            ErrorKind::InvalidRequest.error("a request needs a path that begins with a slash")
        })?;
        for name in UNVERIFIED_HEADERS {
            head.headers.remove(name);
        }
        head.headers
            .insert(FORWARDED_PROTO, HeaderValue::from_static(proto));
        if let Ok(address) = HeaderValue::try_from(address.to_string()) {
            head.headers.insert(FORWARDED_FOR, address);
        }
        Ok(Self { address, host })
    }
}
