//! The client authentication that a node requires on a TLS connection.

use std::sync::Arc;

use ring::hkdf;
use rustls::client::AlwaysResolvesClientRawPublicKeys;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer, ServerName, UnixTime};
use rustls::sign::{CertifiedKey, SigningKey};
use rustls::{DigitallySignedStruct, SignatureScheme};

use super::*;

/// Accepts any server, so that only the node's own check decides the handshake.
#[derive(Debug)]
struct AcceptAnyServer;

impl ServerCertVerifier for AcceptAnyServer {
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
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }

    fn requires_raw_public_keys(&self) -> bool {
        true
    }
}

/// The key of the nodes that have this master key.
fn node_key(master_key: &str) -> Arc<dyn SigningKey> {
    let master_key =
        hkdf::Salt::new(hkdf::HKDF_SHA256, b"torpor").extract(&hex::decode(master_key).unwrap());
    let mut seed = [0; 32];
    master_key
        .expand(&[b"nodes/tls"], hkdf::HKDF_SHA256)
        .unwrap()
        .fill(&mut seed)
        .unwrap();
    let pkcs8 = [
        hex::decode("302e020100300506032b657004220420").unwrap(),
        seed.to_vec(),
    ]
    .concat();
    rustls::crypto::ring::sign::any_eddsa_type(&PrivatePkcs8KeyDer::from(pkcs8)).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn node_takes_a_tls_connection_only_from_a_holder_of_the_master_key() {
    let mut cluster = Cluster::new(&["--lease", "30s"]);
    cluster.nodes.push(Server::spawn(&mut cluster.command(0)));
    let url = format!("{}/livez", cluster.nodes[0].url.replace("http:", "https:"));
    let own = node_key(MASTER_KEY);
    let other = node_key(&"7".repeat(64));
    for (shown, signer, is_accepted) in [
        (Some(&own), &own, true),
        (Some(&other), &other, false),
        (Some(&own), &other, false),
        (None, &other, false),
    ] {
        #[allow(deprecated, reason = "the provider that the runtime uses")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let tls = rustls::ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .unwrap();
        let tls = tls
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AcceptAnyServer));
        let tls = match shown {
            Some(key) => {
                let identity = CertifiedKey::new(
                    vec![key.public_key().unwrap().to_vec().into()],
                    signer.clone(),
                );
                tls.with_client_cert_resolver(Arc::new(AlwaysResolvesClientRawPublicKeys::new(
                    Arc::new(identity),
                )))
            }
            None => tls.with_no_client_auth(),
        };
        let client = reqwest::Client::builder()
            .no_proxy()
            .tls_backend_preconfigured(tls)
            .build()
            .unwrap();
        assert_eq!(client.get(&url).send().await.is_ok(), is_accepted);
    }
}
