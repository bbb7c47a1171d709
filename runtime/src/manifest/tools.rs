//! An app's registry of tools.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toml::Spanned;

use super::Scalar;
use super::endpoint::{Endpoint, EndpointKeys};
use super::schema::Schema;
use crate::app::{Assembly, Class, HostFunction};
use crate::base::text;
use crate::{ErrorKind, Result, Usd};

const TIMEOUT: Duration = Duration::from_secs(60);
const JOB_TIMEOUT: Duration = Duration::from_secs(24 * 3600);

/// A tool, as a model is told of it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct ToolInfo {
    /// What it does.
    pub description: String,
    /// The JSON Schema of its arguments.
    pub input: Value,
    /// Whether a call that a crash cut off may be made again.
    pub repeatable: bool,
    /// Whether it changes nothing. Rules can ask for this.
    pub read_only: bool,
}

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
    only: Vec<String>,
    trust_hints: bool,
    description: Option<String>,
    input: Option<Value>,
    repeatable: Option<bool>,
    read_only: Option<bool>,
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
    /// Whether its call only begins a job, whose result comes as a signal.
    pub ends_by_signal: bool,
    /// Of its call; and of its job, counted afresh.
    pub timeout: Duration,
    pub cost: Usd,
}

pub enum ToolKind {
    /// A function of that class.
    Function(String),
    /// A method of that class, called on the run's own actor.
    Method(String),
    Http(Endpoint, http::Method),
    /// It stands for its server's tools.
    Mcp(Endpoint, McpOffer),
    /// A class and its run handler.
    Agent(String, String),
    Native(HostFunction),
}

/// Which of a server's tools are offered, and whether to believe what it says of them.
pub struct McpOffer {
    /// Empty for all.
    pub only: Vec<String>,
    pub trust_hints: bool,
}

impl ToolInfo {
    /// A tool that is neither repeatable nor read-only.
    pub fn new(description: impl Into<String>, input: Value) -> Self {
        Self {
            description: description.into(),
            input,
            ..Self::default()
        }
    }

    /// Says that a call may be made again.
    pub fn repeatable(self) -> Self {
        Self {
            repeatable: true,
            ..self
        }
    }

    /// Says that it changes nothing, and so is repeatable.
    pub fn read_only(self) -> Self {
        Self {
            read_only: true,
            ..self.repeatable()
        }
    }
}

impl Tool {
    /// The work of a flow's node, which no model is offered. Its callee checks its arguments.
    pub fn of_node(
        name: &str,
        kind: ToolKind,
        repeatable: bool,
        timeout: Option<Duration>,
    ) -> Result<Arc<Self>> {
        let info = ToolInfo {
            repeatable,
            ..ToolInfo::default()
        };
        let schema = Schema::new(&Value::Null)?;
        let name = name.into();
        let timeout = timeout.unwrap_or(TIMEOUT);
        Ok(Arc::new(Self {
            name,
            info,
            schema,
            kind,
            pool: None,
            ends_by_signal: false,
            timeout,
            cost: Usd::default(),
        }))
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

impl ToolTable {
    pub fn endpoint(&self) -> Option<EndpointKeys<'_>> {
        Some(EndpointKeys {
            url: self.url.as_ref().or(self.mcp.as_ref())?,
            secret: &self.secret,
            headers: &self.headers,
        })
    }
}

impl Assembly<'_> {
    pub(crate) fn tools(
        &self,
        classes: &BTreeMap<String, Class>,
    ) -> Result<BTreeMap<String, Arc<Tool>>> {
        let mut tools = BTreeMap::new();
        let plain = ToolTable::default();
        for class in classes.values() {
            for (name, info) in &class.info.tools {
                let is_method = class.info.methods.contains_key(name);
                let kind = if is_method {
                    ToolKind::Method
                } else {
                    ToolKind::Function
                }(class.name.clone());
                let name = Spanned::new(0..0, name.clone());
                let (name, table) = self
                    .manifest
                    .tools
                    .get_key_value(&name)
                    .unwrap_or((&name, &plain));
                let is_twice = table.endpoint().is_some() || table.agent.is_some() || table.native;
                if tools
                    .insert(
                        name.get_ref().clone(),
                        self.tool(name, table, kind, info.clone())?,
                    )
                    .is_some()
                    || is_twice
                {
                    let message = format!("two tools have the name `{name}`; rename one");
                    return Err(self
                        .manifest
                        .locate(name, &ErrorKind::InvalidManifest.error(message)));
                }
            }
        }
        for (name, table) in &self.manifest.tools {
            if !tools.contains_key(name.get_ref())
                && let Some((kind, info)) = self.outside_tool(name, table, classes)?
            {
                tools.insert(name.get_ref().clone(), self.tool(name, table, kind, info)?);
            }
        }
        Ok(tools)
    }

    /// `None` for a native tool of a stored version that the host no longer has.
    fn outside_tool(
        &self,
        name: &Spanned<String>,
        table: &ToolTable,
        classes: &BTreeMap<String, Class>,
    ) -> Result<Option<(ToolKind, ToolInfo)>> {
        let endpoint = table
            .endpoint()
            .map(|keys| self.endpoint(format!("tools.{name}"), &keys))
            .transpose()?;
        Ok(Some(
            match (endpoint, &table.url, &table.mcp, &table.agent, table.native) {
                (Some(endpoint), Some(_), None, None, false) => {
                    let method = |method: &String| {
                        method
                            .to_uppercase()
                            .parse()
                            .map_err(|_| ErrorKind::InvalidManifest.error("this is no HTTP method"))
                    };
                    let method = table
                        .method
                        .as_ref()
                        .map_or(Ok(http::Method::POST), |given| {
                            self.manifest.within(given, method)
                        })?;
                    let info = ToolInfo {
                        read_only: method.is_safe(),
                        ..ToolInfo::default()
                    };
                    (ToolKind::Http(endpoint, method), info)
                }
                (Some(endpoint), None, Some(_), None, false) => {
                    let offer = McpOffer {
                        only: table.only.clone(),
                        trust_hints: table.trust_hints,
                    };
                    (ToolKind::Mcp(endpoint, offer), ToolInfo::default())
                }
                (None, _, _, Some(agent), false) => {
                    let (class, handler) = self.class_and_member(agent, classes)?;
                    let run = self.manifest.within(agent, |_| {
                        class.find(&class.info.runs, "run handler", handler)
                    })?;
                    (
                        ToolKind::Agent(class.name.clone(), handler.into()),
                        ToolInfo::new(&run.description, run.input.clone()).repeatable(),
                    )
                }
                (None, _, _, None, true)
                    if !self.strict && !self.host_config.tools.contains_key(name.get_ref()) =>
                {
                    return Ok(None);
                }
                (None, _, _, None, true) => {
                    let (info, function) =
                        self.declared("native tool", name, &self.host_config.tools)?;
                    (ToolKind::Native(function), info)
                }
                _ => {
                    let message = format!(
                        "no function `{name}` is marked #[tool]; mark one, or give one of `url`, `mcp`, `agent` and `native`"
                    );
                    return Err(self
                        .manifest
                        .locate(name, &ErrorKind::InvalidManifest.error(message)));
                }
            },
        ))
    }

    fn tool(
        &self,
        name: &Spanned<String>,
        table: &ToolTable,
        kind: ToolKind,
        own: ToolInfo,
    ) -> Result<Arc<Tool>> {
        let read_only = table.read_only.unwrap_or(own.read_only);
        let info = ToolInfo {
            description: table.description.clone().unwrap_or(own.description),
            input: table
                .input
                .clone()
                .or(Some(own.input).filter(Value::is_object))
                .unwrap_or(json!({"type": "object"})),
            // An actor answers a repeat from its receipt.
            repeatable: matches!(kind, ToolKind::Method(_))
                || table.repeatable.unwrap_or(own.repeatable || read_only),
            read_only,
        };
        let schema = self.manifest.within(name, |name| {
            text::check_identifier(name, "the tool's name")?;
            Schema::new(&info.input)
                .map_err(|error| error.context(format_args!("the tool `{name}`")))
        })?;
        table
            .pool
            .iter()
            .try_for_each(|pool| self.declared("pool", pool, &self.pools()?).map(drop))?;
        Ok(Arc::new(Tool {
            name: name.get_ref().clone(),
            info,
            schema,
            kind,
            pool: table.pool.clone().map(Spanned::into_inner),
            ends_by_signal: table.ends_by_signal,
            timeout: self.manifest.duration(
                &table.timeout,
                if table.ends_by_signal {
                    JOB_TIMEOUT
                } else {
                    TIMEOUT
                },
            )?,
            cost: table.cost_usd,
        }))
    }

    /// Reads `CLASS/MEMBER`.
    pub(crate) fn class_and_member<'a>(
        &self,
        path: &'a Spanned<String>,
        classes: &'a BTreeMap<String, Class>,
    ) -> Result<(&'a Class, &'a str)> {
        let found = path
            .get_ref()
            .split_once('/')
            .and_then(|(class, member)| Some((classes.get(class)?, member)));
        let message = || {
            format!(
                "write this as \"CLASS/NAME\", where the classes are {}",
                text::choices(classes.keys())
            )
        };
        self.manifest.within(path, |_| {
            found.ok_or_else(|| ErrorKind::InvalidManifest.error(message()))
        })
    }
}
