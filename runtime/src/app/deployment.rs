//! One version of an app, checked and ready to run.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Serialize;

use super::class_names::ClassNames;
use super::site::{Site, WebInfo};
use super::{Class, Overridable};
use crate::base::text;
use crate::cell::{CellId, Kind};
use crate::manifest::{
    ClassInfo, Evaluator, Flow, Notification, Registry, Schema, Source, StreamInfo, ToolInfo,
    TriggerInfo,
};
use crate::sandbox::egress::Secrets;
use crate::users::Users;
use crate::{ErrorKind, Result};

const DEFAULT_PUSH_UP_TO: u64 = 32;

/// An app, as it is being served.
#[derive(Clone, Debug, Serialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct AppInfo {
    /// Its name.
    pub name: String,
    /// Its current version.
    pub version: u64,
    /// Its classes by name.
    pub classes: BTreeMap<String, ClassInfo>,
    /// Its triggers by name.
    pub triggers: BTreeMap<String, TriggerInfo>,
    /// Its stream handlers by name.
    pub streams: BTreeMap<String, StreamInfo>,
    /// Its tools by name. An MCP server is one entry.
    pub tools: BTreeMap<String, ToolInfo>,
    /// Its own routes, if it has any.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub web: Option<WebInfo>,
}

pub struct Deployment {
    pub app: String,
    pub version: u64,
    pub classes: BTreeMap<String, Arc<Class>>,
    pub triggers: BTreeMap<String, Arc<TriggerCode>>,
    pub streams: BTreeMap<String, Arc<StreamCode>>,
    /// `None` for an app without routes of its own.
    pub site: Option<Arc<Site>>,
    pub registry: Registry,
    pub flows: BTreeMap<String, Arc<Flow>>,
    pub sources: BTreeMap<String, Arc<Source>>,
    pub evaluators: BTreeMap<String, Evaluator>,
    pub notifications: BTreeMap<String, Arc<Notification>>,
    pub users: Users,
    pub secrets: Secrets,
    pub overridable: Overridable,
    pub class_names: Arc<ClassNames>,
    /// The same classes as `classes`, by their stored names.
    pub(super) stored_classes: BTreeMap<String, Arc<Class>>,
    /// By topic, where the manifest sets it.
    pub(super) push_up_to: BTreeMap<String, u64>,
}

pub struct TriggerCode {
    pub info: TriggerInfo,
    /// The trigger's component and grants, in the form of a class.
    pub code: Arc<Class>,
    pub native: bool,
}

pub struct StreamCode {
    pub info: StreamInfo,
    pub code: Arc<Class>,
    pub input: Schema,
}

impl Deployment {
    /// A class, by any name that it has had. A name from the store may be an earlier one, so look
    /// it up here and never in `classes`.
    pub fn class(&self, name: &str) -> Result<&Arc<Class>> {
        if let Some(class) = self.classes.get(name) {
            return Ok(class);
        }
        match self.stored_classes.get(self.stored_class(name)) {
            Some(renamed) => Ok(renamed),
            None => self.find(&self.classes, "class", name),
        }
    }

    pub fn trigger(&self, name: &str) -> Result<&Arc<TriggerCode>> {
        self.find(&self.triggers, "trigger", name)
    }

    pub fn stream(&self, name: &str) -> Result<&Arc<StreamCode>> {
        self.find(&self.streams, "stream", name)
    }

    pub fn info(&self) -> AppInfo {
        AppInfo {
            name: self.app.clone(),
            version: self.version,
            classes: map_values(&self.classes, |class| class.info.clone()),
            triggers: map_values(&self.triggers, |trigger| trigger.info.clone()),
            streams: map_values(&self.streams, |stream| stream.info.clone()),
            tools: map_values(&self.registry.tools, |tool| tool.info.clone()),
            web: self.site.as_ref().map(|site| site.info()),
        }
    }

    /// The name under which a class is stored, whether or not this version has it.
    pub fn stored_class<'a>(&'a self, name: &'a str) -> &'a str {
        self.class_names.stored(name)
    }

    /// This version's name for a class, or `name` itself if this version lacks the class.
    pub fn shown_class<'a>(&'a self, name: &'a str) -> &'a str {
        self.stored_classes
            .get(self.stored_class(name))
            .map_or(name, |class| &class.name)
    }

    pub fn has_or_had_class(&self, name: &str) -> bool {
        self.classes.contains_key(name) || self.class_names.iter().any(|(known, _)| known == name)
    }

    /// Finds a part of the app. If `among` lacks it, the error lists the choices.
    pub fn find<'a, T>(
        &self,
        among: &'a BTreeMap<String, T>,
        what: &str,
        name: &str,
    ) -> Result<&'a T> {
        among.get(name).ok_or_else(|| {
            let app = &self.app;
            let known = text::choices(among.keys());
            ErrorKind::NotFound.error(format!(
                "app `{app}` has no {what} `{name}`; it has {known}"
            ))
        })
    }

    /// The flow that a run handler is, if it is one.
    pub fn flow(&self, class: &Class, handler: &str) -> Option<&Arc<Flow>> {
        // `class.info` lists flows as run handlers too, so only the component's own list can tell.
        if let Some(described) = class.component.description.classes.get(&class.name)
            && described.runs.contains_key(handler)
        {
            return None;
        }
        self.flows.get(handler)
    }

    /// The value of a secret that the host signs or verifies with.
    pub fn signing_secret(&self, name: &str) -> Result<String> {
        if let Some(secret) = self.secrets.vault.read().get(name) {
            return Ok(secret.value.clone());
        }
        let app = &self.app;
        let message = format!(
            "the signing secret `{name}` has no value; \
             set it with `torpor secrets set {app}/{name}`"
        );
        Err(ErrorKind::Conflict.error(message).with_permanent(false))
    }

    /// The most followers to whom a topic pushes a message directly.
    pub fn push_up_to(&self, topic: &str) -> u64 {
        self.push_up_to
            .get(topic)
            .copied()
            .unwrap_or(DEFAULT_PUSH_UP_TO)
    }

    /// Checks an actor's class and name, and returns its cell and its class.
    pub fn actor(&self, class: &str, name: &str) -> Result<(CellId, &Arc<Class>)> {
        let class = self.class(class)?;
        text::check_name(name, "the actor's name", class.limits())?;
        let cell = CellId::new(Kind::Actor, &self.app, &class.stored_name, name);
        Ok((cell, class))
    }
}

fn map_values<T, U>(map: &BTreeMap<String, T>, convert: impl Fn(&T) -> U) -> BTreeMap<String, U> {
    map.iter()
        .map(|(name, value)| (name.clone(), convert(value)))
        .collect()
}
