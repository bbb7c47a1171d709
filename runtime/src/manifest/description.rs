//! What a component says that it holds.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{StreamInfo, TriggerInfo};
use crate::base::text;
use crate::sandbox::{Instance, bindings};
use crate::{ErrorKind, Limits, Result};

/// A component's answer to its `describe` export.
#[derive(Default, Deserialize)]
pub struct Description {
    #[serde(default)]
    pub classes: BTreeMap<String, ClassInfo>,
    #[serde(default)]
    pub triggers: BTreeMap<String, TriggerInfo>,
    #[serde(default)]
    pub streams: BTreeMap<String, StreamInfo>,
    /// Whether it has an HTTP handler. By default it does if it exports one.
    web: Option<bool>,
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
    /// Whether the run's end user must confirm each call.
    pub confirm: bool,
}

impl Description {
    /// Asks an instance for its description, and checks that it has the exports that this needs.
    pub async fn of(instance: &mut Instance) -> Result<Self> {
        let exports_handler = instance.has_http_handler()?;
        let mut description = if exports_handler && !instance.has_interface_of(&bindings::DESCRIBE)
        {
            Self::default()
        } else {
            Self::ask(instance).await?
        };
        description.web = Some(exports_handler && description.web != Some(false));
        if description.is_empty() {
            return Err(ErrorKind::InvalidComponent
                .error("it has no class; mark an `impl` block with #[actor]"));
        }
        for (name, trigger) in &description.triggers {
            trigger.check(name, instance)?;
        }
        for (name, stream) in &description.streams {
            stream.check(name, instance)?;
        }
        for (name, class) in &description.classes {
            class.check(name, instance)?;
        }
        Ok(description)
    }

    async fn ask(instance: &mut Instance) -> Result<Self> {
        let answer = instance.call(&bindings::DESCRIBE, ()).await?;
        let json = text::payload(&answer, "its description", &Limits::default())?;
        serde_json::from_str(&json).map_err(|error| {
            ErrorKind::InvalidComponent.error(format!("its description is malformed: {error}"))
        })
    }

    pub fn has_handler(&self) -> bool {
        self.web == Some(true)
    }

    fn is_empty(&self) -> bool {
        self.classes.is_empty()
            && self.triggers.is_empty()
            && self.streams.is_empty()
            && !self.has_handler()
    }
}

impl ClassInfo {
    /// Checks the class's names, and that `instance` has the exports that its members need.
    fn check(&self, name: &str, instance: &mut Instance) -> Result<()> {
        text::check_identifier(name, "the class")?;
        for method in self.methods.keys() {
            text::check_identifier(method, "the method")?;
            instance.export(&bindings::CALL)?;
        }
        for handler in self.runs.keys() {
            text::check_identifier(handler, "the run handler")?;
            instance.export(&bindings::RUN)?;
        }
        if let Some(handler) = &self.inbox
            && !self.runs.contains_key(handler)
        {
            return Err(ErrorKind::InvalidComponent.error(format!(
                "the inbox handler of `{name}` is not among its runs"
            )));
        }
        if self.alarm {
            instance.export(&bindings::ON_ALARM)?;
        }
        for (kind, projection) in &self.projections {
            text::check_identifier(kind, "the projection")?;
            for fact_kind in &projection.reads {
                text::check_fact_kind(fact_kind)?;
            }
            instance.export(&bindings::IDENTIFY)?;
            instance.export(&bindings::REDUCE)?;
        }
        for kind in self.facts.keys() {
            text::check_fact_kind(kind)?;
        }
        let has_function_tool = self
            .tools
            .keys()
            .any(|tool| !self.methods.contains_key(tool));
        if has_function_tool || !self.steps.is_empty() {
            instance.export(&bindings::CALL_TOOL)?;
        }
        if !self.socket.is_empty() {
            instance.export(&bindings::ON_OPEN)?;
            instance.export(&bindings::ON_MESSAGE)?;
            instance.export(&bindings::ON_CLOSE)?;
        }
        Ok(())
    }

    /// Checks that a caller can start this run handler. `class` is the class's name, for the error.
    pub(crate) fn check_startable(&self, class: &str, handler: &str) -> Result<()> {
        if self.inbox.as_deref() == Some(handler) {
            return Err(ErrorKind::InvalidRequest.error(format!(
                "`{handler}` drains the actor's inbox, so only a message starts it; send one"
            )));
        }
        find_member(class, &self.runs, "run handler", handler)?;
        Ok(())
    }
}

/// Finds a member of `class`, such as a method. If `among` lacks it, the error lists the choices.
pub fn find_member<'a, T>(
    class: &str,
    among: &'a BTreeMap<String, T>,
    what: &str,
    wanted: &str,
) -> Result<&'a T> {
    among.get(wanted).ok_or_else(|| {
        let known = text::choices(among.keys());
        ErrorKind::NotFound.error(format!(
            "class `{class}` has no {what} `{wanted}`; it has {known}"
        ))
    })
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

    /// Says that the run's end user must confirm each call.
    pub fn confirm(self) -> Self {
        Self {
            confirm: true,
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
