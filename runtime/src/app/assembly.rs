//! Putting a deployment together from a manifest's declarations and its compiled components.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::class_names::ClassNames;
use super::deployment::{StreamCode, TriggerCode};
use super::loader::Loaded;
use super::migrations::Migrations;
use super::site::Site;
use super::static_files::StaticFiles;
use super::{Class, Deployment, HostConfig, Overridable};
use crate::manifest::{ClassSpec, Context, Declarations, Manifest, Vars, WebSpec};
use crate::sandbox::Logs;
use crate::sandbox::egress::Secrets;
use crate::users::Users;
use crate::{ErrorKind, Result};

/// The parts of a [`Deployment`].
pub struct Assembly<'a> {
    pub app: &'a str,
    pub version: u64,
    pub manifest: &'a Manifest,
    pub vars: Arc<Vars>,
    /// By path in the manifest.
    pub components: BTreeMap<String, Arc<Loaded>>,
    /// By the folder's path in the manifest.
    pub migrations: BTreeMap<String, Arc<Migrations>>,
    pub static_files: StaticFiles,
    pub class_names: ClassNames,
    pub host_config: &'a HostConfig,
    pub logs: Arc<Logs>,
    /// The app's secrets, with none granted.
    pub secrets: Secrets,
    /// See [`Context::strict`].
    pub strict: bool,
}

impl Assembly<'_> {
    pub fn finish(mut self) -> Result<Deployment> {
        let declared = Declarations::check(&self.context())?;
        let renamed = Arc::new(self.renamed_classes(&declared));
        let mut classes = BTreeMap::new();
        for (name, mut spec) in declared.classes {
            spec.grants.folder = self.folder(&name);
            classes.insert(name, self.class(spec, &renamed));
        }
        let mut triggers = BTreeMap::new();
        for (name, spec) in declared.triggers {
            let trigger = TriggerCode {
                info: spec.info,
                code: self.class(spec.code, &renamed),
                native: spec.native,
            };
            triggers.insert(name, Arc::new(trigger));
        }
        let mut streams = BTreeMap::new();
        for (name, spec) in declared.streams {
            let stream = StreamCode {
                info: spec.info,
                code: self.class(spec.code, &renamed),
                input: spec.input,
            };
            streams.insert(name, Arc::new(stream));
        }
        let users = Users::new(
            self.app,
            declared.users,
            self.secrets.clone(),
            self.logs.clone(),
        );
        let site = declared.web.map(|spec| self.site(spec, &renamed));
        Ok(Deployment {
            app: self.app.into(),
            version: self.version,
            stored_classes: self.by_stored_name(&classes)?,
            classes,
            triggers,
            streams,
            site: site.transpose()?.map(Arc::new),
            registry: declared.registry,
            push_up_to: declared.push_up_to,
            flows: declared.flows,
            sources: declared.sources,
            evaluators: declared.evaluators,
            notifications: declared.notifications,
            users,
            overridable: Overridable::new(self.app, self.manifest),
            class_names: Arc::new(self.class_names),
            secrets: self.secrets,
        })
    }

    fn context(&self) -> Context<'_> {
        let descriptions = self
            .components
            .iter()
            .map(|(path, loaded)| (path.as_str(), &loaded.description))
            .collect();
        Context {
            manifest: self.manifest,
            vars: &self.vars,
            descriptions,
            host: self.host_config.offer(),
            secrets: &self.secrets,
            logs: &self.logs,
            strict: self.strict,
        }
    }

    fn class(&self, spec: ClassSpec, renamed: &Arc<BTreeMap<String, String>>) -> Arc<Class> {
        Arc::new(Class {
            stored_name: self.class_names.stored(&spec.name).into(),
            renamed: renamed.clone(),
            version: self.version,
            component: self.components[&spec.component].clone(),
            migrations: match &spec.migrations {
                Some(folder) => self.migrations[folder].clone(),
                None => Arc::default(),
            },
            vars: self.vars.clone(),
            meters: self.host_config.metrics.turn_meters(self.app, &spec.name),
            name: spec.name,
            info: spec.info,
            grants: Arc::new(spec.grants),
            functions: spec.functions,
            history: spec.history,
            retry: spec.retry,
            run_retry: spec.run_retry,
            same_meaning: spec.same_meaning,
            fact_schemas: spec.fact_schemas,
            run_schemas: spec.run_schemas,
            require_approval: spec.require_approval,
            agent: spec.agent,
        })
    }

    fn site(&mut self, spec: WebSpec, renamed: &Arc<BTreeMap<String, String>>) -> Result<Site> {
        let handler = spec.handler.map(|code| self.class(code, renamed));
        let files = std::mem::take(&mut self.static_files);
        let meters = self.host_config.metrics.web_meters(self.app);
        Site::new(self.manifest, spec.settings, handler, files, meters)
    }

    /// By stored name, this version's name for each class that has been renamed.
    fn renamed_classes(&self, declared: &Declarations) -> BTreeMap<String, String> {
        self.class_names
            .iter()
            .filter(|(name, stored)| name != stored && declared.classes.contains_key(*name))
            .map(|(name, stored)| (stored.clone(), name.clone()))
            .collect()
    }

    fn by_stored_name(
        &self,
        classes: &BTreeMap<String, Arc<Class>>,
    ) -> Result<BTreeMap<String, Arc<Class>>> {
        let mut stored_classes = BTreeMap::new();
        for class in classes.values() {
            let other = stored_classes.insert(class.stored_name.clone(), class.clone());
            if let Some(other) = other
                && self.strict
            {
                return Err(ErrorKind::Conflict.error(format!(
                    "since a rename, `{}` and `{}` are names of one class, and would share their \
                     actors; give the new class a name that the app has never used",
                    other.name, class.name
                )));
            }
        }
        Ok(stored_classes)
    }

    /// The folder that the operator has granted to a class, under any of its names.
    fn folder(&self, class: &str) -> Option<PathBuf> {
        let stored = self.class_names.stored(class);
        for ((app, class), folder) in &self.host_config.folders {
            if app == self.app && self.class_names.stored(class) == stored {
                return Some(folder.clone());
            }
        }
        None
    }
}
