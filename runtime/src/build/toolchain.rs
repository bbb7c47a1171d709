//! Getting a compiler for guests: the installed one, else rustup's target, else one from Debian's
//! packages.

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
    // Debian's compiler is in the cache only if rustup failed before, so do not wait for rustup to
    // fail again.
    if !cache.join("ready").exists() {
        if install_with_rustup(dir) && has_target(dir)? {
            return Ok(None);
        }
        install_from_debian(&cache)?;
    }
    Ok(Some(cache.join("rustc")))
}

/// Returns whether rustup succeeded.
fn install_with_rustup(dir: &Path) -> bool {
    eprintln!("Installing the {TARGET} target with rustup");
    Command::new("rustup")
        .current_dir(dir)
        .args(["target", "add", TARGET])
        .env("RUSTUP_MAX_RETRIES", "1")
        .stdout(std::io::stderr())
        .status()
        .is_ok_and(|status| status.success())
}

fn install_from_debian(cache: &Path) -> Result<()> {
    let status = Command::new("bash")
        .args(["-c", DEBIAN_SCRIPT, "debian-rustc"])
        .arg(cache)
        .stdin(Stdio::null())
        .stdout(std::io::stderr())
        .status();
    if status.is_ok_and(|status| status.success()) {
        return Ok(());
    }
    Err(failed(format!(
        "neither rustup nor Debian's packages gave a compiler for {TARGET}; see their errors \
         above, and run `rustup target add {TARGET}` once it can reach its server"
    )))
}

fn has_target(dir: &Path) -> Result<bool> {
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    rustc
        .current_dir(dir)
        .args(["--print", "target-libdir", "--target", TARGET]);
    let output = rustc
        .output()
        .map_err(|error| missing_tool("rustc", &error))?;
    let library_dir = String::from_utf8_lossy(&output.stdout);
    Ok(output.status.success() && Path::new(library_dir.trim()).is_dir())
}
