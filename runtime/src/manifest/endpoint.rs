//! Servers that the host calls for an app, and where the app's secrets may go.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue};
use serde::Deserialize;
use toml::Spanned;
use url::Url;

use super::{Manifest, Vars};
use crate::app::Assembly;
use crate::base::text;
use crate::sandbox::Grants;
use crate::sandbox::egress::{Allowlist, Secrets, placeholder};
use crate::{ErrorKind, Result, manifest};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SecretTable {
    hosts: Vec<Spanned<String>>,
}

/// What the tables of models and tools have in common.
pub struct EndpointKeys<'a> {
    pub url: &'a Spanned<String>,
    pub secret: &'a Option<Spanned<String>>,
    pub headers: &'a BTreeMap<String, Spanned<String>>,
}

pub struct Endpoint {
    /// `None` if it is a variable that was left empty.
    url: Option<Url>,
    /// They hold placeholders, never secrets.
    headers: HeaderMap,
    /// The secret that is its key.
    pub secret: Option<String>,
    pub grants: Arc<Grants>,
}

impl EndpointKeys<'_> {
    fn url(&self, manifest: &Manifest, vars: &Vars) -> Result<Option<Url>> {
        manifest.within(self.url, |template| {
            let is_unset = template.starts_with("{vars.")
                && manifest::expand(
                    template.split_inclusive('}').next().unwrap_or_default(),
                    vars,
                )?
                .is_empty();
            let malformed = || {
                ErrorKind::InvalidManifest
                    .error("this is not a URL such as \"https://api.example.com/v1\"")
            };
            let url = Url::parse(manifest::expand(template, vars)?.trim()).ok();
            let url = url.filter(|url| {
                matches!(url.scheme(), "http" | "https") && !url.authority().contains(['*', '@'])
            });
            if is_unset {
                Ok(None)
            } else {
                url.ok_or_else(malformed).map(Some)
            }
        })
    }

    pub fn secrets(&self) -> BTreeSet<String> {
        let in_headers = self
            .headers
            .values()
            .flat_map(|value| value.get_ref().split("{secrets.").skip(1));
        let in_headers = in_headers.filter_map(|rest| Some(rest.split_once('}')?.0.to_owned()));
        in_headers
            .chain(self.secret.iter().map(|name| name.get_ref().clone()))
            .collect()
    }
}

/// The egress entry that covers a URL, whatever its query and the `{name}`s in its path.
fn entry_for(url: &Url) -> &str {
    let whole = &url[..url::Position::AfterPath];
    whole
        .split_once("%7B")
        .and_then(|(fixed, _)| fixed.rsplit_once('/'))
        .map_or(whole, |(folder, _)| folder)
}

/// Where each secret may go: to its `hosts`, and to the models and tools that name it.
pub fn bindings(manifest: &Manifest, vars: &Vars) -> Result<BTreeMap<String, Allowlist>> {
    let mut bound_to = BTreeMap::new();
    for (name, table) in &manifest.secrets {
        manifest.within(name, |name| {
            text::check_identifier(name, "the secret's name")
        })?;
        bound_to.insert(
            name.get_ref().clone(),
            manifest.allowlist(&table.hosts, vars)?,
        );
    }
    let models = manifest.models.values().map(|model| model.endpoint());
    for keys in models.chain(manifest.tools.values().filter_map(|tool| tool.endpoint())) {
        for name in keys.secrets() {
            manifest.within(keys.secret.as_ref().unwrap_or(keys.url), |_| {
                text::check_identifier(&name, "the secret's name")
            })?;
            let hosts: &mut Allowlist = bound_to.entry(name).or_default();
            keys.url(manifest, vars)?
                .iter()
                .try_for_each(|url| hosts.allow(entry_for(url)))?;
        }
    }
    Ok(bound_to)
}

impl Assembly<'_> {
    pub(crate) fn endpoint(&self, table: String, keys: &EndpointKeys) -> Result<Endpoint> {
        let url = keys.url(self.manifest, &self.vars)?;
        let mut egress = Allowlist::default();
        let mut headers = HeaderMap::new();
        url.iter()
            .try_for_each(|url| egress.allow(entry_for(url)))?;
        let egress = self.under_ceiling(egress, keys.url)?;
        let granted = keys.secrets();
        for (name, value) in keys.headers {
            self.manifest.within(value, |template| {
                let mark = |text: String, name: &String| {
                    text.replace(&format!("{{secrets.{name}}}"), &placeholder(name))
                };
                let value =
                    manifest::expand(&granted.iter().fold(template.clone(), mark), &self.vars)?;
                let header = HeaderName::try_from(name)
                    .ok()
                    .zip(HeaderValue::try_from(value).ok());
                let (name, value) = header.ok_or_else(|| {
                    ErrorKind::InvalidManifest.error("HTTP does not allow this header")
                })?;
                Ok(headers.insert(name, value))
            })?;
        }
        let secrets = Secrets {
            granted,
            ..self.secrets.clone()
        };
        let limits = self.host_config.limits.clone();
        let grants = Arc::new(Grants {
            table,
            limits,
            egress,
            secrets,
            folder: None,
            logs: self.logs.clone(),
        });
        Ok(Endpoint {
            url,
            headers,
            secret: keys.secret.clone().map(Spanned::into_inner),
            grants,
        })
    }
}

impl Endpoint {
    /// Its URL, with `path` added.
    pub fn url(&self, path: &str) -> Result<Url> {
        let unset = || {
            format!(
                "the URL of [{}] is an empty variable; give it with `--var`",
                self.grants.table
            )
        };
        let mut url = self
            .url
            .clone()
            .ok_or_else(|| ErrorKind::InvalidManifest.error(unset()))?;
        if !path.is_empty() {
            url.set_path(&format!("{}/{path}", url.path().trim_end_matches('/')));
        }
        Ok(url)
    }

    /// Its key goes in `key_header`, or else as a bearer token. A key that is not set is left out, as local servers want.
    pub fn request(
        &self,
        method: http::Method,
        url: &Url,
        key_header: Option<&str>,
    ) -> http::request::Builder {
        let mut request = http::Request::builder().method(method).uri(url.as_str());
        request = request.header("user-agent", concat!("torpor/", env!("CARGO_PKG_VERSION")));
        request = match (
            self.secret
                .as_ref()
                .filter(|name| self.grants.secrets.is_set(name)),
            key_header,
        ) {
            (Some(name), Some(header)) => request.header(header, placeholder(name)),
            (Some(name), None) => {
                request.header("authorization", format!("Bearer {}", placeholder(name)))
            }
            (None, _) => request,
        };
        request
            .headers_mut()
            .into_iter()
            .for_each(|headers| headers.extend(self.headers.clone()));
        request
    }
}
