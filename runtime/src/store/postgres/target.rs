//! Which database to use, and how its connections are secured: a `postgres://` URL, as libpq reads it.

use std::sync::Arc;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use tokio_postgres::Config;
use tokio_postgres::config::{SslMode, TargetSessionAttrs};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::error::with_causes;
use crate::{Error, ErrorKind, Result};

const DEFAULT_SCHEMA: &str = "torpor";
/// How long the network may be silent before a connection counts as broken.
const PATIENCE: Duration = Duration::from_secs(5);

pub struct Target {
    pub config: Config,
    pub tls: MakeRustlsConnect,
    /// Safe to write between double quotes.
    pub schema: String,
}

/// It never quotes the URL, which may hold a password.
fn refused(fault: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidRequest.error(format!("the store's URL is refused: {fault}"))
}

impl Target {
    pub fn parse(url: &str, node: &str) -> Result<Self> {
        let (base, query) = url.trim().split_once('?').unwrap_or((url.trim(), ""));
        if !base.starts_with("postgres://") && !base.starts_with("postgresql://") {
            return Err(refused("write it as postgres://USER:PASSWORD@HOST/DATABASE"));
        }
        let mut rest: Vec<_> = query.split('&').filter(|pair| !pair.is_empty()).collect();
        let mut take = |name: &str| {
            let pair = rest.extract_if(.., |pair| pair.starts_with(name)).last()?;
            Some(percent_decode_str(&pair[name.len()..]).decode_utf8_lossy().into_owned())
        };
        let (schema, mode, roots) =
            (take("schema=").unwrap_or(DEFAULT_SCHEMA.into()), take("sslmode="), take("sslrootcert="));
        if !(1..=63).contains(&schema.len())
            || !schema.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'_'))
        {
            return Err(refused("`schema` must be up to 63 lower-case letters, digits and `_`"));
        }
        let (mode, verifies) = match mode.as_deref() {
            Some("disable") => (SslMode::Disable, false),
            None | Some("prefer") if roots.is_none() => (SslMode::Prefer, false),
            None | Some("prefer" | "require") => (SslMode::Require, roots.is_some()),
            Some("verify-ca" | "verify-full") => (SslMode::Require, true),
            Some(_) => return Err(refused("`sslmode` must be disable, prefer, require or verify-full")),
        };
        let url = if rest.is_empty() { base.into() } else { format!("{base}?{}", rest.join("&")) };
        let mut config: Config = url.parse().map_err(|error| refused(with_causes(&error)))?;
        if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
            config.password(password);
        }
        config
            .ssl_mode(mode)
            .application_name(format!("torpor {node}"))
            .target_session_attrs(TargetSessionAttrs::ReadWrite);
        config
            .connect_timeout(PATIENCE)
            .tcp_user_timeout(2 * PATIENCE)
            .keepalives_idle(PATIENCE)
            .keepalives_interval(PATIENCE / 5);
        Ok(Self { config, tls: MakeRustlsConnect::new(tls(verifies, roots.as_deref())?), schema })
    }
}

fn tls(verifies: bool, roots: Option<&str>) -> Result<ClientConfig> {
    #[allow(deprecated, reason = "the provider that outbound HTTP uses")]
    let provider = Arc::new(crypto::ring::default_provider());
    let verifier = AnyCertificate(provider.signature_verification_algorithms);
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().map_err(refused)?;
    if !verifies {
        return Ok(builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)).with_no_client_auth());
    }
    let found = match roots.filter(|roots| *roots != "system") {
        Some(file) => rustls_native_certs::load_certs_from_paths(Some(file.as_ref()), None),
        None => rustls_native_certs::load_native_certs(),
    };
    let mut store = RootCertStore::empty();
    if store.add_parsable_certificates(found.certs).0 == 0 {
        let cause = found.errors.first().map(|error| format!(" ({error})")).unwrap_or_default();
        return Err(refused(format_args!(
            "there is no CA certificate to verify with{cause}; set `sslrootcert` to a PEM file"
        )));
    }
    Ok(builder.with_root_certificates(store).with_no_client_auth())
}

/// As libpq's `prefer` and `require`: the connection is encrypted, but the server is taken at its word.
#[derive(Debug)]
struct AnyCertificate(WebPkiSupportedAlgorithms);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
