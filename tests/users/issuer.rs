//! An OpenID Connect issuer on loopback. It signs by itself, and shares no code with the verifier.

use std::sync::{Arc, Mutex};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};

use super::*;

pub fn base64(bytes: impl AsRef<[u8]>) -> String {
    URL_SAFE_NO_PAD.encode(bytes)
}

/// A token whose signature is what `sign` makes of its first two parts.
pub fn token(header: &Value, claims: &Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let message = [header, claims]
        .map(|part| base64(part.to_string()))
        .join(".");
    format!("{message}.{}", base64(sign(message.as_bytes())))
}

pub fn hs256(secret: impl AsRef<[u8]>, claims: &Value) -> String {
    let key = ring::hmac::Key::new(ring::hmac::HMAC_SHA256, secret.as_ref());
    let sign = |message: &[u8]| ring::hmac::sign(&key, message).as_ref().to_vec();
    token(&json!({"alg": "HS256"}), claims, sign)
}

/// A key for ES256.
pub struct Key {
    id: String,
    pair: EcdsaKeyPair,
}

impl Key {
    pub fn new(id: &str) -> Self {
        let algorithm = &ECDSA_P256_SHA256_FIXED_SIGNING;
        let random = SystemRandom::new();
        let pkcs8 = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
        Self {
            id: id.into(),
            pair: EcdsaKeyPair::from_pkcs8(algorithm, pkcs8.as_ref(), &random).unwrap(),
        }
    }

    pub fn public_bytes(&self) -> &[u8] {
        self.pair.public_key().as_ref()
    }

    pub fn jwk(&self) -> Value {
        let (x, y) = self.public_bytes()[1..].split_at(32);
        json!({"kty": "EC", "crv": "P-256", "kid": self.id, "x": base64(x), "y": base64(y)})
    }

    pub fn sign(&self, claims: &Value) -> String {
        self.sign_with(&json!({"alg": "ES256", "kid": self.id}), claims)
    }

    pub fn sign_with(&self, header: &Value, claims: &Value) -> String {
        token(header, claims, |message| {
            let signature = self.pair.sign(&SystemRandom::new(), message).unwrap();
            signature.as_ref().to_vec()
        })
    }
}

pub struct Issuer {
    pub mock: Mock,
    /// `None` while it is out of order.
    keys: Arc<Mutex<Option<Vec<Value>>>>,
}

impl Issuer {
    pub async fn start(keys: Vec<Value>) -> Self {
        let keys = Arc::new(Mutex::new(Some(keys)));
        let published = keys.clone();
        let mock = Mock::start(move |request| {
            let url = format!("http://{}", request.headers()["host"].to_str().unwrap());
            let Some(keys) = published.lock().unwrap().clone() else {
                return Reply::Status(500);
            };
            let document = match request.uri().path() {
                "/.well-known/openid-configuration" => {
                    json!({"issuer": url, "jwks_uri": format!("{url}/keys")})
                }
                "/keys" => json!({"keys": keys}),
                _ => return Reply::Status(404),
            };
            Reply::Text(document.to_string())
        });
        let mock = mock.await;
        Self { mock, keys }
    }

    pub fn publish(&self, keys: Option<Vec<Value>>) {
        *self.keys.lock().unwrap() = keys;
    }

    pub fn table(&self, name: &str) -> String {
        format!(
            "[users.{name}]\nissuer = '{}'\naudience = 'shop'\n",
            self.mock.url
        )
    }

    /// The claims of `ann`, for a week.
    pub fn claims(&self, runtime: &TestRuntime) -> Value {
        let exp = now_in_seconds(runtime) + 7 * 24 * 3600;
        json!({"iss": self.mock.url, "aud": "shop", "sub": "ann", "exp": exp})
    }

    pub fn key_fetches(&self) -> usize {
        let paths = crate::runs::paths(&self.mock);
        paths.iter().filter(|path| *path == "/keys").count()
    }
}
