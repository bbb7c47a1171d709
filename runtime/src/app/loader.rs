//! Loading a stored release: each component is read, compiled and asked for its description.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Weak};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, SemaphorePermit};
use toml::Spanned;

use super::assembly::Assembly;
use super::class_names::ClassNames;
use super::static_files::StaticFiles;
use super::{Deployment, HostConfig, Release, migrations};
use crate::base::text;
use crate::cell::{CellId, Cells};
use crate::manifest::{Description, FILE_NAME, Manifest, Vars, secret_hosts};
use crate::sandbox::egress::Secrets;
use crate::sandbox::{Code, Grants, Logs, Sandbox};
use crate::secrets::SecretStore;
use crate::{Error, ErrorKind, Result, blobs};

/// How many components can be loaded at once. An app loads one at a time, so it takes at most one
/// of these slots.
const SLOTS: u32 = 4;
/// Comparing two reducers needs an instance of each.
pub const INSTANCES_FOR_LOADING: u32 = 2 * SLOTS;

/// A compiled component and its description.
pub struct Loaded {
    pub code: Code,
    /// The component's SHA-256, in hex.
    pub digest: String,
    pub description: Description,
}

/// Why a release is being loaded, which decides what it is checked for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    /// It must ask for no more than the operator gives, and compile within the limits.
    Deploy,
    /// It must ask for no more than the operator gives.
    RollBack,
    /// It has been accepted before, and gets as much as the operator now gives.
    Resume,
}

pub struct Loader {
    cells: Arc<Cells>,
    pub sandbox: Arc<Sandbox>,
    pub host_config: HostConfig,
    pub secrets: SecretStore,
    /// The loaded components by app and digest, for as long as some version uses them.
    in_use: Mutex<HashMap<(String, String), Weak<Loaded>>>,
    slots: Semaphore,
}

impl Loader {
    pub fn new(
        cells: Arc<Cells>,
        sandbox: Arc<Sandbox>,
        host_config: HostConfig,
        secrets: SecretStore,
    ) -> Self {
        Self {
            cells,
            sandbox,
            host_config,
            secrets,
            in_use: Mutex::default(),
            slots: Semaphore::new(SLOTS as usize),
        }
    }

    pub async fn slot(&self) -> Result<SemaphorePermit<'_>> {
        self.slots.acquire().await.map_err(|_| Error::stopping())
    }

    pub async fn load(
        &self,
        app: &str,
        version: u64,
        release: &Release,
        class_names: ClassNames,
        logs: Arc<Logs>,
        purpose: Purpose,
    ) -> Result<Arc<Deployment>> {
        let manifest = Manifest::parse(&release.manifest)?;
        let vars = vars(&manifest, &release.vars, &self.host_config)?;
        let mut components = BTreeMap::new();
        for path in manifest.components() {
            let digest = digest_of(release, &path);
            let loaded = self.component(app, digest, &logs, purpose).await;
            let loaded = loaded.map_err(|error| refused_component(&manifest, &path, &error))?;
            components.insert(path.into_inner(), loaded);
        }
        let mut folders = BTreeMap::new();
        for folder in manifest.migration_folders() {
            let digest = digest_of(release, &folder);
            let stored = blobs::get(&self.cells, app, blobs::BlobKind::Code, digest).await?;
            let files = manifest.check(&folder, |_| migrations::decode(stored.as_deref()))?;
            folders.insert(folder.into_inner(), Arc::new(files));
        }
        let vault = self.secrets.load(app).await?;
        let bound_to = Arc::new(secret_hosts(&manifest, &vars)?);
        let secrets = Secrets {
            vault,
            bound_to,
            ..Secrets::default()
        };
        let assembly = Assembly {
            app,
            version,
            manifest: &manifest,
            vars,
            components,
            migrations: folders,
            static_files: self.static_files(app, &manifest, release).await?,
            class_names,
            host_config: &self.host_config,
            logs,
            secrets,
            strict: purpose != Purpose::Resume,
        };
        let deployment = assembly.finish()?;
        if purpose == Purpose::Deploy {
            let _slot = self.slot().await?;
            migrations::try_out(&self.sandbox, &deployment).await?;
        }
        Ok(Arc::new(deployment))
    }

    async fn static_files(
        &self,
        app: &str,
        manifest: &Manifest,
        release: &Release,
    ) -> Result<StaticFiles> {
        let Some(folder) = manifest.static_folder() else {
            return Ok(StaticFiles::default());
        };
        let digest = digest_of(release, &folder);
        let read = async {
            let archive = blobs::get(&self.cells, app, blobs::BlobKind::Code, digest)
                .await?
                .ok_or_else(blobs::not_uploaded)?;
            tokio::task::spawn_blocking(move || StaticFiles::parse(&archive)).await?
        };
        let files: Result<StaticFiles> = read.await;
        files.map_err(|error| manifest.locate(&folder, &error))
    }

    async fn component(
        &self,
        app: &str,
        digest: &str,
        logs: &Arc<Logs>,
        purpose: Purpose,
    ) -> Result<Arc<Loaded>> {
        let key = (app.to_owned(), digest.to_owned());
        if let Some(loaded) = self.in_use.lock().get(&key).and_then(Weak::upgrade) {
            return Ok(loaded);
        }
        let _slot = self.slot().await?;
        let bytes = blobs::get(&self.cells, app, blobs::BlobKind::Code, digest)
            .await?
            .ok_or_else(blobs::not_uploaded)?;
        let loaded = describe(&self.sandbox, bytes, app, &self.host_config, logs, purpose).await?;

        let mut in_use = self.in_use.lock();
        in_use.retain(|_, loaded| loaded.strong_count() > 0);
        in_use.insert(key, Arc::downgrade(&loaded));
        Ok(loaded)
    }
}

/// The digest of what the release has under a path of its manifest. If it has nothing there, the
/// digest is empty, and names no blob.
fn digest_of<'a>(release: &'a Release, path: &Spanned<String>) -> &'a str {
    let digest = release.components.get(path.get_ref());
    digest.map_or("", String::as_str)
}

/// The manifest's variables, after a version's overrides and then the operator's.
pub fn vars(manifest: &Manifest, overrides: &Vars, host_config: &HostConfig) -> Result<Arc<Vars>> {
    let vars = Arc::new(manifest.vars(&[overrides, &host_config.vars]));
    if let Some(name) = overrides.keys().find(|name| !vars.contains_key(*name)) {
        let known = text::choices(vars.keys());
        let message =
            format!("{FILE_NAME} has no variable `{name}` to override; its [vars] has {known}");
        return Err(ErrorKind::InvalidManifest.error(message));
    }
    Ok(vars)
}

/// Makes the error from loading a component point at the line that names its `path`.
pub fn refused_component(manifest: &Manifest, path: &Spanned<String>, error: &Error) -> Error {
    if error.is_host_fault() {
        return error.clone();
    }
    let message = format!("{path} is refused: {}", error.message());
    manifest.locate(path, &ErrorKind::InvalidComponent.error(message))
}

/// Compiles a component, and gets its description from an instance that has no grants.
pub async fn describe(
    sandbox: &Arc<Sandbox>,
    bytes: Bytes,
    app: &str,
    host_config: &HostConfig,
    logs: &Arc<Logs>,
    purpose: Purpose,
) -> Result<Arc<Loaded>> {
    let limits = (purpose == Purpose::Deploy).then_some(&host_config.limits);
    let code = sandbox.compile(bytes.clone(), limits).await?;
    let digest = tokio::task::spawn_blocking(move || blobs::digest(&bytes)).await?;
    let grants = Arc::new(Grants {
        table: String::new(),
        limits: host_config.limits.clone(),
        egress: Default::default(),
        secrets: Secrets::default(),
        model_urls: Vec::new(),
        folder: None,
        logs: logs.clone(),
    });
    let mut instance = sandbox
        .instantiate(&code, &grants, &CellId::of_app(app))
        .await?;
    Ok(Arc::new(Loaded {
        description: Description::of(&mut instance).await?,
        code,
        digest,
    }))
}
