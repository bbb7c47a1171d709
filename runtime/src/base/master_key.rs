//! The one secret from which the runtime's keys derive. It is never in the store.

use std::io::{self, Write};
use std::path::Path;

use ring::hkdf;

use super::text;
use crate::{ErrorKind, Result};

#[derive(Clone)]
pub(crate) struct MasterKey(hkdf::Prk);

impl MasterKey {
    pub fn parse(digits: &str) -> Result<Self> {
        let bytes = hex::decode(digits.trim()).unwrap_or_default();
        if bytes.len() != 32 {
            return Err(ErrorKind::InvalidRequest
                .error("the master key must be 64 hex digits; `openssl rand -hex 32` makes one"));
        }
        let salt = hkdf::Salt::new(hkdf::HKDF_SHA256, b"torpor");
        Ok(Self(salt.extract(&bytes)))
    }

    /// The key for one purpose. Stored data depends on each purpose's name, so none may change.
    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut key = [0; 32];
        let info = [purpose.as_bytes()];
        self.0
            .expand(&info, hkdf::HKDF_SHA256)
            .and_then(|material| material.fill(&mut key))
            .expect("HKDF gives one hash's length");
        key
    }
}

/// Reads a key or a token from a file. If the file is missing, it is made with `fresh` in hex, so
/// that only its owner can read it.
pub(crate) fn read_or_make(path: &Path, fresh: [u8; 32]) -> Result<String> {
    let io_error = |error: io::Error| ErrorKind::InvalidRequest.error(error.to_string());
    let read = || -> Result<String> {
        if !path.exists() {
            write_durably(path, &hex::encode(fresh)).map_err(io_error)?;
        }
        let content = text::decode(&std::fs::read(path).map_err(io_error)?)?;
        text::refuse_nul(&content, "the file")?;
        Ok(content.trim().into())
    };
    read().map_err(|error| error.context(path.display()))
}

/// Writes a file of one line whole or not at all, and syncs both the file and its folder.
fn write_durably(path: &Path, line: &str) -> io::Result<()> {
    let dir = path.parent().unwrap_or(Path::new("."));
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    writeln!(file, "{line}")?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    std::fs::File::open(dir)?.sync_all()
}
