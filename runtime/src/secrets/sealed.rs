//! A secret as it is stored: encrypted with a key that derives from the master key.

use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use crate::base::master_key::MasterKey;
use crate::store::keys;
use crate::store::record::Record;
use crate::{ErrorKind, Result, Timestamp};

#[derive(Serialize, Deserialize)]
pub struct Sealed {
    nonce: [u8; 12],
    bytes: Vec<u8>,
    /// The hosts that the secret is pinned to.
    pub hosts: Vec<String>,
    pub set_at: Timestamp,
}

impl Record for Sealed {}

pub struct SealingKey(LessSafeKey);

impl SealingKey {
    pub fn new(master_key: &MasterKey) -> Self {
        let key = UnboundKey::new(&CHACHA20_POLY1305, &master_key.derive("secrets"))
            .expect("the derived key has the cipher's length");
        Self(LessSafeKey::new(key))
    }

    pub fn seal(
        &self,
        app: &str,
        name: &str,
        value: String,
        hosts: Vec<String>,
        set_at: Timestamp,
    ) -> Result<Sealed> {
        let nonce = rand::random();
        let mut bytes = value.into_bytes();
        self.0
            .seal_in_place_append_tag(
                Nonce::assume_unique_for_key(nonce),
                associated_data(app, name, &hosts),
                &mut bytes,
            )
            .map_err(|_| ErrorKind::Internal.error("the secret could not be sealed"))?;
        Ok(Sealed {
            nonce,
            bytes,
            hosts,
            set_at,
        })
    }

    /// The secret's value. `None` if it was sealed with another key, or has been tampered with.
    pub fn open(&self, app: &str, name: &str, sealed: &Sealed) -> Option<String> {
        let nonce = Nonce::assume_unique_for_key(sealed.nonce);
        let associated = associated_data(app, name, &sealed.hosts);
        let mut bytes = sealed.bytes.clone();
        let value = self.0.open_in_place(nonce, associated, &mut bytes).ok()?;
        Some(String::from_utf8_lossy(value).into_owned())
    }
}

/// Binds a sealed value to its app, its name and its hosts, so that editing the store can neither
/// move the value nor change its pin.
fn associated_data(app: &str, name: &str, hosts: &[String]) -> Aad<Vec<u8>> {
    Aad::from(keys::names(&[app, name, &hosts.join(" ")]))
}
