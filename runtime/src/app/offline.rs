//! Putting a bundle together without a store, to see what it holds.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::assembly::Assembly;
use super::loader::{self, Purpose, refused_component};
use super::static_files::StaticFiles;
use super::{Bundle, Deployment, HostConfig};
use crate::base::clock::Clock;
use crate::manifest::{HostFunction, Manifest, ToolInfo, secret_hosts};
use crate::sandbox::egress::{Egress, Secrets};
use crate::sandbox::{Config, Logs, Sandbox};
use crate::{ErrorKind, Limit, Result};

impl Bundle {
    /// Checks that each model names one of `providers`. This compiles nothing.
    pub(crate) fn check_providers(&self, providers: &[&'static str]) -> Result<()> {
        let manifest = Manifest::parse(&self.manifest)?;
        let vars = manifest.vars(&[&self.vars]);
        for model in manifest.models.values() {
            model.provider(&manifest, &vars, providers)?;
        }
        Ok(())
    }

    /// Checks the bundle as a deployment would, except for what only a host can grant.
    ///
    /// Each component is asked for its description in the sandbox, with no grants and the default
    /// limits.
    pub(crate) async fn assemble(
        &self,
        providers: Vec<&'static str>,
        code_cache: PathBuf,
    ) -> Result<(Manifest, Deployment)> {
        let manifest = Manifest::parse(&self.manifest)?;
        let host_config = lenient_host_config(&manifest, providers);
        let clock = Clock::default();
        let vars = loader::vars(&manifest, &self.vars, &host_config)?;
        let config = Config {
            instances: 1,
            memory_bytes: host_config.limits.get(Limit::Memory),
            code_cache,
        };
        let sandbox = Sandbox::new(
            &config,
            &host_config.limits,
            Egress::new(Default::default()),
            clock.clone(),
        )?;
        let sandbox = Arc::new(sandbox);
        let logs = Arc::new(Logs::new(clock));
        let mut components = BTreeMap::new();
        for path in manifest.components() {
            let bytes = self
                .components
                .get(path.get_ref())
                .cloned()
                .unwrap_or_default();
            let loaded = loader::describe(
                &sandbox,
                bytes,
                &self.name,
                &host_config,
                &logs,
                Purpose::Deploy,
            )
            .await;
            let loaded = loaded.map_err(|error| refused_component(&manifest, &path, &error))?;
            components.insert(path.into_inner(), loaded);
        }
        let mut folders = BTreeMap::new();
        for folder in manifest.migration_folders() {
            let bytes = self
                .components
                .get(folder.get_ref())
                .map(|bytes| &bytes[..]);
            let files = manifest.check(&folder, |_| super::migrations::decode(bytes))?;
            folders.insert(folder.into_inner(), Arc::new(files));
        }
        let mut static_files = StaticFiles::default();
        if let Some(folder) = manifest.static_folder() {
            let archive = self.components.get(folder.get_ref()).cloned();
            let parse = |_: &String| StaticFiles::parse(&archive.unwrap_or_default());
            static_files = manifest.check(&folder, parse)?;
        }
        let secrets = Secrets {
            bound_to: Arc::new(secret_hosts(&manifest, &vars)?),
            ..Secrets::default()
        };
        let assembly = Assembly {
            app: &self.name,
            version: 0,
            manifest: &manifest,
            vars,
            components,
            migrations: folders,
            static_files,
            class_names: Default::default(),
            host_config: &host_config,
            logs,
            secrets,
            strict: false,
        };
        let deployment = assembly.finish()?;
        Ok((manifest, deployment))
    }
}

/// A host that offers each native tool that the manifest asks for, since flows and grants name
/// them. None of those tools can be called.
fn lenient_host_config(manifest: &Manifest, providers: Vec<&'static str>) -> HostConfig {
    let absent: HostFunction =
        Arc::new(|_, _| Box::pin(async { Err(ErrorKind::Unavailable.error("there is no host")) }));
    let mut tools = BTreeMap::new();
    for name in manifest.tools.keys() {
        tools.insert(
            name.get_ref().clone(),
            (ToolInfo::default(), absent.clone()),
        );
    }
    HostConfig {
        providers,
        tools,
        ..HostConfig::default()
    }
}
