//! The tools that a run offers to its model.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::mcp::Sessions;
use crate::ErrorKind;
use crate::base::text;
use crate::manifest::{Tool, ToolInfo, ToolKind};
use crate::run::{Answer, EffectResult, RunScope, refuse, result_of};

/// Providers allow no longer name.
const MAX_NAME_BYTES: usize = 64;

#[derive(Clone)]
pub struct Offered {
    /// As the model knows it.
    pub name: String,
    pub info: ToolInfo,
    pub tool: Arc<Tool>,
    /// Its own name, if it is one of an MCP server's.
    pub remote: Option<String>,
}

/// A tool of an MCP server, as the run's log has it.
#[derive(Clone, Serialize, Deserialize)]
pub struct Remote {
    pub name: String,
    pub info: ToolInfo,
}

/// By server. A run lists each once, so a conversation's tools never change under it.
#[derive(Clone, Default)]
struct Listed(BTreeMap<String, Vec<Remote>>);

impl Offered {
    pub fn of(tool: &Arc<Tool>) -> Self {
        Self {
            name: tool.name.clone(),
            info: tool.info.clone(),
            tool: tool.clone(),
            remote: None,
        }
    }

    /// A server's tools. Where several would have one name, the last keeps it, and the others get a number.
    pub fn remotes(server: &Arc<Tool>, remotes: Vec<Remote>) -> Vec<Self> {
        let mut by_name = BTreeMap::new();
        let mut displaced = Vec::new();
        for remote in remotes {
            let offered = Self::remote(server, remote);
            displaced.extend(by_name.insert(offered.name.clone(), offered));
        }
        for mut offered in displaced {
            let stem = offered.name.clone();
            let mut number = 1;
            while by_name.contains_key(&offered.name) {
                number += 1;
                let suffix = format!("_{number}");
                offered.name = format!(
                    "{}{suffix}",
                    &stem[..stem.len().min(MAX_NAME_BYTES - suffix.len())]
                );
            }
            by_name.insert(offered.name.clone(), offered);
        }
        by_name.into_values().collect()
    }

    /// What the manifest says of a server holds for each of its tools.
    fn remote(server: &Arc<Tool>, Remote { name, mut info }: Remote) -> Self {
        let safe = name.replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
        let mut known_as = format!("{}_{safe}", server.name);
        known_as.truncate(MAX_NAME_BYTES);
        let ToolKind::Mcp(_, offer) = &server.kind else {
            return Self::of(server);
        };
        info.repeatable =
            server.info.repeatable || (offer.trust_hints && (info.repeatable || info.read_only));
        info.read_only = server.info.read_only || (offer.trust_hints && info.read_only);
        Self {
            name: known_as,
            info,
            tool: server.clone(),
            remote: Some(name),
        }
    }

    /// Its schema, in the form that every provider takes.
    pub fn parameters(&self) -> Value {
        let mut members = self.info.input.as_object().cloned().unwrap_or_default();
        members.retain(|name, _| name != "$schema" && name != "title");
        members.entry("type").or_insert(json!("object"));
        members.entry("properties").or_insert(json!({}));
        members.into()
    }
}

impl RunScope {
    pub(super) fn sessions(&mut self) -> Sessions {
        self.extensions.get_or_insert_default::<Sessions>().clone()
    }

    /// Those that are named, where a server's name stands for all of its tools; by default all that are granted.
    pub(super) async fn offered(&mut self, names: Option<&[String]>) -> EffectResult<Vec<Offered>> {
        let class = self.class.clone();
        let mut offered = BTreeMap::new();
        let is_named =
            |name: &str| names.is_none_or(|names| names.iter().any(|named| named == name));
        for (name, tool) in &class.agent.tools {
            let has_part = || {
                names
                    .into_iter()
                    .flatten()
                    .any(|named| named.starts_with(&format!("{name}_")))
            };
            let found = match tool.kind {
                ToolKind::Mcp(..) if is_named(name) || has_part() => self.listed(tool).await?,
                _ => vec![Offered::of(tool)],
            };
            offered.extend(
                found
                    .into_iter()
                    .filter(|one| is_named(name) || is_named(&one.name))
                    .map(|one| (one.name.clone(), one)),
            );
        }
        if let Some(name) = names
            .into_iter()
            .flatten()
            .find(|name| !offered.contains_key(*name) && !class.agent.tools.contains_key(*name))
        {
            let table = &class.grants.table;
            let granted = text::choices(class.agent.tools.keys());
            let message = format!(
                "`{table}` has no tool `{name:.80}`; it has {granted}, and `tools` under [{table}] grants more"
            );
            return Err(refuse(ErrorKind::Forbidden.error(message)));
        }
        Ok(offered.into_values().collect())
    }

    async fn listed(&mut self, server: &Arc<Tool>) -> EffectResult<Vec<Offered>> {
        let known = self
            .extensions
            .get_or_insert_default::<Listed>()
            .0
            .get(&server.name)
            .cloned();
        let remotes: Vec<Remote> = match known {
            Some(remotes) => remotes,
            None => result_of(self.list_remote(server).await)?,
        };
        self.extensions
            .get_or_insert_default::<Listed>()
            .0
            .insert(server.name.clone(), remotes.clone());
        Ok(Offered::remotes(server, remotes))
    }

    async fn list_remote(&mut self, server: &Arc<Tool>) -> EffectResult<Answer> {
        let (effect, journal) = self.begin("tool-list", &server.name, "null").await?;
        if let Err(refusal) = self.check_isolation() {
            return self.record(journal, effect, Err(refusal)).await;
        }
        journal.commit().await?;
        let sessions = self.sessions();
        let runs = self.runs.clone();
        let listed =
            super::execute::in_time(&runs, server, sessions.list(&runs.sandbox.egress, server))
                .await;
        let journal = self.journal().await?;
        self.record(journal, effect, listed.and_then(text::to_json))
            .await
    }
}
