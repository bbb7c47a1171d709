//! Name resolution that never yields an internal address for a public name.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use reqwest::dns::{Addrs, Name, Resolve, Resolving};

use crate::ErrorKind;

/// Resolves a name, and fails if any of its addresses is not public. The client connects to exactly
/// the addresses that were checked, so a second DNS answer cannot get around the check.
#[derive(Clone, Default)]
pub struct Resolver {
    /// Addresses that replace the system's answers. They are checked like any other.
    fixed: Arc<HashMap<String, IpAddr>>,
}

impl Resolver {
    pub fn new(fixed: HashMap<String, IpAddr>) -> Self {
        Self {
            fixed: Arc::new(fixed),
        }
    }
}

impl Resolve for Resolver {
    fn resolve(&self, name: Name) -> Resolving {
        let fixed = self.fixed.get(name.as_str()).copied();
        Box::pin(async move {
            let name = name.as_str();
            // This name gets here only if an allowlist entry names `localhost` itself.
            if name.trim_end_matches('.') == "localhost" {
                let loopback = vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
                return Ok(socket_addresses(loopback));
            }
            let found: Vec<IpAddr> = match fixed {
                Some(address) => vec![address],
                None => tokio::net::lookup_host((name, 0))
                    .await?
                    .map(|socket| socket.ip())
                    .collect(),
            };
            if let Some(address) = found.iter().find(|address| !is_public(**address)) {
                let message = format!(
                    "{name} resolves to {address}, which is not a public address; to reach it, \
                     use that address itself, in the URL and in the class's `egress`"
                );
                return Err(ErrorKind::EgressDenied.error(message).into());
            }
            Ok(socket_addresses(found))
        })
    }
}

fn socket_addresses(addresses: Vec<IpAddr>) -> Addrs {
    let with_port = |address| SocketAddr::new(address, 0);
    Box::new(addresses.into_iter().map(with_port))
}

/// Whether an address is outside IANA's special-purpose ranges.
pub fn is_public(address: IpAddr) -> bool {
    let embedded = |high: u16, low: u16| {
        is_public(Ipv4Addr::from(u32::from(high) << 16 | u32::from(low)).into())
    };
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            // "This network", multicast and reserved; shared; IETF protocols; benchmarking.
            let special = matches!(
                v4.octets(),
                [0 | 224.., ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
            );
            !(special
                || v4.is_loopback()
                || v4.is_private()
                || v4.is_link_local()
                || v4.is_documentation())
        }
        IpAddr::V6(v6) => match v6.segments() {
            // NAT64 and 6to4 lead to the IPv4 address inside them.
            [0x64, 0xff9b, 0, 0, 0, 0, high, low] | [0x2002, high, low, ..] => embedded(high, low),
            // IETF protocols, and documentation.
            [0x2001, ..0x200 | 0xdb8, ..] => false,
            // Global unicast.
            [first, ..] => (0x2000..0x3fff).contains(&first),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn internal_addresses_are_not_public_however_they_are_written() {
        let internal = "0.0.0.0 127.8.8.8 10.1.2.3 172.16.0.1 192.168.1.1 169.254.1.1 \
                        100.64.0.1 224.0.0.1 255.255.255.255 :: ::1 fe80::1 fd00::1 ff02::1 \
                        ::ffff:127.0.0.1 64:ff9b::a00:1 2002:7f00:1::";
        for address in internal.split(' ') {
            assert!(!is_public(address.parse().unwrap()), "{address}");
        }
        for address in [
            "93.184.216.34",
            "172.32.0.1",
            "100.128.0.1",
            "2606:2800::1",
            "64:ff9b::5db8:d822",
        ] {
            assert!(is_public(address.parse().unwrap()), "{address}");
        }
    }
}
