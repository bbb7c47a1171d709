//! The SDKs and their templates. They are embedded in the binary, so that an app needs neither a
//! checkout nor a registry.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::{Language, failed};
use crate::Result;

/// Where an app's copy of the SDK is, relative to the app's folder.
pub const FOLDER: &str = "build/sdk";
/// A file that lists the files written. It reveals a copy from another release even if that copy
/// only has extra files.
const LISTING: &str = ".files";
pub(super) const TEMPLATE: &str = "template/";

static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/sdks.rs"));

/// An SDK's files, each with its path within the copy.
pub(super) fn files(language: Language) -> impl Iterator<Item = (&'static str, &'static [u8])> {
    FILES.iter().filter_map(move |(path, bytes)| {
        let path = path.strip_prefix(language.name())?.strip_prefix('/')?;
        Some((path.strip_suffix(".in").unwrap_or(path), *bytes))
    })
}

/// Replaces the app's copy of the SDK with this binary's. An identical copy is left untouched, so
/// that nothing is rebuilt.
pub fn write(language: Language, app: &Path) -> Result<()> {
    let folder = app.join(FOLDER);
    synchronise(language, &folder).map_err(|error| {
        failed(format!(
            "cannot write the SDK to {} ({error}); make that folder writable",
            folder.display()
        ))
    })
}

pub(super) fn synchronise(language: Language, folder: &Path) -> io::Result<()> {
    let mut wanted: Vec<(&str, &[u8])> = files(language)
        .filter(|(path, _)| !path.starts_with(TEMPLATE))
        .collect();
    let listing = wanted
        .iter()
        .flat_map(|(path, _)| [*path, "\n"])
        .collect::<String>();
    wanted.push((LISTING, listing.as_bytes()));

    let parent = folder.parent().unwrap_or(folder);
    fs::create_dir_all(parent)?;
    // Builds of one app can run at once, as `torpor dev` and a test do.
    let lock = File::open(parent)?;
    lock.lock()?;
    let is_current = wanted
        .iter()
        .all(|(path, bytes)| fs::read(folder.join(path)).is_ok_and(|present| present == *bytes));
    if is_current {
        return Ok(());
    }
    if let Err(error) = fs::remove_dir_all(folder)
        && error.kind() != io::ErrorKind::NotFound
    {
        return Err(error);
    }
    for (path, bytes) in wanted {
        write_file(&folder.join(path), bytes)?;
    }
    Ok(())
}

pub(super) fn write_file(path: &Path, bytes: &[u8]) -> io::Result<()> {
    if let Some(dir) = path.parent() {
        fs::create_dir_all(dir)?;
    }
    fs::write(path, bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sdk_has_the_wit_and_the_runtimes_version() {
        for (language, manifest) in [
            (Language::Rust, "Cargo.toml"),
            (Language::Rust, "macros/Cargo.toml"),
            (Language::Python, "pyproject.toml"),
            (Language::TypeScript, "package.json"),
        ] {
            let text = |wanted| {
                String::from_utf8_lossy(
                    files(language).find(|(path, _)| *path == wanted).unwrap().1,
                )
            };
            assert!(
                text(manifest).contains(concat!('"', env!("CARGO_PKG_VERSION"), '"')),
                "{manifest}"
            );
            assert!(text("wit/torpor.wit").contains("world guest"));
        }
    }

    #[test]
    fn copy_is_left_alone_unless_it_differs() {
        let app = tempfile::tempdir().unwrap();
        let folder = app.path().join(FOLDER);
        let write = || write(Language::Python, app.path()).unwrap();
        write();
        assert!(folder.join("src/torpor/py.typed").is_file() && !folder.join("template").exists());
        fs::write(folder.join("stale.py"), "").unwrap();
        write();
        assert!(folder.join("stale.py").exists());
        fs::write(folder.join("world.wit"), "edited").unwrap();
        write();
        assert!(!folder.join("stale.py").exists());
        assert_ne!(fs::read(folder.join("world.wit")).unwrap(), b"edited");
    }
}
