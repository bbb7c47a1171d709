//! Triggers and stream handlers, as they are declared and deployed.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use toml::Spanned;

use super::deployment::{Assembly, Class, Deployment};
use super::description::{ClassInfo, Description};
use crate::base::text;
use crate::manifest::{Schema, TriggerTable};
use crate::sandbox::{Instance, bindings};
use crate::{Error, ErrorKind, Limit, Result};

/// The trigger that every app has.
pub const SCHEDULED_EVENT: &str = "scheduled-event";

/// What a request to cancel one of a trigger's intents does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Cancellation {
    /// `acquire` is told, and may end as cancelled.
    Cooperative,
    /// The request is refused.
    Ignored,
}

/// What becomes of a stream whose client leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum OnDetach {
    /// Its handler is stopped.
    Abort,
    /// Its handler goes on, and a client can attach again.
    Continue,
}

/// A trigger, as it is declared.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct TriggerInfo {
    /// Its doc comment.
    pub description: String,
    /// The JSON Schema of its intents.
    pub input: Value,
    /// A trigger that is deployed has declared it.
    pub cancellation: Option<Cancellation>,
    #[serde(skip_serializing)]
    commit_cancelled: bool,
}

/// A stream handler, as it is declared.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct StreamInfo {
    /// Its doc comment.
    pub description: String,
    /// The JSON Schema of its input.
    pub input: Value,
    /// A handler that is deployed has declared it.
    pub on_detach: Option<OnDetach>,
}

pub struct TriggerCode {
    pub info: TriggerInfo,
    /// Its component and grants, in the shape of a class.
    pub code: Arc<Class>,
    pub native: bool,
}

pub struct StreamCode {
    pub info: StreamInfo,
    pub code: Arc<Class>,
    pub input: Schema,
}

fn undeclared(what: &str, name: &str, fault: &str) -> Error {
    ErrorKind::InvalidComponent.error(format!("the {what} `{name}` {fault}; there is no default"))
}

impl TriggerInfo {
    pub(super) fn check(&self, name: &str, instance: &mut Instance) -> Result<()> {
        text::check_identifier(name, "the trigger")?;
        if name == SCHEDULED_EVENT {
            return Err(ErrorKind::InvalidComponent
                .error(format!("the trigger `{name}` is built in; rename yours")));
        }
        if self.cancellation.is_none() {
            return Err(undeclared(
                "trigger",
                name,
                "must declare its cancellation, `cooperative` or `ignored`",
            ));
        }
        if !self.commit_cancelled {
            return Err(undeclared(
                "trigger",
                name,
                "must have a `commit-cancelled`",
            ));
        }
        instance
            .export(&bindings::ACQUIRE)
            .and(instance.export(&bindings::COMMIT))?;
        instance.export(&bindings::COMMIT_CANCELLED).map(drop)
    }
}

impl StreamInfo {
    pub(super) fn check(&self, name: &str, instance: &mut Instance) -> Result<()> {
        text::check_identifier(name, "the stream")?;
        if self.on_detach.is_none() {
            return Err(undeclared(
                "stream",
                name,
                "must declare what a detach does, `abort` or `continue`",
            ));
        }
        instance
            .export(&bindings::SERVE_STREAM)
            .and(instance.export(&bindings::COMMIT_STREAM))
            .map(drop)
    }
}

/// Those with a table in the manifest, and the main component's others.
fn with_tables<T>(
    tables: &BTreeMap<Spanned<String>, TriggerTable>,
    in_main: &BTreeMap<String, T>,
) -> BTreeMap<Spanned<String>, TriggerTable> {
    let mut all = tables.clone();
    for name in in_main.keys() {
        all.entry(Spanned::new(0..0, name.clone())).or_default();
    }
    all
}

impl Assembly<'_> {
    fn main_description(&self) -> &Description {
        &self.components[self.manifest.main_component().get_ref()].description
    }

    pub(super) fn triggers(&self) -> Result<BTreeMap<String, Arc<TriggerCode>>> {
        let mut tables = with_tables(&self.manifest.triggers, &self.main_description().triggers);
        tables
            .entry(Spanned::new(0..0, SCHEDULED_EVENT.into()))
            .or_default();
        let mut triggers = BTreeMap::new();
        for (name, table) in tables {
            let native = table.native || name.get_ref() == SCHEDULED_EVENT;
            let code = self.code(
                "triggers",
                name.get_ref(),
                &table.grants(),
                ClassInfo::default(),
            )?;
            let info = match self.host_config.triggers.get(name.get_ref()) {
                _ if !native => {
                    self.declared("trigger", &name, &code.component.description.triggers)?
                }
                None if !self.strict => continue,
                _ => {
                    let cancellation =
                        Some(self.declared("native trigger", &name, &self.host_config.triggers)?);
                    TriggerInfo {
                        cancellation,
                        ..TriggerInfo::default()
                    }
                }
            };
            triggers.insert(
                name.into_inner(),
                Arc::new(TriggerCode {
                    info,
                    code: Arc::new(code),
                    native,
                }),
            );
        }
        Ok(triggers)
    }

    pub(super) fn streams(&self) -> Result<BTreeMap<String, Arc<StreamCode>>> {
        let mut streams = BTreeMap::new();
        for (name, table) in with_tables(&self.manifest.streams, &self.main_description().streams) {
            if table.native {
                return Err(self.manifest.locate(
                    &name,
                    &ErrorKind::InvalidManifest.error("a stream cannot be native"),
                ));
            }
            let mut code = self.code(
                "streams",
                name.get_ref(),
                &table.grants(),
                ClassInfo::default(),
            )?;
            if let Some(grants) =
                Arc::get_mut(&mut code.grants).filter(|_| !table.limits.contains_key("wall"))
            {
                grants.limits = grants
                    .limits
                    .with(Limit::Wall, grants.limits.get(Limit::MaxDuration));
            }
            let info = self.declared("stream", &name, &code.component.description.streams)?;
            let input = self.manifest.within(&name, |name| {
                Schema::new(&info.input)
                    .map_err(|error| error.context(format_args!("the stream `{name}`")))
            })?;
            streams.insert(
                name.into_inner(),
                Arc::new(StreamCode {
                    info,
                    code: Arc::new(code),
                    input,
                }),
            );
        }
        Ok(streams)
    }
}

impl Deployment {
    pub fn trigger(&self, name: &str) -> Result<&Arc<TriggerCode>> {
        self.find(&self.triggers, "trigger", name)
    }

    pub fn stream(&self, name: &str) -> Result<&Arc<StreamCode>> {
        self.find(&self.streams, "stream", name)
    }
}
