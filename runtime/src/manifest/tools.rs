//! The tools that an app's agents and flows can call.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::Deserialize;
use serde_json::{Value, json};
use toml::Spanned;

use super::classes::{Classes, class_and_member};
use super::endpoint::{Endpoint, EndpointKeys};
use super::file::implicit;
use super::oauth::{OAuth, OAuthTable};
use super::values::Scalar;
use super::{Context, HostFunction, Manifest, Schema, ToolInfo, find_member};
use crate::{Result, Usd};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const DEFAULT_JOB_TIMEOUT: Duration = Duration::from_secs(24 * 3600);
const DEFAULT_CONFIRM_TIMEOUT: Duration = Duration::from_secs(7 * 24 * 3600);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ToolTable {
    url: Option<Spanned<String>>,
    mcp: Option<Spanned<String>>,
    agent: Option<Spanned<String>>,
    native: bool,
    method: Option<Spanned<String>>,
    secret: Option<Spanned<String>>,
    headers: BTreeMap<String, Spanned<String>>,
    pub(super) oauth: Option<OAuthTable>,
    only: Vec<String>,
    trust_hints: bool,
    description: Option<String>,
    input: Option<Value>,
    repeatable: Option<bool>,
    read_only: Option<bool>,
    confirm: Option<bool>,
    confirm_timeout: Option<Spanned<Scalar>>,
    pool: Option<Spanned<String>>,
    ends_by_signal: bool,
    timeout: Option<Spanned<Scalar>>,
    cost_usd: Usd,
}

pub struct Tool {
    pub name: String,
    pub info: ToolInfo,
    pub schema: Schema,
    pub kind: ToolKind,
    pub pool: Option<String>,
    /// Whether a call only begins a job, whose result comes as a signal.
    pub ends_by_signal: bool,
    /// The longest that a call may take. A job then gets as long again.
    pub timeout: Duration,
    /// How long an end user has to confirm a call. Users leave, and their runs must end.
    pub confirm_timeout: Duration,
    pub cost: Usd,
}

pub enum ToolKind {
    /// A function of that class.
    Function(String),
    /// A method of that class, called on the run's own actor.
    Method(String),
    Http(Endpoint, http::Method),
    /// An MCP server, which stands for all the tools that it offers.
    Mcp(Endpoint, McpOffer),
    /// A class and its run handler.
    Agent(String, String),
    Native(HostFunction),
}

/// Which of an MCP server's tools are offered, whether to trust its hints about them, and how the
/// host is authorized to call them.
pub struct McpOffer {
    /// Empty for all.
    pub only: Vec<String>,
    pub trust_hints: bool,
    pub oauth: Option<Arc<OAuth>>,
}

impl Tool {
    /// The work of a flow's node, in the form of a tool. No model is offered it, and it has no
    /// schema, since the callee checks the arguments.
    pub(super) fn of_node(
        name: &str,
        kind: ToolKind,
        repeatable: bool,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        Ok(Self {
            name: name.into(),
            info: ToolInfo {
                repeatable,
                ..ToolInfo::default()
            },
            schema: Schema::new(&Value::Null)?,
            kind,
            pool: None,
            ends_by_signal: false,
            timeout: timeout.unwrap_or(DEFAULT_TIMEOUT),
            confirm_timeout: DEFAULT_CONFIRM_TIMEOUT,
            cost: Usd::default(),
        })
    }
}

impl ToolKind {
    pub fn name(&self) -> &'static str {
        match self {
            Self::Function(_) => "function",
            Self::Method(_) => "method",
            Self::Http(..) => "http",
            Self::Mcp(..) => "mcp",
            Self::Agent(..) => "agent",
            Self::Native(_) => "native",
        }
    }
}

/// Checks the tools that the classes' components declare, and then the manifest's others.
pub fn check_all(
    context: &Context,
    classes: &Classes,
    pools: &BTreeMap<String, u32>,
) -> Result<BTreeMap<String, Arc<Tool>>> {
    let manifest = context.manifest;
    let mut tools = BTreeMap::new();
    let empty_table = ToolTable::default();
    for class in classes.values() {
        for (name, info) in &class.info.tools {
            let kind = if class.info.methods.contains_key(name) {
                ToolKind::Method(class.name.clone())
            } else {
                ToolKind::Function(class.name.clone())
            };
            let name = implicit(name);
            let (name, table) = manifest
                .tools
                .get_key_value(&name)
                .unwrap_or((&name, &empty_table));
            let tool = table.check(manifest, name, kind, info.clone(), pools)?;
            if tools.contains_key(&tool.name) || table.is_external() {
                let message = format!("two tools have the name `{name}`; rename one");
                return Err(manifest.refuse(name, message));
            }
            tools.insert(tool.name.clone(), Arc::new(tool));
        }
    }
    for (name, table) in &manifest.tools {
        if !tools.contains_key(name.get_ref())
            && let Some((kind, info)) = table.external_kind(context, name, classes)?
        {
            let tool = table.check(manifest, name, kind, info, pools)?;
            tools.insert(tool.name.clone(), Arc::new(tool));
        }
    }
    Ok(tools)
}

impl ToolTable {
    pub(super) fn endpoint(&self) -> Option<EndpointKeys<'_>> {
        Some(EndpointKeys {
            url: self.url.as_ref().or(self.mcp.as_ref())?,
            secret: self.secret.as_ref(),
            headers: &self.headers,
        })
    }

    /// Whether the table declares a tool itself, rather than adjusting one of a component's.
    fn is_external(&self) -> bool {
        self.endpoint().is_some() || self.agent.is_some() || self.native
    }

    /// The kind of a tool that no component declares, and the defaults for its info. `None` for a
    /// stored version's native tool that the host no longer has.
    fn external_kind(
        &self,
        context: &Context,
        name: &Spanned<String>,
        classes: &Classes,
    ) -> Result<Option<(ToolKind, ToolInfo)>> {
        let manifest = context.manifest;
        let endpoint = match self.endpoint() {
            Some(keys) => Some(keys.check(context, format!("tools.{name}"))?),
            None => None,
        };
        match (endpoint, &self.agent, self.native) {
            (Some(endpoint), None, false) if self.mcp.is_none() => {
                let method = self.http_method(manifest)?;
                let info = ToolInfo {
                    read_only: method.is_safe(),
                    ..ToolInfo::default()
                };
                Ok(Some((ToolKind::Http(endpoint, method), info)))
            }
            (Some(endpoint), None, false) if self.url.is_none() => {
                let offer = McpOffer {
                    only: self.only.clone(),
                    trust_hints: self.trust_hints,
                    oauth: self.check_oauth(context, &endpoint)?.map(Arc::new),
                };
                Ok(Some((ToolKind::Mcp(endpoint, offer), ToolInfo::default())))
            }
            (None, Some(path), false) => {
                let (class, handler) = class_and_member(manifest, path, classes)?;
                let run = find_member(&class.name, &class.info.runs, "run handler", handler)
                    .map_err(|error| manifest.locate(path, &error))?;
                let kind = ToolKind::Agent(class.name.clone(), handler.into());
                let info = ToolInfo::new(&run.description, run.input.clone()).repeatable();
                Ok(Some((kind, info)))
            }
            (None, None, true) => {
                let offered = context.host.native_tools;
                if !context.strict && !offered.contains_key(name.get_ref()) {
                    return Ok(None);
                }
                let (info, function) = manifest.resolve("native tool", name, offered)?;
                Ok(Some((ToolKind::Native(function.clone()), info.clone())))
            }
            _ => {
                let message = format!(
                    "no function `{name}` is marked #[tool]; \
                     mark one, or give one of `url`, `mcp`, `agent` and `native`"
                );
                Err(manifest.refuse(name, message))
            }
        }
    }

    fn check_oauth(&self, context: &Context, endpoint: &Endpoint) -> Result<Option<OAuth>> {
        let (Some(table), Some(mcp)) = (&self.oauth, &self.mcp) else {
            return Ok(None);
        };
        let is_authorization = |name: &String| name.eq_ignore_ascii_case("authorization");
        if self.secret.is_some() || self.headers.keys().any(is_authorization) {
            let message = "`oauth` gives the bearer token, so remove the tool's own `secret` or \
                           Authorization header; a client's `secret` goes inside `oauth`";
            return Err(context.manifest.refuse(mcp, message));
        }
        table.check(context, mcp, endpoint)
    }

    fn http_method(&self, manifest: &Manifest) -> Result<http::Method> {
        let Some(method) = &self.method else {
            return Ok(http::Method::POST);
        };
        let parsed = method.get_ref().to_uppercase().parse();
        parsed.map_err(|_| manifest.refuse(method, "this is no HTTP method"))
    }

    /// Makes the tool. The table's keys override `defaults`.
    fn check(
        &self,
        manifest: &Manifest,
        name: &Spanned<String>,
        kind: ToolKind,
        defaults: ToolInfo,
        pools: &BTreeMap<String, u32>,
    ) -> Result<Tool> {
        let input = match &self.input {
            Some(input) => input.clone(),
            None if defaults.input.is_object() => defaults.input,
            None => json!({"type": "object"}),
        };
        let read_only = self.read_only.unwrap_or(defaults.read_only);
        // A method is always safe to repeat, since its actor answers a repeat from the receipt.
        let repeatable = matches!(kind, ToolKind::Method(_))
            || self.repeatable.unwrap_or(defaults.repeatable || read_only);
        let info = ToolInfo {
            description: self.description.clone().unwrap_or(defaults.description),
            input,
            repeatable,
            read_only,
            confirm: self.confirm.unwrap_or(defaults.confirm),
        };
        manifest.check_identifier(name, "the tool's name")?;
        let schema = manifest.check(name, |name| {
            Schema::new(&info.input)
                .map_err(|error| error.context(format_args!("the tool `{name}`")))
        })?;
        if self.oauth.is_some() && self.mcp.is_none() {
            return Err(manifest.refuse(name, "`oauth` is only for a table with `mcp`"));
        }
        if let Some(pool) = &self.pool {
            manifest.resolve("pool", pool, pools)?;
        }
        let default_timeout = if self.ends_by_signal {
            DEFAULT_JOB_TIMEOUT
        } else {
            DEFAULT_TIMEOUT
        };
        Ok(Tool {
            name: name.get_ref().clone(),
            info,
            schema,
            kind,
            pool: self.pool.clone().map(Spanned::into_inner),
            ends_by_signal: self.ends_by_signal,
            timeout: manifest.duration_or(&self.timeout, default_timeout)?,
            confirm_timeout: manifest
                .duration_or(&self.confirm_timeout, DEFAULT_CONFIRM_TIMEOUT)?,
            cost: self.cost_usd,
        })
    }
}
