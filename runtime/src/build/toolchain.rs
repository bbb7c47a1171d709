//! Getting a compiler for guests: the installed one, else rustup's target, else one from Debian's packages.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::{TARGET, cache_dir, failed, missing_tool};
use crate::Result;

const DEBIAN_SCRIPT: &str = include_str!("debian-rustc.sh");

/// The rustc to build the app in `dir` with; `None` if the usual one will do.
pub fn rustc(dir: &Path) -> Result<Option<PathBuf>> {
    if has_target(dir)? {
        return Ok(None);
    }
    let cache = cache_dir()?.join("wasm-rustc");
    // Only a machine on which rustup failed has this, so do not wait for rustup to fail again.
    if !cache.join("ready").exists() {
        eprintln!("Installing the {TARGET} target with rustup");
        let mut rustup = Command::new("rustup");
        rustup
            .current_dir(dir)
            .args(["target", "add", TARGET])
            .env("RUSTUP_MAX_RETRIES", "1");
        if rustup
            .stdout(std::io::stderr())
            .status()
            .is_ok_and(|status| status.success())
            && has_target(dir)?
        {
            return Ok(None);
        }
        let mut script = Command::new("bash");
        script
            .args(["-c", DEBIAN_SCRIPT, "debian-rustc"])
            .arg(&cache)
            .stdin(Stdio::null())
            .stdout(std::io::stderr());
        if !script.status().is_ok_and(|status| status.success()) {
            return Err(failed(format!(
                "neither rustup nor Debian's packages gave a compiler for {TARGET}; \
                 see their errors above, and run `rustup target add {TARGET}` once it can reach its server"
            )));
        }
    }
    Ok(Some(cache.join("rustc")))
}

fn has_target(dir: &Path) -> Result<bool> {
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    rustc
        .current_dir(dir)
        .args(["--print", "target-libdir", "--target", TARGET]);
    let output = rustc
        .output()
        .map_err(|error| missing_tool("rustc", &error))?;
    Ok(output.status.success()
        && Path::new(String::from_utf8_lossy(&output.stdout).trim()).is_dir())
}
