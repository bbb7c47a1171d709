//! Building a Rust app.

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::Deserialize;

use super::{Language, TARGET, failed, missing_tool, sdk, toolchain};
use crate::Result;

/// One line of cargo's JSON output.
#[derive(Deserialize)]
struct CargoMessage {
    manifest_path: Option<PathBuf>,
    #[serde(default)]
    filenames: Vec<PathBuf>,
}

/// Builds the app in `dir` into `component`, a path within it.
pub fn run(dir: &Path, component: &str) -> Result<()> {
    // An app can take the SDK from elsewhere, as the examples do.
    if std::fs::read_to_string(dir.join("Cargo.toml"))
        .is_ok_and(|manifest| manifest.contains(sdk::FOLDER))
    {
        sdk::write(Language::Rust, dir)?;
    }
    let built = compile(dir)?;
    install(&built, &dir.join(component)).map_err(|error| {
        failed(format!(
            "cannot copy {} into {}: {error}",
            built.display(),
            dir.display()
        ))
    })
}

fn compile(dir: &Path) -> Result<PathBuf> {
    let mut cargo = Command::new("cargo");
    cargo.current_dir(dir).args([
        "build",
        "--release",
        "--target",
        TARGET,
        "--message-format=json-render-diagnostics",
    ]);
    if let Some(rustc) = toolchain::rustc(dir)? {
        cargo.env("RUSTC", rustc);
    }
    let output = cargo
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| missing_tool("cargo", &error))?;
    if !output.status.success() {
        return Err(failed(format!(
            "cargo could not build {}; fix the errors above",
            dir.display()
        )));
    }
    let own_manifest = dir.join("Cargo.toml").canonicalize().ok();
    let messages = output
        .stdout
        .lines()
        .map_while(|line| line.ok())
        .filter_map(|line| serde_json::from_str(&line).ok());
    messages
        .filter(|message: &CargoMessage| {
            message.manifest_path.as_ref().and_then(|path| path.canonicalize().ok()) == own_manifest
        })
        .flat_map(|message| message.filenames)
        .find(|file| file.extension().is_some_and(|extension| extension == "wasm"))
        .ok_or_else(|| {
            failed("cargo made no component; add to Cargo.toml:\n    [lib]\n    crate-type = [\"cdylib\"]".into())
        })
}

/// Replaces `to` in one step, and only if it differs: others may be reading or watching it.
fn install(from: &Path, to: &Path) -> std::io::Result<()> {
    let bytes = std::fs::read(from)?;
    if std::fs::read(to).is_ok_and(|present| present == bytes) {
        return Ok(());
    }
    let dir = to.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(dir)?;
    let staged = tempfile::NamedTempFile::new_in(dir)?;
    std::fs::copy(from, &staged)?;
    staged.persist(to).map(drop).map_err(|error| error.error)
}
