//! The keys that sign audit chains. They derive from the master key, so the store holds none.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;
use ring::signature::{Ed25519KeyPair, KeyPair};

use crate::base::master_key::MasterKey;

pub struct SigningKey {
    pub pair: Ed25519KeyPair,
    pub public_hex: String,
}

pub struct SigningKeys {
    master_key: MasterKey,
    /// By app and number of rotations.
    derived: Mutex<HashMap<(String, u32), Arc<SigningKey>>>,
}

impl SigningKeys {
    pub fn new(master_key: MasterKey) -> Self {
        Self {
            master_key,
            derived: Mutex::default(),
        }
    }

    /// The app's key after that many rotations.
    pub fn get(&self, app: &str, rotations: u32) -> Arc<SigningKey> {
        let derive = || {
            let seed = self.master_key.derive(&format!("audit/{app}/{rotations}"));
            let pair = Ed25519KeyPair::from_seed_unchecked(&seed).expect("any 32 bytes are a seed");
            let public_hex = hex::encode(pair.public_key());
            Arc::new(SigningKey { pair, public_hex })
        };
        let mut derived = self.derived.lock();
        derived
            .entry((app.into(), rotations))
            .or_insert_with(derive)
            .clone()
    }
}
