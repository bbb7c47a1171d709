//! The SDKs and their templates, which are in the binary so that an app needs neither a checkout nor a registry.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use super::{Language, failed};
use crate::Result;

/// Within an app.
pub const FOLDER: &str = "build/sdk";
/// Lists what was written, so that a copy from another release is noticed even if it only has more files.
const LISTING: &str = ".files";
const TEMPLATE: &str = "template/";

static FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/sdks.rs"));

/// An SDK's files, by the paths that they get.
fn files(language: Language) -> impl Iterator<Item = (&'static str, &'static [u8])> {
    FILES.iter().filter_map(move |(path, bytes)| {
        let path = path.strip_prefix(language.name())?.strip_prefix('/')?;
        Some((path.strip_suffix(".in").unwrap_or(path), *bytes))
    })
}

/// Makes the app's copy of the SDK that of this binary. One that is so already is not touched, so nothing is rebuilt.
pub fn write(language: Language, app: &Path) -> Result<()> {
    let folder = app.join(FOLDER);
    synchronise(language, &folder).map_err(|error| {
        failed(format!(
            "cannot write the SDK to {} ({error}); make that folder writable",
            folder.display()
        ))
    })
}

fn synchronise(language: Language, folder: &Path) -> io::Result<()> {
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
    let turn = File::open(parent)?;
    turn.lock()?;
    if wanted
        .iter()
        .all(|(path, bytes)| fs::read(folder.join(path)).is_ok_and(|present| present == *bytes))
    {
        return Ok(());
    }
    match fs::remove_dir_all(folder) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => wanted
            .iter()
            .try_for_each(|(path, bytes)| put(&folder.join(path), bytes)),
    }
}

/// Writes a new app called `name`, with its SDK, so that editors and tests work before the first build.
#[cfg(feature = "cli")]
pub fn scaffold(language: Language, name: &str, app: &Path) -> io::Result<()> {
    for (path, bytes) in files(language) {
        let Some(path) = path.strip_prefix(TEMPLATE) else {
            continue;
        };
        // Under its own name it would apply to the template.
        let path = if path == "gitignore" {
            ".gitignore"
        } else {
            path
        };
        put(
            &app.join(path),
            String::from_utf8_lossy(bytes)
                .replace("{name}", name)
                .as_bytes(),
        )?;
    }
    synchronise(language, &app.join(FOLDER))
}

fn put(path: &Path, bytes: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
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
