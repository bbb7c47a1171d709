//! The one secret from which the runtime's keys derive. It is never in the store.

use std::io::Write;
use std::path::Path;

use ring::hkdf;

use super::text;
use crate::{ErrorKind, Result};

#[derive(Clone)]
pub(crate) struct MasterKey(hkdf::Prk);

impl MasterKey {
    pub fn parse(digits: &str) -> Result<Self> {
        let bytes = hex::decode(digits.trim())
            .ok()
            .filter(|bytes| bytes.len() == 32)
            .ok_or_else(|| {
                ErrorKind::InvalidRequest
                    .error("the master key must be 64 hex digits; `openssl rand -hex 32` makes one")
            })?;
        Ok(Self(
            hkdf::Salt::new(hkdf::HKDF_SHA256, b"torpor").extract(&bytes),
        ))
    }

    /// The key for one purpose. The purposes' names are stored format.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut key = [0; 32];
        let info = [purpose.as_bytes()];
        let derived = self
            .0
            .expand(&info, hkdf::HKDF_SHA256)
            .and_then(|material| material.fill(&mut key));
        derived.map(|()| key).expect("HKDF gives one hash's length")
    }
}

/// The text of a file that only its owner can read. One that is missing is made, with `fresh` in hex.
pub(crate) fn read_or_make(path: &Path, fresh: [u8; 32]) -> Result<String> {
    let read = || {
        if !path.exists() {
            let dir = path.parent().unwrap_or(Path::new("."));
            let mut file = tempfile::NamedTempFile::new_in(dir)?;
            writeln!(file, "{}", hex::encode(fresh)).and_then(|()| file.as_file().sync_all())?;
            file.persist(path)?;
            std::fs::File::open(dir)?.sync_all()?;
        }
        std::fs::read(path)
    };
    let bytes =
        read().map_err(|error: std::io::Error| ErrorKind::InvalidRequest.error(error.to_string()));
    Ok(bytes
        .and_then(|bytes| text::decode(&bytes))
        .map_err(|error| error.context(path.display()))?
        .trim()
        .into())
}
