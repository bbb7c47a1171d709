//! Triggers and stream handlers, as their components and their tables declare them.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;
use toml::Spanned;

use super::classes::{ClassSpec, ClassTable};
use super::file::implicit;
use super::values::{RetryTable, Scalar};
use super::{ClassInfo, Context, Schema};
use crate::base::text;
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

/// The table of a trigger or a stream.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TriggerTable {
    pub(super) component: Option<Spanned<String>>,
    pub native: bool,
    secrets: Vec<Spanned<String>>,
    egress: Vec<Spanned<String>>,
    functions: Vec<Spanned<String>>,
    limits: BTreeMap<String, Spanned<Scalar>>,
    retry: RetryTable,
}

pub struct TriggerSpec {
    pub info: TriggerInfo,
    pub code: ClassSpec,
    /// Whether the host implements the trigger, in place of a component.
    pub native: bool,
}

pub struct StreamSpec {
    pub info: StreamInfo,
    pub code: ClassSpec,
    pub input: Schema,
}

impl TriggerTable {
    /// The keys that this table has in common with a class's.
    pub fn as_class_table(&self) -> ClassTable {
        ClassTable {
            component: self.component.clone(),
            egress: self.egress.clone(),
            functions: self.functions.clone(),
            limits: self.limits.clone(),
            retry: self.retry.clone(),
            secrets: self.secrets.clone(),
            ..ClassTable::default()
        }
    }

    fn check(&self, context: &Context, section: &str, name: &str) -> Result<ClassSpec> {
        let table = self.as_class_table();
        ClassSpec::check(context, section, name, &table, ClassInfo::default())
    }
}

fn undeclared(what: &str, name: &str, fault: &str) -> Error {
    ErrorKind::InvalidComponent.error(format!("the {what} `{name}` {fault}; there is no default"))
}

impl TriggerInfo {
    /// Checks the declaration, and that `instance` has the exports that it needs.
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
        instance.export(&bindings::ACQUIRE)?;
        instance.export(&bindings::COMMIT)?;
        instance.export(&bindings::COMMIT_CANCELLED)?;
        Ok(())
    }
}

impl StreamInfo {
    /// Checks the declaration, and that `instance` has the exports that it needs.
    pub(super) fn check(&self, name: &str, instance: &mut Instance) -> Result<()> {
        text::check_identifier(name, "the stream")?;
        if self.on_detach.is_none() {
            return Err(undeclared(
                "stream",
                name,
                "must declare what a detach does, `abort` or `continue`",
            ));
        }
        instance.export(&bindings::SERVE_STREAM)?;
        instance.export(&bindings::COMMIT_STREAM)?;
        Ok(())
    }
}

/// The manifest's `tables`, and an empty one for each other of the `names`.
fn with_empty_tables<'a>(
    tables: &BTreeMap<Spanned<String>, TriggerTable>,
    names: impl Iterator<Item = &'a String>,
) -> BTreeMap<Spanned<String>, TriggerTable> {
    let mut all = tables.clone();
    for name in names {
        all.entry(implicit(name)).or_default();
    }
    all
}

/// Checks the triggers that have a table, the main component's others, and the built-in one.
pub fn check_triggers(context: &Context) -> Result<BTreeMap<String, TriggerSpec>> {
    let manifest = context.manifest;
    let offered = context.host.native_triggers;
    let in_main = context.main_description().triggers.keys();
    let mut tables = with_empty_tables(&manifest.triggers, in_main);
    tables.entry(implicit(SCHEDULED_EVENT)).or_default();
    let mut triggers = BTreeMap::new();
    for (name, table) in tables {
        let native = table.native || name.get_ref() == SCHEDULED_EVENT;
        let code = table.check(context, "triggers", name.get_ref())?;
        let info = if !native {
            let described = &context.description(&code.component).triggers;
            manifest.resolve("trigger", &name, described)?.clone()
        } else if context.strict || offered.contains_key(name.get_ref()) {
            TriggerInfo {
                cancellation: Some(*manifest.resolve("native trigger", &name, offered)?),
                ..TriggerInfo::default()
            }
        } else {
            // A stored version goes on without a trigger that the host no longer has.
            continue;
        };
        triggers.insert(name.into_inner(), TriggerSpec { info, code, native });
    }
    Ok(triggers)
}

/// Checks the streams that have a table, and the main component's others.
pub fn check_streams(context: &Context) -> Result<BTreeMap<String, StreamSpec>> {
    let manifest = context.manifest;
    let in_main = context.main_description().streams.keys();
    let mut streams = BTreeMap::new();
    for (name, table) in with_empty_tables(&manifest.streams, in_main) {
        if table.native {
            return Err(manifest.refuse(&name, "a stream cannot be native"));
        }
        let mut code = table.check(context, "streams", name.get_ref())?;
        if !table.limits.contains_key("wall") {
            // By default a stream can last as long as a run.
            let limits = &mut code.grants.limits;
            *limits = limits.with(Limit::Wall, limits.get(Limit::MaxDuration));
        }
        let described = &context.description(&code.component).streams;
        let info = manifest.resolve("stream", &name, described)?.clone();
        let input = manifest.check(&name, |name| {
            Schema::new(&info.input)
                .map_err(|error| error.context(format_args!("the stream `{name}`")))
        })?;
        streams.insert(name.into_inner(), StreamSpec { info, code, input });
    }
    Ok(streams)
}
