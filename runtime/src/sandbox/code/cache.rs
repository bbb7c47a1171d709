//! Compiled code on disk, so that a restart compiles nothing.

use std::fs::{self, File, FileTimes};
use std::hash::{Hash, Hasher};
use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use sha2::{Digest, Sha256};
use wasmtime::Engine;

use super::compiler::{Compiled, Kind};

/// Beyond this, the files that were used longest ago are removed.
const MAX_BYTES: u64 = 1 << 30;
/// What the names of the cache's files start with. Other files in the folder are left alone.
const COMPONENT_PREFIX: &str = "component-";
const MODULE_PREFIX: &str = "module-";
/// Part of each name, so that releases that lay their files out differently can share a folder.
const LAYOUT: u32 = 2;

/// A folder with one file for each component and shared module: its compiled code, the milliseconds
/// of CPU time that compiling took, and then a CRC-32 of the file's name and those two.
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
        LAYOUT.hash(&mut hasher);
        Self {
            dir,
            engine_hash: hasher.finish(),
        }
    }

    /// The name of the file that holds the code of `wasm`.
    pub fn file_name(&self, kind: Kind, wasm: &[u8]) -> String {
        let prefix = match kind {
            Kind::Component => COMPONENT_PREFIX,
            Kind::Module => MODULE_PREFIX,
        };
        format!(
            "{prefix}{}-{:016x}",
            hex::encode(Sha256::digest(wasm)),
            self.engine_hash
        )
    }

    /// `None` if the code is not there, or is damaged.
    pub fn get(&self, file_name: &str) -> Option<Compiled> {
        match self.read(file_name) {
            Ok(code) => Some(code),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => {
                let path = self.dir.join(file_name);
                tracing::warn!(
                    "{} cannot be used ({error}), so its code is compiled again",
                    path.display()
                );
                None
            }
        }
    }

    fn read(&self, file_name: &str) -> io::Result<Compiled> {
        let mut file = File::open(self.dir.join(file_name))?;
        let mut content = Vec::new();
        file.read_to_end(&mut content)?;
        let damaged = || io::Error::other("it is damaged");
        let (rest, stored_checksum) = content.split_last_chunk().ok_or_else(damaged)?;
        let (code, cpu_ms) = rest.split_last_chunk().ok_or_else(damaged)?;
        if *stored_checksum != checksum(file_name, code, cpu_ms) {
            return Err(damaged());
        }
        let cpu = Duration::from_millis(u64::from_le_bytes(*cpu_ms));
        content.truncate(code.len());
        // The access time only orders evictions, and a read-only cache is still of use.
        let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        Ok(Compiled {
            code: content.into(),
            cpu,
        })
    }

    /// A failure is only logged: it costs no more than compiling again.
    pub fn put(&self, file_name: &str, compiled: &Compiled) {
        if let Err(error) = self.write(file_name, compiled).and_then(|()| self.evict()) {
            tracing::warn!(
                "cannot keep compiled code in {}: {error}",
                self.dir.display()
            );
        }
    }

    /// Removes the code of a component, as any release has compiled it. A failure is logged.
    pub fn remove_component(&self, wasm: &[u8]) {
        let prefix = format!("{COMPONENT_PREFIX}{}", hex::encode(Sha256::digest(wasm)));
        for entry in fs::read_dir(&self.dir).into_iter().flatten().flatten() {
            if entry.file_name().to_string_lossy().starts_with(&prefix)
                && let Err(error) = fs::remove_file(entry.path())
            {
                tracing::warn!("cannot remove {}: {error}", entry.path().display());
            }
        }
    }

    fn write(&self, file_name: &str, compiled: &Compiled) -> io::Result<()> {
        fs::create_dir_all(&self.dir)?;
        // The temporary file has a prefix too, so that one left by a crash is evicted in time.
        let mut file = tempfile::Builder::new()
            .prefix(COMPONENT_PREFIX)
            .suffix(".partial")
            .tempfile_in(&self.dir)?;
        let cpu_ms = (compiled.cpu.as_millis() as u64).to_le_bytes();
        file.write_all(&compiled.code)?;
        file.write_all(&cpu_ms)?;
        file.write_all(&checksum(file_name, &compiled.code, &cpu_ms))?;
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
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.starts_with(COMPONENT_PREFIX) || name.starts_with(MODULE_PREFIX) {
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

fn checksum(file_name: &str, code: &[u8], cpu_ms: &[u8; 8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(file_name.as_bytes());
    hasher.update(code);
    hasher.update(cpu_ms);
    hasher.finalize().to_le_bytes()
}
