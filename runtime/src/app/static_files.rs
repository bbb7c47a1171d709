//! An app's static files: reading their folder, and the archive in which a version keeps them.
//!
//! The archive is a line that names its format, and then a postcard map from path to content. It is
//! uploaded, stored and packed as a component is, under its folder's path. This is a stored format.

use std::collections::BTreeMap;
use std::path::{Component, Path};

use bytes::Bytes;
use sha2::{Digest, Sha256};
use tokio::sync::OnceCell;
use walkdir::WalkDir;

use crate::{Error, ErrorKind, Result};

const MAGIC: &[u8] = b"torpor-static 1\n";
const MAX_FILES: usize = 100_000;
/// The most that any server's `component_size` allows.
const MAX_BYTES: u64 = 1 << 30;
/// The one hidden name that is served (RFC 8615).
const WELL_KNOWN: &str = ".well-known";

/// The static files of one version, by their paths, which have no leading slash.
#[derive(Default)]
pub struct StaticFiles(BTreeMap<String, StaticFile>);

pub struct StaticFile {
    pub content: Bytes,
    /// Part of the content's SHA-256, in hex.
    pub digest: String,
    /// Each is made when a client first asks for it.
    pub gzip: OnceCell<Bytes>,
    pub brotli: OnceCell<Bytes>,
}

fn refused(message: impl Into<String>) -> Error {
    ErrorKind::InvalidManifest.error(message)
}

fn is_hidden(name: &str) -> bool {
    name.starts_with('.') && name != WELL_KNOWN
}

fn is_served(path: &str) -> bool {
    path.split('/')
        .all(|name| !name.is_empty() && !is_hidden(name))
}

impl StaticFiles {
    /// Reads an archive, whose bytes are untrusted. Blocks.
    pub fn parse(archive: &Bytes) -> Result<Self> {
        let malformed = || refused("the static files cannot be read; deploy them with `torpor`");
        let map = archive.strip_prefix(MAGIC).ok_or_else(malformed)?;
        let (count, mut rest): (usize, _) =
            postcard::take_from_bytes(map).map_err(|_| malformed())?;
        if count > MAX_FILES {
            return Err(refused(format!("an app can have {MAX_FILES} static files")));
        }
        let mut files = BTreeMap::new();
        for _ in 0..count {
            let entry: (&str, &[u8]);
            (entry, rest) = postcard::take_from_bytes(rest).map_err(|_| malformed())?;
            let (path, content) = entry;
            if !is_served(path) {
                return Err(refused(format!(
                    "a static file cannot have the path {path:.200?}; \
                     no name in it may be empty or begin with a dot"
                )));
            }
            let file = StaticFile {
                content: archive.slice_ref(content),
                digest: hex::encode(&Sha256::digest(content)[..16]),
                gzip: OnceCell::new(),
                brotli: OnceCell::new(),
            };
            files.insert(path.into(), file);
        }
        Ok(Self(files))
    }

    pub fn get(&self, path: &str) -> Option<&StaticFile> {
        self.0.get(path)
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }
}

/// The archive of these files. The same files always give the same bytes.
pub fn archive(files: &BTreeMap<String, Bytes>) -> Vec<u8> {
    postcard::to_extend(files, MAGIC.to_vec()).expect("its lengths are known")
}

/// Reads all that is not hidden in `folder`, a folder within `app`. Blocks.
pub fn read_folder(app: &Path, folder: &str) -> Result<BTreeMap<String, Bytes>> {
    let unreadable = |error: std::io::Error| {
        refused(format!(
            "cannot read the static files in {folder} ({error})"
        ))
    };
    let app = app.canonicalize().map_err(unreadable)?;
    let root = app.join(folder).canonicalize().map_err(unreadable)?;
    if root == app || !root.starts_with(&app) || !root.is_dir() {
        return Err(refused(
            "all of this folder would be public; name one within the app's, such as \"public\"",
        ));
    }
    let entries = WalkDir::new(&root)
        .min_depth(1)
        .into_iter()
        .filter_entry(|entry| !is_hidden(&entry.file_name().to_string_lossy()));
    let mut files = BTreeMap::new();
    let mut total_bytes = 0;
    for entry in entries {
        let entry = entry.map_err(|error| unreadable(error.into()))?;
        if entry.file_type().is_dir() {
            continue;
        }
        let path = served_path(&root, entry.path());
        let target = entry.path().canonicalize().ok();
        let target =
            target.filter(|target| target.is_file() && served_path(&root, target).is_some());
        let (Some(path), Some(target)) = (path, target) else {
            return Err(refused(format!(
                "{} cannot be served; it must have a UTF-8 name, and be a file or a link to \
                 another static file",
                entry.path().display()
            )));
        };
        total_bytes += target.metadata().map_err(unreadable)?.len();
        if total_bytes > MAX_BYTES || files.len() == MAX_FILES {
            return Err(refused(format!(
                "{folder} has over 1 GiB, or over {MAX_FILES} files; is it the right folder?"
            )));
        }
        files.insert(path, std::fs::read(target).map_err(unreadable)?.into());
    }
    Ok(files)
}

/// The path of `file` from `root`, unless it is outside that or hidden.
fn served_path(root: &Path, file: &Path) -> Option<String> {
    let mut names = Vec::new();
    for part in file.strip_prefix(root).ok()?.components() {
        let Component::Normal(name) = part else {
            return None;
        };
        names.push(name.to_str()?);
    }
    Some(names.join("/")).filter(|path| is_served(path))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn archive_keeps_its_stored_bytes_and_any_cut_is_refused() {
        let files = BTreeMap::from([("a/b.txt".to_owned(), Bytes::from("hi"))]);
        let bytes = Bytes::from(archive(&files));
        assert_eq!(bytes, "torpor-static 1\n\x01\x07a/b.txt\x02hi");
        let parsed = StaticFiles::parse(&bytes).unwrap();
        assert_eq!(parsed.get("a/b.txt").unwrap().content, "hi");
        for length in 0..bytes.len() {
            assert!(StaticFiles::parse(&bytes.slice(..length)).is_err());
        }
    }
}
