//! Refusing an operator's variable, folder or secret that misses its target.
//!
//! Otherwise the app would go on with what the override was to replace, such as its production URL or an old key.
//! An override can also be for an app that is deployed later. So one that matches nothing is refused when it is nearly
//! the name of something, and when a server starts, which should know of all its apps.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::{Apps, Bundle, Deployment, versions};
use crate::base::text;
use crate::manifest::Manifest;
use crate::{ErrorKind, Result};

/// The names in one version of an app that an operator can override.
#[derive(Clone)]
pub struct Overridable {
    app: String,
    vars: BTreeSet<String>,
    secrets: BTreeSet<String>,
}

impl Overridable {
    pub fn new(app: &str, manifest: &Manifest) -> Self {
        Self {
            app: app.into(),
            vars: manifest.vars(&[]).into_keys().collect(),
            secrets: manifest.secret_names(),
        }
    }

    pub fn of_bundle(bundle: &Bundle) -> Result<Self> {
        Ok(Self::new(&bundle.name, &Manifest::parse(&bundle.manifest)?))
    }
}

/// The name among `known` that `given` is a slip of the keys away from: two edits, or one in a short name.
fn nearly<'a>(given: &str, known: impl IntoIterator<Item = &'a String>) -> Option<&'a String> {
    let plain = |name: &str| name.to_lowercase().replace('_', "-");
    let max_edits = (given.len() / 3).min(2);
    known.into_iter().find(|name| {
        name.len().abs_diff(given.len()) <= max_edits
            && strsim::osa_distance(&plain(given), &plain(name)) <= max_edits
    })
}

fn refused(message: String) -> Result<()> {
    Err(ErrorKind::InvalidRequest.error(message))
}

impl Apps {
    fn served(&self) -> Vec<Arc<Deployment>> {
        self.current.read().values().flatten().cloned().collect()
    }

    /// For a runtime that is about to start work.
    pub async fn check_overrides_at_start(&self) -> Result<()> {
        let upcoming = self.host_config().upcoming_apps.as_deref();
        let served = self.served();
        let served_names = served.iter().map(|deployment| &deployment.overridable);
        let all: Vec<&Overridable> = upcoming.into_iter().flatten().chain(served_names).collect();
        for app in &all {
            self.check_spelling(app, &all).await?;
        }
        if upcoming.is_none() || all.is_empty() {
            return Ok(());
        }
        for name in self.host_config().vars.keys() {
            if !self.is_known_var(name, &all).await? {
                let known: BTreeSet<&String> = all.iter().flat_map(|app| &app.vars).collect();
                return refused(format!(
                    "`--var {name}` is in the [vars] of no app; those have {}. \
                     If it is for an app that is not deployed yet, give that with `--app`",
                    text::choices(known)
                ));
            }
        }
        Ok(())
    }

    /// For a version that is about to be served.
    pub(super) async fn check_overrides_of(&self, next: &Deployment) -> Result<()> {
        let served = self.served();
        let served_names = served.iter().map(|deployment| &deployment.overridable);
        let upcoming = self.host_config().upcoming_apps.iter().flatten();
        let all: Vec<&Overridable> = served_names
            .chain(upcoming)
            .chain([&next.overridable])
            .collect();
        self.check_spelling(&next.overridable, &all).await?;
        self.check_folders_of(next)
    }

    /// For a server that has deployed the apps that it was started with.
    pub fn check_folders(&self) -> Result<()> {
        let apps = self.names();
        if let Some((app, class)) = self
            .host_config()
            .folders
            .keys()
            .find(|(app, _)| !apps.is_empty() && !apps.contains(app))
        {
            return refused(format!(
                "`--folder {app}/{class}` names no app; there are {}. If it is not deployed yet, give it with `--app`",
                text::choices(&apps)
            ));
        }
        self.served()
            .iter()
            .try_for_each(|deployment| self.check_folders_of(deployment))
    }

    fn check_folders_of(&self, deployment: &Deployment) -> Result<()> {
        let is_missed = |(app, class): &&(String, String)| {
            *app == deployment.app && !deployment.has_or_had_class(class)
        };
        match self.host_config().folders.keys().find(is_missed) {
            Some((app, class)) => refused(format!(
                "the server's `--folder {app}/{class}` names no class; the app has {}",
                text::choices(deployment.classes.keys())
            )),
            None => Ok(()),
        }
    }

    /// Refuses an override that none of `all` has, and that is nearly a name in `app` which is not overridden.
    async fn check_spelling(&self, app: &Overridable, all: &[&Overridable]) -> Result<()> {
        let given_vars = &self.host_config().vars;
        for name in given_vars.keys() {
            let meant = nearly(
                name,
                app.vars.iter().filter(|var| !given_vars.contains_key(*var)),
            );
            if let Some(meant) = meant
                && !self.is_known_var(name, all).await?
            {
                return refused(format!(
                    "the server's `--var {name}` is in the [vars] of no app, and app `{}` would keep its own `{meant}`; \
                     start the server with the right name",
                    app.app
                ));
            }
        }
        let given_secrets: BTreeSet<&String> = self
            .secrets()
            .given(&app.app)
            .map(|(name, _)| name)
            .collect();
        for name in &given_secrets {
            let meant = nearly(
                name,
                app.secrets
                    .iter()
                    .filter(|secret| !given_secrets.contains(secret)),
            );
            let has_it =
                |other: &Overridable| other.app == app.app && other.secrets.contains(*name);
            if let Some(meant) = meant
                && !self.has_or_had(all, has_it).await?
            {
                return refused(format!(
                    "the server's environment gives app `{}` the secret `{name}`, but the app's is `{meant}`; \
                     start the server with the right name",
                    app.app
                ));
            }
        }
        Ok(())
    }

    async fn is_known_var(&self, name: &str, all: &[&Overridable]) -> Result<bool> {
        self.has_or_had(all, |app| app.vars.contains(name)).await
    }

    /// Earlier versions count too: runs may still be on them, and a rollback must not keep the server from starting.
    async fn has_or_had(
        &self,
        all: &[&Overridable],
        has_it: impl Fn(&Overridable) -> bool,
    ) -> Result<bool> {
        if all.iter().any(|app| has_it(app)) {
            return Ok(true);
        }
        for app in self.names() {
            let view = self.cells.view(&versions::cell(&app)).await?;
            let had_it = |release: &versions::Release| {
                Manifest::parse(&release.manifest)
                    .is_ok_and(|manifest| has_it(&Overridable::new(&app, &manifest)))
            };
            if versions::any_release(&view, had_it).await? {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
