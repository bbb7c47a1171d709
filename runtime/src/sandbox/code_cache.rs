//! Compiled code on disk, so that a restart compiles nothing.

use std::fs::{self, File, FileTimes};
use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::SystemTime;

use sha2::{Digest, Sha256};
use wasmtime::Engine;

/// Beyond this, the files that were used longest ago are removed.
const MAX_BYTES: u64 = 1 << 30;
/// What the name of each of the cache's files starts with. Other files in the folder are left
/// alone.
const PREFIX: &str = "component-";

/// A folder with one file for each component: its compiled code, and then a CRC-32 of the file's
/// name and that code.
///
/// Compiled code is run as it is, so [`CodeCache::get`] returns only what passes that check.
/// Several processes can share the folder. Every method blocks.
pub struct CodeCache {
    dir: PathBuf,
    /// Differs between versions of wasmtime, its settings, and kinds of processor.
    engine_hash: u64,
}

impl CodeCache {
    pub fn new(dir: PathBuf, engine: &Engine) -> Self {
        let mut hasher = std::hash::DefaultHasher::new();
        engine.precompile_compatibility_hash().hash(&mut hasher);
        Self {
            dir,
            engine_hash: hasher.finish(),
        }
    }

    /// The name of the file that holds the code of this component.
    pub fn file_name(&self, component: &[u8]) -> String {
        format!(
            "{PREFIX}{}-{:016x}",
            hex::encode(Sha256::digest(component)),
            self.engine_hash
        )
    }

    /// `None` if the code is not there, or is damaged.
    pub fn get(&self, file_name: &str) -> Option<Vec<u8>> {
        match self.read(file_name) {
            Ok(code) => Some(code),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => {
                let path = self.dir.join(file_name);
                tracing::warn!(
                    "{} cannot be used ({error}), so its component is compiled again",
                    path.display()
                );
                None
            }
        }
    }

    fn read(&self, file_name: &str) -> io::Result<Vec<u8>> {
        let mut file = File::open(self.dir.join(file_name))?;
        let mut code = Vec::new();
        file.read_to_end(&mut code)?;
        let stored_checksum = code.split_off(code.len().saturating_sub(4));
        if stored_checksum != checksum(file_name, &code) {
            return Err(io::Error::other("it is damaged"));
        }
        // The access time only orders evictions, and a read-only cache is still of use.
        let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        Ok(code)
    }

    /// A failure is only logged: it costs no more than compiling again.
    pub fn put(&self, file_name: &str, code: &[u8]) {
        if let Err(error) = self.write(file_name, code).and_then(|()| self.evict()) {
            tracing::warn!(
                "cannot keep compiled code in {}: {error}",
                self.dir.display()
            );
        }
    }

    fn write(&self, file_name: &str, code: &[u8]) -> io::Result<()> {
        fs::create_dir_all(&self.dir)?;
        // The temporary file has the prefix too, so that one left by a crash is evicted in time.
        let mut file = tempfile::Builder::new()
            .prefix(PREFIX)
            .suffix(".partial")
            .tempfile_in(&self.dir)?;
        file.write_all(code)?;
        file.write_all(&checksum(file_name, code))?;
        file.persist(self.dir.join(file_name))?;
        Ok(())
    }

    fn evict(&self) -> io::Result<()> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.dir)? {
            let entry = entry?;
            // Another process may have removed it meanwhile.
            let Ok(metadata) = entry.metadata() else {
                continue;
            };
            if entry.file_name().to_string_lossy().starts_with(PREFIX) {
                files.push((metadata.accessed()?, metadata.len(), entry.path()));
            }
        }
        files.sort();
        let mut total_bytes: u64 = files.iter().map(|(_, bytes, _)| bytes).sum();
        // The newest stays, however large it is.
        files.pop();
        for (_, bytes, path) in files {
            if total_bytes <= MAX_BYTES {
                break;
            }
            fs::remove_file(path)?;
            total_bytes -= bytes;
        }
        Ok(())
    }
}

fn checksum(file_name: &str, code: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(file_name.as_bytes());
    hasher.update(code);
    hasher.finalize().to_le_bytes()
}
