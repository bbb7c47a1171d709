//! An app as its author hands it over.

use std::collections::BTreeMap;
use std::path::Path;

use bytes::Bytes;

use super::migrations;
use super::static_files;
use crate::base::text;
use crate::manifest::{FILE_NAME, Manifest, Vars};
use crate::{ErrorKind, Result};

/// A manifest and the components that it names, ready to deploy.
#[derive(Clone, Debug)]
pub struct Bundle {
    pub(crate) name: String,
    pub(crate) manifest: String,
    /// By their paths in the manifest. A folder of migrations or of static files travels as one
    /// of these.
    pub(crate) components: BTreeMap<String, Bytes>,
    pub(crate) vars: Vars,
}

impl Bundle {
    /// An app with the text of its manifest. Add its components with [`Bundle::component`].
    pub fn new(name: impl Into<String>, manifest: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            manifest: manifest.into(),
            components: BTreeMap::new(),
            vars: Vars::new(),
        }
    }

    /// Reads a built app from the folder that holds its `torpor.toml`, or from a
    /// [pack](Bundle::pack).
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let bundle = if path.is_file() {
            Self::read_pack(path)
        } else {
            Self::read_folder(path)
        };
        bundle.map_err(|error| error.context(path.display()))
    }

    fn read_folder(dir: &Path) -> Result<Self> {
        let (source, manifest) = read_manifest(dir)?;
        let name = match &manifest.name {
            Some(name) => name.get_ref().clone(),
            None => folder_name(dir).unwrap_or_default(),
        };
        text::check_identifier(&name, "the folder's name").map_err(|error| {
            ErrorKind::InvalidManifest
                .error(format!("{}; or set `name` in {FILE_NAME}", error.message()))
        })?;
        let mut bundle = Self::new(name, source);
        for path in manifest.components() {
            let bytes = manifest.check(&path, |path| {
                std::fs::read(dir.join(path)).map_err(|error| {
                    let message = format!(
                        "cannot read the component {path} ({error}); run `torpor build` first"
                    );
                    ErrorKind::InvalidComponent.error(message)
                })
            })?;
            bundle = bundle.component(path.into_inner(), bytes);
        }
        for folder in manifest.migration_folders() {
            let files = manifest.check(&folder, |folder| migrations::read(&dir.join(folder)))?;
            bundle = bundle.migrations(folder.into_inner(), files);
        }
        if let Some(folder) = manifest.static_folder() {
            let files = manifest.check(&folder, |folder| static_files::read_folder(dir, folder))?;
            bundle = bundle.static_files(folder.get_ref(), files);
        }
        Ok(bundle)
    }

    /// Adds the folder that a class names as its `migrations`, as each file's name and SQL.
    pub fn migrations(
        self,
        folder: impl Into<String>,
        files: impl IntoIterator<Item = (impl Into<String>, impl Into<String>)>,
    ) -> Self {
        let files = files
            .into_iter()
            .map(|(name, sql)| (name.into(), sql.into()));
        self.component(folder, migrations::encode(&files.collect()))
    }

    /// Adds the component that the manifest knows by `path`; the default one is `build/app.wasm`.
    pub fn component(mut self, path: impl Into<String>, bytes: impl Into<Vec<u8>>) -> Self {
        self.components.insert(path.into(), bytes.into().into());
        self
    }

    /// Adds the files of the folder that the manifest's `[web]` names as `static`, each with its
    /// path from that folder.
    pub fn static_files(
        self,
        folder: &str,
        files: impl IntoIterator<Item = (impl Into<String>, impl Into<Bytes>)>,
    ) -> Self {
        let files = files
            .into_iter()
            .map(|(path, content)| (path.into(), content.into()))
            .collect();
        let folder = format!("{}/", folder.trim_end_matches('/'));
        self.component(folder, static_files::archive(&files))
    }

    /// Overrides one of the manifest's `[vars]` for this version.
    pub fn var(mut self, name: impl Into<String>, value: impl Into<String>) -> Self {
        self.vars.insert(name.into(), value.into());
        self
    }

    /// The app's name.
    pub fn name(&self) -> &str {
        &self.name
    }
}

fn folder_name(dir: &Path) -> Option<String> {
    let dir = dir.canonicalize().ok()?;
    Some(dir.file_name()?.to_string_lossy().into_owned())
}

/// Reads the manifest in an app's folder, and returns both its text and its parsed form.
pub(crate) fn read_manifest(dir: &Path) -> Result<(String, Manifest)> {
    let bytes = std::fs::read(dir.join(FILE_NAME)).map_err(|error| {
        let remedy = "name the folder of an app, or make one with `torpor new`";
        ErrorKind::InvalidManifest.error(format!("cannot read {FILE_NAME} ({error}); {remedy}"))
    })?;
    let source = text::decode(&bytes).map_err(|error| {
        ErrorKind::InvalidManifest.error(format!("{FILE_NAME}: {}", error.message()))
    })?;
    let manifest = Manifest::parse(&source)?;
    Ok((source, manifest))
}
