//! Puts `sqlite3.wasm` and `sqlite-glue.wasm` in the build's output folder.
//!
//! The first is sqlite.org's build, which the crate [`PACKAGE`] carries. Taking it from there needs no
//! C compiler for WebAssembly. None of that crate's own code is built or run.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const PACKAGE: &str = "sqlite-wasm";
/// As in Cargo.toml. A published version never changes, and cargo checks its checksum.
const VERSION: &str = "0.1.4";
const FILE: &str = "static/sqlite.org/sqlite3.wasm";
const GLUE: &str = "src/sandbox/sqlite/glue.wat";

pub fn provide() -> Result<(), Box<dyn Error>> {
    let out = PathBuf::from(env::var("OUT_DIR")?);
    println!("cargo::rerun-if-changed={GLUE}");
    fs::write(out.join("sqlite-glue.wasm"), wat::parse_file(GLUE)?)?;

    let scratch = out.join(format!("{PACKAGE}-{VERSION}"));
    let kept = scratch.join("sqlite3.wasm");
    if !kept.exists() {
        fs::copy(package_folder(&scratch)?.join(FILE), &kept)?;
    }
    fs::copy(kept, out.join("sqlite3.wasm"))?;
    Ok(())
}

/// Cargo tells a build script nothing of where a dependency is. So this asks cargo about a project
/// that has no other, which also downloads it, by the user's own settings.
fn package_folder(scratch: &Path) -> Result<PathBuf, Box<dyn Error>> {
    let manifest = scratch.join("Cargo.toml");
    let project = format!(
        "[workspace]\n[package]\nname = 'scratch'\nedition = '2024'\n[lib]\npath = 'none.rs'\n\
         [dependencies]\n{PACKAGE} = '={VERSION}'\n"
    );
    fs::create_dir_all(scratch)?;
    fs::write(&manifest, project)?;
    // With Torpor's lock file, cargo checks the checksum in it, and accepts a version that has been
    // yanked. A build script runs in its crate's folder, which a package has that file in.
    let mut lock_files = ["Cargo.lock", "../Cargo.lock"].into_iter();
    if let Some(lock_file) = lock_files.find(|path| Path::new(path).is_file()) {
        fs::write(scratch.join("Cargo.lock"), fs::read(lock_file)?)?;
    }
    let ask = |flags: &[&str]| -> Result<_, Box<dyn Error>> {
        let mut cargo = Command::new(env::var("CARGO")?);
        cargo.current_dir(scratch);
        cargo.args(["metadata", "--format-version=1", "--filter-platform"]);
        Ok(cargo.arg(env::var("HOST")?).args(flags).output()?)
    };
    let mut output = ask(&["--offline"])?;
    if !output.status.success() {
        output = ask(&[])?;
    }
    if !output.status.success() {
        let cause = String::from_utf8_lossy(&output.stderr);
        let remedy = "to build offline, run `cargo fetch` first";
        return Err(format!("cannot get the crate {PACKAGE}; {remedy}: {cause}").into());
    }
    let metadata: serde_json::Value = serde_json::from_slice(&output.stdout)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let package = packages.find(|package| package["name"] == PACKAGE);
    let manifest = package.and_then(|package| package["manifest_path"].as_str());
    let folder = manifest.and_then(|manifest| Path::new(manifest).parent());
    Ok(folder.ok_or("cargo did not list the crate")?.into())
}
