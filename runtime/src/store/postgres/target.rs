//! Which database to use, and how its connections are secured: a `postgres://` URL, as libpq reads
//! it.

use std::time::Duration;

use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres_rustls::MakeRustlsConnect;

use super::tls::TlsOptions;
use crate::base::error::with_causes;
use crate::{Error, ErrorKind, Result};

const DEFAULT_SCHEMA: &str = "torpor";
/// How long the network may be silent before a connection counts as broken.
const NETWORK_TIMEOUT: Duration = Duration::from_secs(5);

pub struct Target {
    pub config: Config,
    pub tls: MakeRustlsConnect,
    /// Safe to write between double quotes.
    pub schema: String,
}

/// The error for a bad URL. It never quotes the URL, which may hold a password.
pub fn refused(fault: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidRequest.error(format!("the store's URL is refused: {fault}"))
}

impl Target {
    pub fn parse(url: &str, node: &str) -> Result<Self> {
        let (base, query) = url.trim().split_once('?').unwrap_or((url.trim(), ""));
        if !base.starts_with("postgres://") && !base.starts_with("postgresql://") {
            return Err(refused(
                "write it as postgres://USER:PASSWORD@HOST/DATABASE",
            ));
        }
        let mut rest: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let mut take = |name: &str| {
            let pair = rest.extract_if(.., |pair| pair.starts_with(name)).last()?;
            Some(
                percent_decode_str(&pair[name.len()..])
                    .decode_utf8_lossy()
                    .into_owned(),
            )
        };
        let schema = take("schema=").unwrap_or(DEFAULT_SCHEMA.into());
        let tls = TlsOptions {
            sslmode: take("sslmode="),
            sslrootcert: take("sslrootcert="),
            sslcert: take("sslcert="),
            sslkey: take("sslkey="),
        };
        let is_allowed = |byte: u8| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_');
        if !(1..=63).contains(&schema.len()) || !schema.bytes().all(is_allowed) {
            return Err(refused(
                "`schema` must be up to 63 lower-case letters, digits and `_`",
            ));
        }
        let url = if rest.is_empty() {
            base.into()
        } else {
            format!("{base}?{}", rest.join("&"))
        };
        let mut config: Config = url.parse().map_err(|error| refused(with_causes(&error)))?;
        if config.get_password().is_none()
            && let Ok(password) = std::env::var("PGPASSWORD")
        {
            config.password(password);
        }
        let (mode, tls) = tls.resolve(&config)?;
        config
            .ssl_mode(mode)
            .application_name(format!("torpor {node}"))
            .target_session_attrs(TargetSessionAttrs::ReadWrite);
        config
            .connect_timeout(NETWORK_TIMEOUT)
            .tcp_user_timeout(2 * NETWORK_TIMEOUT)
            .keepalives_idle(NETWORK_TIMEOUT)
            .keepalives_interval(NETWORK_TIMEOUT / 5);
        Ok(Self {
            config,
            tls: MakeRustlsConnect::new(tls),
            schema,
        })
    }
}
