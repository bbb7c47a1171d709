//! What a bundle holds and all that it asks of a host, for deciding whether to deploy it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use serde::Serialize;

use super::{Bundle, Deployment, WebInfo};
use crate::manifest::{
    ClassTable, KeySource, Manifest, SCHEDULED_EVENT, SourceKind, ToolKind, Vars,
};
use crate::sandbox::Grants;
use crate::{Result, blobs};

/// Lists by name. Unless a field says otherwise, the name is that of a manifest's table, as in
/// `actors.order`.
type Lists = BTreeMap<String, Vec<String>>;

#[derive(Default, Serialize)]
pub struct Inspection {
    pub name: String,
    /// The digest of the bundle's pack, without the overrides that were given for this inspection.
    pub digest: String,
    pub components: BTreeMap<String, Component>,
    pub classes: BTreeMap<String, Members>,
    pub triggers: Vec<String>,
    pub streams: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub web: Option<WebInfo>,
    /// By table, the issuer whose tokens identify end users.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub users: BTreeMap<String, String>,
    pub vars: Vars,
    pub egress: Lists,
    pub secrets: BTreeMap<String, SecretUse>,
    /// By model, the classes that may call it.
    pub models: Lists,
    pub tools: BTreeMap<String, ToolUse>,
    pub functions: Lists,
    pub native_triggers: Vec<String>,
    /// The limits as the manifest has them, whatever a host would allow.
    pub limits: BTreeMap<String, Vars>,
    /// What starts runs without a caller's token.
    pub sources: BTreeMap<String, Start>,
}

#[derive(Serialize)]
pub struct Component {
    pub bytes: usize,
    pub digest: String,
}

#[derive(Serialize)]
pub struct Members {
    pub methods: Vec<String>,
    pub runs: Vec<String>,
}

#[derive(Default, Serialize)]
pub struct SecretUse {
    /// The manifest's tables that use the secret.
    pub used_by: BTreeSet<String>,
    /// Empty for a secret that only signs or verifies.
    pub sent_to: Vec<String>,
}

#[derive(Serialize)]
pub struct ToolUse {
    pub kind: &'static str,
    /// The classes that are granted the tool.
    pub classes: Vec<String>,
}

#[derive(Serialize)]
pub struct Start {
    pub kind: &'static str,
    pub on: String,
    pub start: String,
}

fn names<T>(map: &BTreeMap<String, T>) -> Vec<String> {
    map.keys().cloned().collect()
}

impl Inspection {
    pub async fn of(
        mut bundle: Bundle,
        overrides: Vars,
        providers: Vec<&'static str>,
        code_cache: PathBuf,
    ) -> Result<Self> {
        let digest = bundle.digest();
        bundle.vars.extend(overrides);
        let (manifest, deployment) = bundle.assemble(providers, code_cache).await?;
        let component = |bytes: &[u8]| Component {
            bytes: bytes.len(),
            digest: blobs::digest(bytes),
        };
        let mut inspection = Self {
            name: bundle.name.clone(),
            digest,
            components: bundle
                .components
                .iter()
                .map(|(path, bytes)| (path.clone(), component(bytes)))
                .collect(),
            triggers: names(&deployment.triggers)
                .into_iter()
                .filter(|name| name != SCHEDULED_EVENT)
                .collect(),
            streams: names(&deployment.streams),
            vars: manifest.vars(&[&bundle.vars]),
            ..Self::default()
        };
        inspection.add_code(&deployment);
        inspection.add_endpoints(&deployment);
        inspection.add_users(&deployment);
        inspection.add_tables(&manifest);
        Ok(inspection)
    }

    fn add_code(&mut self, deployment: &Deployment) {
        for (name, model) in &deployment.registry.models {
            self.add_grants(&model.endpoint.grants);
            self.models.insert(name.clone(), Vec::new());
        }
        for (name, class) in &deployment.classes {
            let members = Members {
                methods: names(&class.info.methods),
                runs: names(&class.info.runs),
            };
            self.classes.insert(name.clone(), members);
            self.add_grants(&class.grants);
            for model in &class.agent.models {
                self.models
                    .entry(model.name.clone())
                    .or_default()
                    .push(name.clone());
            }
        }
        for trigger in deployment.triggers.values() {
            self.add_grants(&trigger.code.grants);
        }
        for stream in deployment.streams.values() {
            self.add_grants(&stream.code.grants);
        }
        if let Some(site) = &deployment.site {
            self.web = Some(site.info());
            if let Some(handler) = &site.handler {
                self.add_grants(&handler.grants);
            }
        }
    }

    /// Adds what the host calls for the app, and what calls the app.
    fn add_endpoints(&mut self, deployment: &Deployment) {
        for (name, tool) in &deployment.registry.tools {
            if let ToolKind::Http(endpoint, _) | ToolKind::Mcp(endpoint, _) = &tool.kind {
                self.add_grants(&endpoint.grants);
            }
            if let ToolKind::Mcp(_, offer) = &tool.kind
                && let Some(oauth) = &offer.oauth
            {
                self.add_grants(&oauth.grants);
                if let Some(secret) = &oauth.secret {
                    self.add_secret(secret, oauth.grants.table.clone());
                }
            }
            let holders = deployment
                .classes
                .values()
                .filter(|class| class.agent.tools.contains_key(name));
            let classes = holders.map(|class| class.name.clone()).collect();
            self.tools.insert(
                name.clone(),
                ToolUse {
                    kind: tool.kind.name(),
                    classes,
                },
            );
        }
        for notification in deployment.notifications.values() {
            self.add_grants(&notification.endpoint.grants);
            self.add_secret(
                &notification.secret,
                notification.endpoint.grants.table.clone(),
            );
        }
        for (name, source) in &deployment.sources {
            if let SourceKind::Webhook(webhook) = &source.kind {
                self.add_secret(&webhook.secret, format!("webhooks.{name}"));
            }
            let info = source.info(&deployment.app);
            self.sources.insert(
                name.clone(),
                Start {
                    kind: info.kind,
                    on: info.on,
                    start: info.start,
                },
            );
        }
        for (name, hosts) in deployment.secrets.bound_to.iter() {
            self.secrets.entry(name.clone()).or_default().sent_to = hosts.entries();
        }
    }

    fn add_users(&mut self, deployment: &Deployment) {
        for issuer in deployment.users.declared() {
            let table = format!("users.{}", issuer.name);
            match &issuer.keys {
                KeySource::Remote(remote) => self.add_grants(&remote.grants),
                KeySource::Secrets(names) => {
                    for name in names {
                        self.add_secret(name, table.clone());
                    }
                }
                KeySource::Own | KeySource::Public(_) => {}
            }
            self.users.insert(table, issuer.iss.clone());
        }
    }

    fn add_grants(&mut self, grants: &Grants) {
        let entries = grants.egress.entries();
        if !entries.is_empty() {
            self.egress.insert(grants.table.clone(), entries);
        }
        for name in &grants.secrets.granted {
            self.add_secret(name, grants.table.clone());
        }
    }

    fn add_secret(&mut self, name: &str, table: String) {
        self.secrets
            .entry(name.into())
            .or_default()
            .used_by
            .insert(table);
    }

    /// Adds what only the manifest shows, since assembling without a host leaves it out or
    /// lowers it.
    fn add_tables(&mut self, manifest: &Manifest) {
        for (name, table) in &manifest.actors {
            self.add_table(format!("actors.{name}"), table);
        }
        for (name, table) in &manifest.triggers {
            self.add_table(format!("triggers.{name}"), &table.as_class_table());
            if table.native {
                self.native_triggers.push(name.to_string());
            }
        }
        for (name, table) in &manifest.streams {
            self.add_table(format!("streams.{name}"), &table.as_class_table());
        }
        if let Some(table) = &manifest.web {
            self.add_table("web".into(), &table.as_class_table());
        }
    }

    fn add_table(&mut self, name: String, table: &ClassTable) {
        if !table.functions.is_empty() {
            self.functions.insert(
                name.clone(),
                table.functions.iter().map(ToString::to_string).collect(),
            );
        }
        for (limit, value) in &table.limits {
            self.limits
                .entry(name.clone())
                .or_default()
                .insert(limit.clone(), value.get_ref().0.clone());
        }
    }
}
