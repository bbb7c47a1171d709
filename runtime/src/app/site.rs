//! An app's own routes in one version, and the host names by which a request finds them.

use std::sync::Arc;

use serde::Serialize;

use super::static_files::StaticFiles;
use super::{Apps, Class, Deployment};
use crate::base::rate::RateLimiter;
use crate::manifest::{LOCAL_DOMAIN, Manifest, WebSettings};
use crate::telemetry::WebMeters;
use crate::{ErrorKind, Result};

pub struct Site {
    /// The handler's component and grants, in the form of a class.
    pub handler: Option<Arc<Class>>,
    pub files: StaticFiles,
    /// The path of one of `files`.
    pub fallback: Option<String>,
    pub settings: WebSettings,
    pub by_address: Option<RateLimiter>,
    pub by_user: Option<RateLimiter>,
    pub meters: WebMeters,
}

/// An app's own routes.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct WebInfo {
    /// The host names that it has declared.
    pub hosts: Vec<String>,
    /// Whether it has an HTTP handler.
    pub handler: bool,
    /// How many static files it has.
    pub static_files: usize,
}

impl Site {
    pub(super) fn new(
        manifest: &Manifest,
        settings: WebSettings,
        handler: Option<Arc<Class>>,
        files: StaticFiles,
        meters: WebMeters,
    ) -> Result<Self> {
        let mut fallback = None;
        if let Some(page) = manifest.web.as_ref().and_then(|web| web.fallback.as_ref()) {
            let check = |page: &String| {
                let path = page.trim_start_matches('/');
                match files.get(path) {
                    Some(_) => Ok(path.to_owned()),
                    None => Err(ErrorKind::InvalidManifest
                        .error("the static folder has no such file; give its path from there")),
                }
            };
            fallback = Some(manifest.check(page, check)?);
        }
        Ok(Self {
            handler,
            files,
            fallback,
            by_address: settings.per_address.map(RateLimiter::new),
            by_user: settings.per_user.map(RateLimiter::new),
            settings,
            meters,
        })
    }

    pub fn info(&self) -> WebInfo {
        WebInfo {
            hosts: self.settings.hosts.clone(),
            handler: self.handler.is_some(),
            static_files: self.files.count(),
        }
    }
}

impl Deployment {
    fn hosts(&self) -> &[String] {
        self.site.as_ref().map_or(&[], |site| &site.settings.hosts)
    }
}

impl Apps {
    /// The app whose routes serve this host name, which must be in lower case and have no port.
    pub fn at_host(&self, host: &str) -> Result<(Arc<Deployment>, Arc<Site>)> {
        let local_name = host.strip_suffix(LOCAL_DOMAIN);
        let current = self.current.read();
        let with_routes = || {
            let loaded = current.values().flatten();
            loaded.filter_map(|deployment| Some((deployment, deployment.site.as_ref()?)))
        };
        let mut named = with_routes().filter(|(deployment, _)| {
            local_name == Some(deployment.app.as_str())
                || deployment.hosts().iter().any(|own| own == host)
        });
        let found = match (named.next(), named.next()) {
            (Some(only), None) => Some(only),
            // Only two first claims at the same moment, or an operator's variables, lead here.
            (Some((first, _)), Some((second, _))) => {
                return Err(ErrorKind::Unavailable.error(format!(
                    "both `{}` and `{}` have the host name {host}; remove it from one",
                    first.app, second.app
                )));
            }
            (None, _) => {
                // The request may be meant for an app that could not be loaded.
                if let Some(Err(error)) = current.values().find(|app| app.is_err()) {
                    return Err(error.clone());
                }
                let mut all = with_routes();
                all.next().filter(|_| all.next().is_none())
            }
        };
        let (deployment, site) = found.ok_or_else(|| {
            ErrorKind::NotFound.error(
                "no app has this host name; use APP.localhost, or list the name in the app's \
                 torpor.toml, under [web] as `hosts`",
            )
        })?;
        Ok((deployment.clone(), site.clone()))
    }

    /// Checks that a version asks for no host name that belongs to another app.
    pub(super) fn check_hosts(&self, next: &Deployment) -> Result<()> {
        let current = self.current.read();
        for host in next.hosts() {
            let mut others = current.values().flatten().filter(|app| app.app != next.app);
            let is_taken = others.any(|other| other.hosts().contains(host));
            let is_reserved = host
                .strip_suffix(LOCAL_DOMAIN)
                .is_some_and(|name| name != next.app && !name.contains('.'));
            if is_taken || is_reserved {
                return Err(ErrorKind::Conflict.error(format!(
                    "the host name {host} belongs to another app; \
                     remove it from `hosts`, or first deploy that app without it"
                )));
            }
        }
        Ok(())
    }
}
