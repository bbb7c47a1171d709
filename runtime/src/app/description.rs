//! What a component says that it holds.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::triggers::{StreamInfo, TriggerInfo};
use crate::base::text;
use crate::manifest::ToolInfo;
use crate::sandbox::{Instance, bindings};
use crate::{ErrorKind, Limits, Result};

#[derive(Deserialize)]
pub struct Description {
    #[serde(default)]
    pub classes: BTreeMap<String, ClassInfo>,
    #[serde(default)]
    pub triggers: BTreeMap<String, TriggerInfo>,
    #[serde(default)]
    pub streams: BTreeMap<String, StreamInfo>,
}

/// A class of actors, as its component describes it.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct ClassInfo {
    /// Whether it has an alarm handler.
    pub alarm: bool,
    /// Its methods by name.
    pub methods: BTreeMap<String, Signature>,
    /// Its run handlers by name.
    pub runs: BTreeMap<String, Signature>,
    /// The run handler that drains its inbox, in place of turns.
    pub inbox: Option<String>,
    /// The JSON Schema of each kind of fact that it declares one for.
    pub facts: BTreeMap<String, Value>,
    /// Its projections by kind.
    pub projections: BTreeMap<String, ProjectionInfo>,
    /// Which of a socket's `open`, `message` and `close` it handles.
    pub socket: Vec<String>,
    /// Its tools by name. One that has a method's name is that method.
    pub tools: BTreeMap<String, ToolInfo>,
    /// The functions that its flows can have as steps, by name.
    pub steps: BTreeMap<String, ToolInfo>,
}

/// A projection, as it is declared.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct ProjectionInfo {
    /// A change of it calls for a rebuild.
    pub version: u32,
    /// The kinds of facts that it reads.
    pub reads: BTreeSet<String>,
}

/// What a method takes and returns.
#[derive(Clone, Debug, Default, Serialize, Deserialize, schemars::JsonSchema)]
#[serde(default)]
#[non_exhaustive]
pub struct Signature {
    /// Its doc comment.
    pub description: String,
    /// The JSON Schema of its arguments.
    pub input: Value,
    /// The JSON Schema of its result.
    pub output: Value,
}

impl Description {
    /// Asks an instance, and checks that it has the exports that its answer calls for.
    pub async fn of(instance: &mut Instance) -> Result<Self> {
        let json = text::payload(
            &instance.call(&bindings::DESCRIBE, ()).await?,
            "its description",
            &Limits::default(),
        )?;
        let description: Self = serde_json::from_str(&json).map_err(|error| {
            ErrorKind::InvalidComponent.error(format!("its description is malformed: {error}"))
        })?;
        description
            .triggers
            .iter()
            .try_for_each(|(name, trigger)| trigger.check(name, instance))?;
        description
            .streams
            .iter()
            .try_for_each(|(name, stream)| stream.check(name, instance))?;
        if description.classes.is_empty()
            && description.triggers.is_empty()
            && description.streams.is_empty()
        {
            return Err(ErrorKind::InvalidComponent
                .error("it has no class; mark an `impl` block with #[actor]"));
        }
        for (name, class) in &description.classes {
            text::check_identifier(name, "the class")?;
            for method in class.methods.keys() {
                text::check_identifier(method, "the method")?;
                instance.export(&bindings::CALL)?;
            }
            for handler in class.runs.keys() {
                text::check_identifier(handler, "the run handler")?;
                instance.export(&bindings::RUN)?;
            }
            if class
                .inbox
                .as_ref()
                .is_some_and(|handler| !class.runs.contains_key(handler))
            {
                return Err(ErrorKind::InvalidComponent.error(format!(
                    "the inbox handler of `{name}` is not among its runs"
                )));
            }
            if class.alarm {
                instance.export(&bindings::ON_ALARM)?;
            }
            for (kind, projection) in &class.projections {
                text::check_identifier(kind, "the projection")?;
                projection
                    .reads
                    .iter()
                    .try_for_each(|kind| text::check_fact_kind(kind))?;
                instance
                    .export(&bindings::IDENTIFY)
                    .and(instance.export(&bindings::REDUCE))?;
            }
            class
                .facts
                .keys()
                .try_for_each(|kind| text::check_fact_kind(kind))?;
            if !class.steps.is_empty()
                || class
                    .tools
                    .keys()
                    .any(|tool| !class.methods.contains_key(tool))
            {
                instance.export(&bindings::CALL_TOOL)?;
            }
            if !class.socket.is_empty() {
                instance
                    .export(&bindings::ON_OPEN)
                    .and(instance.export(&bindings::ON_MESSAGE))?;
                instance.export(&bindings::ON_CLOSE)?;
            }
        }
        Ok(description)
    }
}
