//! The tools that a run offers to its model.

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::OnceCell;

use super::execute::within_timeout;
use super::mcp::{ListedTool, Sessions};
use super::parameters::plain_object;
use super::provider::{ChatTool, mark_member_order};
use crate::base::text;
use crate::manifest::{Schema, Tool, ToolInfo, ToolKind};
use crate::run::{Answer, EffectRequest, EffectResult, Effects, refuse, result_of};
use crate::{ErrorKind, Result};

/// The longest tool name that providers allow.
const MAX_NAME_BYTES: usize = 64;

/// A tool as a model sees it: one that the manifest declares, or one of an MCP server's.
#[derive(Clone)]
pub struct OfferedTool {
    /// The name by which the model calls it.
    pub name: String,
    pub info: Arc<ToolInfo>,
    /// The manifest's declaration of the tool, or of its server.
    pub declared: Arc<Tool>,
    remote: Option<Arc<RemoteTool>>,
}

/// What is particular to a tool of an MCP server.
struct RemoteTool {
    /// The name by which the server knows it.
    name: String,
    /// Compiled at the tool's first call.
    schema: OnceCell<Schema>,
}

impl OfferedTool {
    pub fn of(tool: &Arc<Tool>) -> Self {
        Self {
            name: tool.name.clone(),
            info: Arc::new(tool.info.clone()),
            declared: tool.clone(),
            remote: None,
        }
    }

    /// A server's tools. If several would get one name, the last keeps it and the others get a
    /// number.
    pub fn of_server(server: &Arc<Tool>, listed: Vec<ListedTool>) -> Vec<Self> {
        let mut by_name = BTreeMap::new();
        let mut displaced = Vec::new();
        for tool in listed {
            let tool = Self::remote(server, tool);
            displaced.extend(by_name.insert(tool.name.clone(), tool));
        }
        for mut tool in displaced {
            let stem = tool.name.clone();
            let mut number = 1;
            while by_name.contains_key(&tool.name) {
                number += 1;
                let suffix = format!("_{number}");
                let stem_bytes = stem.len().min(MAX_NAME_BYTES - suffix.len());
                tool.name = format!("{}{suffix}", &stem[..stem_bytes]);
            }
            by_name.insert(tool.name.clone(), tool);
        }
        by_name.into_values().collect()
    }

    /// What the manifest says of a server holds for each of the server's tools.
    fn remote(server: &Arc<Tool>, listed: ListedTool) -> Self {
        let ToolKind::Mcp(_, offer) = &server.kind else {
            return Self::of(server);
        };
        let safe_name = listed
            .name
            .replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        let mut name = format!("{}_{safe_name}", server.name);
        name.truncate(MAX_NAME_BYTES);
        let mut info = listed.info;
        info.repeatable =
            server.info.repeatable || (offer.trust_hints && (info.repeatable || info.read_only));
        info.read_only = server.info.read_only || (offer.trust_hints && info.read_only);
        info.confirm = server.info.confirm;
        let remote = RemoteTool {
            name: listed.name,
            schema: OnceCell::new(),
        };
        Self {
            name,
            info: Arc::new(info),
            declared: server.clone(),
            remote: Some(Arc::new(remote)),
        }
    }

    /// The name by which its MCP server knows it, if it is such a tool.
    pub fn remote_name(&self) -> Option<&str> {
        Some(&self.remote.as_ref()?.name)
    }

    /// What a model is told of it.
    pub fn for_model(&self) -> ChatTool {
        let mut parameters = plain_object(&self.info.input);
        mark_member_order(&mut parameters, None);
        ChatTool {
            name: self.name.clone(),
            description: self.info.description.clone(),
            parameters,
        }
    }

    /// Checks a call's arguments, as JSON, against the tool's schema.
    pub async fn check_arguments(&self, arguments: &str) -> Result<()> {
        let schema = match &self.remote {
            Some(remote) => {
                let compile = || Schema::compile(self.info.input.clone());
                remote.schema.get_or_try_init(compile).await?
            }
            None => &self.declared.schema,
        };
        schema.check(arguments, "the call")
    }
}

/// The tools of each MCP server that a run has listed, by the server's name. A run lists a server
/// once, so a conversation's tools never change under it.
#[derive(Default)]
pub struct Listings(BTreeMap<String, Vec<OfferedTool>>);

impl Listings {
    /// The tools with those names, where a server's name stands for all of its tools. Without
    /// `names`, all that the class is granted.
    pub async fn offered(
        &mut self,
        effects: &mut Effects,
        sessions: &Sessions,
        names: Option<&[String]>,
    ) -> EffectResult<Vec<OfferedTool>> {
        let class = effects.context().class.clone();
        let granted = &class.agent.tools;
        let named = names.unwrap_or_default();
        let is_wanted = |name: &String| names.is_none() || named.contains(name);
        let mut offered = BTreeMap::new();
        for (name, declared) in granted {
            let prefix = format!("{name}_");
            let must_list = matches!(declared.kind, ToolKind::Mcp(..))
                && (is_wanted(name) || named.iter().any(|named| named.starts_with(&prefix)));
            let tools = if must_list {
                self.tools_of(effects, sessions, declared).await?
            } else {
                vec![OfferedTool::of(declared)]
            };
            for tool in tools {
                if is_wanted(name) || is_wanted(&tool.name) {
                    offered.insert(tool.name.clone(), tool);
                }
            }
        }
        for name in named {
            if !offered.contains_key(name) && !granted.contains_key(name) {
                let table = &class.grants.table;
                let choices = text::choices(granted.keys());
                return Err(refuse(ErrorKind::Forbidden.error(format!(
                    "`{table}` has no tool `{name:.80}`; it has {choices}, and `tools` under \
                     [{table}] grants more"
                ))));
            }
        }
        Ok(offered.into_values().collect())
    }

    async fn tools_of(
        &mut self,
        effects: &mut Effects,
        sessions: &Sessions,
        server: &Arc<Tool>,
    ) -> EffectResult<Vec<OfferedTool>> {
        if let Some(tools) = self.0.get(&server.name) {
            return Ok(tools.clone());
        }
        let listed = result_of(list_server(effects, sessions, server).await)?;
        let tools = OfferedTool::of_server(server, listed);
        self.0.insert(server.name.clone(), tools.clone());
        Ok(tools)
    }
}

/// Performs the `tool-list` effect, and answers with a list of [`ListedTool`].
async fn list_server(
    effects: &mut Effects,
    sessions: &Sessions,
    server: &Arc<Tool>,
) -> EffectResult<Answer> {
    let effect = effects
        .begin(EffectRequest::new("tool-list", &server.name, "null"))
        .await?;
    let context = effects.context();
    if let Err(refusal) = context.check_isolation() {
        return effect.complete(effects, Err(refusal)).await;
    }
    let pending = effect.commit().await?;
    let list = sessions.list(context.tool_services(), &context.deployment, server);
    let listed = within_timeout(context.clock(), server, list).await;
    let effect = pending.resume(effects).await?;
    effect
        .complete(effects, listed.and_then(text::to_json))
        .await
}
