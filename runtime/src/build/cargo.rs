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
    // Write the SDK only if the app depends on that copy. The examples, for one, take it from
    // elsewhere.
    let manifest = std::fs::read_to_string(dir.join("Cargo.toml"));
    if manifest.is_ok_and(|manifest| manifest.contains(sdk::FOLDER)) {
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

/// Runs `cargo build`, and returns the path of the component that it made.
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
    find_component(&output.stdout, dir).ok_or_else(|| {
        let remedy = "add to Cargo.toml:\n    [lib]\n    crate-type = [\"cdylib\"]";
        failed(format!("cargo made no component; {remedy}"))
    })
}

/// Finds the `.wasm` file that cargo's JSON `output` reports for the package in `dir`.
fn find_component(output: &[u8], dir: &Path) -> Option<PathBuf> {
    let own_manifest = dir.join("Cargo.toml").canonicalize().ok();
    let is_own = |message: &CargoMessage| {
        let manifest = message.manifest_path.as_ref();
        manifest.and_then(|path| path.canonicalize().ok()) == own_manifest
    };
    output
        .lines()
        .map_while(|line| line.ok())
        .filter_map(|line| serde_json::from_str::<CargoMessage>(&line).ok())
        .filter(is_own)
        .flat_map(|message| message.filenames)
        .find(|file| {
            file.extension()
                .is_some_and(|extension| extension == "wasm")
        })
}

/// Copies `from` to `to` atomically, and only if they differ, since other processes may be reading
/// or watching `to`.
fn install(from: &Path, to: &Path) -> std::io::Result<()> {
    let bytes = std::fs::read(from)?;
    if std::fs::read(to).is_ok_and(|present| present == bytes) {
        return Ok(());
    }
    let dir = to.parent().unwrap_or(Path::new("."));
    std::fs::create_dir_all(dir)?;
    let staged = tempfile::NamedTempFile::new_in(dir)?;
    std::fs::copy(from, &staged)?;
    staged.persist(to)?;
    Ok(())
}
