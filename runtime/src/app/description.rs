//! What a component says that it holds.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::sandbox::{Instance, bindings};
use crate::{ErrorKind, Limits, Result, text};

#[derive(Deserialize)]
pub struct Description {
    pub classes: BTreeMap<String, ClassInfo>,
}

/// A class of actors, as its component describes it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
}

/// What a method takes and returns.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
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
        let json =
            text::payload(&instance.call(&bindings::DESCRIBE, ()).await?, "its description", &Limits::default())?;
        let description: Self = serde_json::from_str(&json)
            .map_err(|error| ErrorKind::InvalidComponent.error(format!("its description is malformed: {error}")))?;
        if description.classes.is_empty() {
            return Err(ErrorKind::InvalidComponent.error("it has no class; mark an `impl` block with #[actor]"));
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
            if class.inbox.as_ref().is_some_and(|handler| !class.runs.contains_key(handler)) {
                return Err(
                    ErrorKind::InvalidComponent.error(format!("the inbox handler of `{name}` is not among its runs"))
                );
            }
            if class.alarm {
                instance.export(&bindings::ON_ALARM)?;
            }
        }
        Ok(description)
    }
}
