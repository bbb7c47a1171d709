//! Lists the files that go into the binary, and provides SQLite's modules.

#[path = "build_sqlite.rs"]
mod sqlite;

use std::path::{Path, PathBuf};
use std::{env, fs, io};

fn files(dir: &Path, found: &mut Vec<PathBuf>) -> io::Result<()> {
    for entry in fs::read_dir(dir)? {
        let path = entry?.path();
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        if name.starts_with('.') || matches!(&*name, "__pycache__" | "node_modules") {
            continue;
        }
        if path.is_dir() {
            files(&path, found)?
        } else {
            found.push(path)
        }
    }
    Ok(())
}

/// Writes `NAME.rs`: a slice with the path within the folder `NAME`, and the bytes, of each of its
/// files.
fn embed(name: &str) -> io::Result<()> {
    let dir = Path::new(env!("CARGO_MANIFEST_DIR")).join(name);
    let mut found = Vec::new();
    println!("cargo::rerun-if-changed={}", dir.display());
    files(&dir, &mut found)?;
    found.sort();
    let entry = |path: &PathBuf| {
        format!(
            "({:?}, include_bytes!({path:?})),",
            path.strip_prefix(&dir).unwrap_or(path)
        )
    };
    let out = PathBuf::from(env::var_os("OUT_DIR").unwrap_or_default())
        .join(name)
        .with_extension("rs");
    fs::write(
        out,
        format!("&[{}]", found.iter().map(entry).collect::<String>()),
    )
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    embed("sdks")?;
    embed("dashboard")?;
    sqlite::provide()
}
