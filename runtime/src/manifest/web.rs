//! The table `[web]`: an app's own routes and pages.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::classes::{ClassSpec, ClassTable};
use super::values::{Scalar, expand};
use super::{ClassInfo, Context, Manifest, invalid};
use crate::base::limits::Unit;
use crate::base::rate::Rate;
use crate::{Limit, Result};

/// The class under which a handler's log lines are listed. No class of actors can have this name.
pub const WEB_CLASS: &str = "(web)";
/// `APP.localhost` is the name that every app with routes has.
pub const LOCAL_DOMAIN: &str = ".localhost";

const DEFAULT_MAX_BODY_BYTES: u64 = 8 << 20;
const DEFAULT_PER_ADDRESS: Rate = Rate::per_minute(6000);
const DEFAULT_PER_USER: Rate = Rate::per_minute(1200);
const MAX_HOSTS: usize = 100;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct WebTable {
    pub(super) component: Option<Spanned<String>>,
    egress: Vec<Spanned<String>>,
    functions: Vec<Spanned<String>>,
    secrets: Vec<Spanned<String>>,
    limits: BTreeMap<String, Spanned<Scalar>>,
    hosts: Vec<Spanned<String>>,
    #[serde(rename = "static")]
    pub static_folder: Option<Spanned<String>>,
    pub fallback: Option<Spanned<String>>,
    max_body: Option<Spanned<Scalar>>,
    reuse_instances: Reuse,
    anonymous_keys: bool,
    rate_limit: RateLimitTable,
    cors: Option<CorsTable>,
}

/// Which requests may be served by an instance that has served another.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reuse {
    Never,
    /// Those of the same user.
    #[default]
    User,
    Always,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct RateLimitTable {
    per_address: Option<Spanned<String>>,
    per_user: Option<Spanned<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CorsTable {
    origins: Vec<Spanned<String>>,
    #[serde(default)]
    credentials: bool,
}

/// The other sites whose pages may read an app's responses.
#[derive(Default)]
pub struct Cors {
    pub any_origin: bool,
    /// As browsers write them in `Origin`.
    pub origins: Vec<String>,
    /// Whether those pages may send cookies.
    pub credentials: bool,
}

/// How an app's routes are served.
pub struct WebSettings {
    /// In lower case, without ports.
    pub hosts: Vec<String>,
    pub max_body_bytes: u64,
    pub reuse: Reuse,
    /// Whether requests without a user may give idempotency keys, which they then all share.
    pub anonymous_keys: bool,
    pub per_address: Option<Rate>,
    pub per_user: Option<Rate>,
    pub cors: Option<Cors>,
}

/// An app that has a handler, static files or both.
pub struct WebSpec {
    pub handler: Option<ClassSpec>,
    pub settings: WebSettings,
}

impl WebTable {
    /// The keys that this table has in common with a class's.
    pub fn as_class_table(&self) -> ClassTable {
        ClassTable {
            component: self.component.clone(),
            egress: self.egress.clone(),
            functions: self.functions.clone(),
            limits: self.limits.clone(),
            secrets: self.secrets.clone(),
            ..ClassTable::default()
        }
    }

    fn check_handler(&self, context: &Context) -> Result<Option<ClassSpec>> {
        let table = self.as_class_table();
        let mut code = ClassSpec::check(context, "web", WEB_CLASS, &table, ClassInfo::default())?;
        code.grants.table = "web".into();
        if context.description(&code.component).has_handler() {
            return Ok(Some(code));
        }
        match &self.component {
            Some(path) => Err(context.manifest.refuse(
                path,
                "this component does not export `wasi:http/incoming-handler`",
            )),
            None => Ok(None),
        }
    }

    fn check_hosts(&self, context: &Context) -> Result<Vec<String>> {
        let manifest = context.manifest;
        if let Some(host) = self.hosts.get(MAX_HOSTS) {
            let message = format!("an app can have {MAX_HOSTS} host names");
            return Err(manifest.refuse(host, message));
        }
        let mut hosts = Vec::new();
        for host in &self.hosts {
            let parse = |host: &String| parse_host(&expand(host, context.vars)?);
            hosts.extend(manifest.check(host, parse)?);
        }
        Ok(hosts)
    }

    fn check_max_body(&self, context: &Context) -> Result<u64> {
        let limits = context.host.limits;
        let ceiling = limits.get(Limit::HttpBodySize);
        let Some(size) = &self.max_body else {
            return Ok(DEFAULT_MAX_BODY_BYTES.min(ceiling));
        };
        context.manifest.check(size, |Scalar(size)| {
            let bytes = Unit::Size.parse(size)?;
            if bytes > ceiling && context.strict {
                return Err(invalid(format!(
                    "this is over {} that the server allows; lower it, or raise that with `--limit`",
                    limits.describe(Limit::HttpBodySize)
                )));
            }
            Ok(bytes.min(ceiling))
        })
    }
}

/// `None` for a variable that is left empty.
fn parse_host(host: &str) -> Result<Option<String>> {
    if host.is_empty() {
        return Ok(None);
    }
    match url::Host::parse(host.trim_end_matches('.')) {
        Ok(parsed) if !host.contains('*') => Ok(Some(parsed.to_string())),
        _ => Err(invalid(format!(
            "{host:?} is not a host name such as \"shop.example.com\"; \
             leave out any scheme, port, path or `*`"
        ))),
    }
}

fn check_rate(
    manifest: &Manifest,
    given: &Option<Spanned<String>>,
    default: Rate,
) -> Result<Option<Rate>> {
    match given {
        Some(given) => manifest.check(given, |rate| Rate::parse(rate)),
        None => Ok(Some(default)),
    }
}

impl CorsTable {
    fn check(&self, context: &Context) -> Result<Cors> {
        let mut cors = Cors {
            credentials: self.credentials,
            ..Cors::default()
        };
        for origin in &self.origins {
            let allow = |origin: &String| cors.allow(&expand(origin, context.vars)?);
            context.manifest.check(origin, allow)?;
        }
        Ok(cors)
    }
}

impl Cors {
    fn allow(&mut self, origin: &str) -> Result<()> {
        match origin {
            "" => {}
            "*" if self.credentials => {
                return Err(invalid(
                    "with `credentials`, \"*\" would let any site act as your users; \
                     list the origins",
                ));
            }
            "*" => self.any_origin = true,
            _ => self.origins.push(parse_origin(origin)?),
        }
        Ok(())
    }
}

fn parse_origin(origin: &str) -> Result<String> {
    if let Ok(url) = url::Url::parse(origin)
        && url.has_host()
        && matches!(&url[url::Position::BeforePath..], "" | "/")
        && !origin.contains(['*', '@'])
    {
        return Ok(url[..url::Position::BeforePath].into());
    }
    Err(invalid(format!(
        "{origin:?} is not an origin such as \"https://app.example.com\", or \"*\""
    )))
}

/// `None` for an app without routes.
pub fn check(context: &Context) -> Result<Option<WebSpec>> {
    let manifest = context.manifest;
    let default = WebTable::default();
    let table = manifest.web.as_ref().unwrap_or(&default);
    let handler = table.check_handler(context)?;
    if let Some(fallback) = &table.fallback
        && table.static_folder.is_none()
    {
        let message = "the fallback page is one of the static files; name their folder as `static`";
        return Err(manifest.refuse(fallback, message));
    }
    if handler.is_none() && table.static_folder.is_none() {
        if manifest.web.is_none() {
            return Ok(None);
        }
        return Err(invalid(
            "[web] has nothing to serve; give the app an HTTP handler, or name a folder as `static`",
        ));
    }
    let limits = &table.rate_limit;
    let cors = table.cors.as_ref().map(|cors| cors.check(context));
    let settings = WebSettings {
        hosts: table.check_hosts(context)?,
        max_body_bytes: table.check_max_body(context)?,
        reuse: table.reuse_instances,
        anonymous_keys: table.anonymous_keys,
        per_address: check_rate(manifest, &limits.per_address, DEFAULT_PER_ADDRESS)?,
        per_user: check_rate(manifest, &limits.per_user, DEFAULT_PER_USER)?,
        cors: cors.transpose()?,
    };
    Ok(Some(WebSpec { handler, settings }))
}
