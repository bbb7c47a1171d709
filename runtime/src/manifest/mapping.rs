//! Mappings: the expressions that make an input, or an actor's name, for a source or a flow's node.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::Manifest;
use super::expression::{Expression, Interpreter, Variable};
use crate::base::numbers;
use crate::{ErrorKind, Result};

/// One expression, or one for each member of an object.
#[derive(Deserialize)]
#[serde(untagged, expecting = "an expression in CEL, or a table of them")]
pub enum MappingTable {
    Whole(String),
    Members(BTreeMap<String, String>),
}

/// Makes one JSON value from variables.
pub enum Mapping {
    Whole(Expression),
    Members(BTreeMap<String, Expression>),
}

impl Mapping {
    /// Compiles the value of an optional key. Its expressions can read `variables`.
    pub(super) fn optional(
        manifest: &Manifest,
        table: Option<&Spanned<MappingTable>>,
        variables: &[Variable],
    ) -> Result<Option<Self>> {
        let Some(table) = table else {
            return Ok(None);
        };
        let compile = |source: &str| {
            Expression::new(source, variables).map_err(|fault| {
                manifest.refuse(
                    table,
                    format!("the expression {source:.80?} is refused: {fault}"),
                )
            })
        };
        match table.get_ref() {
            MappingTable::Whole(source) => Ok(Some(Self::Whole(compile(source)?))),
            MappingTable::Members(sources) => {
                let mut members = BTreeMap::new();
                for (name, source) in sources {
                    members.insert(name.clone(), compile(source)?);
                }
                Ok(Some(Self::Members(members)))
            }
        }
    }

    /// The members of `variable` that the mapping reads.
    pub fn reads(&self, variable: &str) -> impl Iterator<Item = &String> {
        let expressions = match self {
            Self::Whole(expression) => vec![expression],
            Self::Members(members) => members.values().collect(),
        };
        expressions
            .into_iter()
            .flat_map(|expression| &expression.reads)
            .filter(move |(name, _)| name == variable)
            .map(|(_, member)| member)
    }

    /// Evaluates the mapping. `key` is its key in the manifest, for the error.
    pub fn apply(&self, interpreter: &Interpreter, key: &str) -> Result<Value> {
        let failed = |key: &str, fault: String| {
            ErrorKind::InvalidArguments.error(format!("`{key}` could not be evaluated: {fault}"))
        };
        match self {
            Self::Whole(expression) => interpreter
                .value(expression)
                .map_err(|fault| failed(key, fault)),
            Self::Members(members) => {
                let mut object = serde_json::Map::new();
                for (name, expression) in members {
                    let value = interpreter
                        .value(expression)
                        .map_err(|fault| failed(&format!("{key}.{name}"), fault))?;
                    object.insert(name.clone(), value);
                }
                Ok(object.into())
            }
        }
    }

    /// As [`Mapping::apply`], for an actor's name. A number counts as its digits.
    pub fn name(&self, interpreter: &Interpreter) -> Result<String> {
        match self.apply(interpreter, "actor")? {
            Value::String(name) => Ok(name),
            Value::Number(number) => Ok(number.to_string()),
            other => numbers::literal_of(&other).map(Into::into).ok_or_else(|| {
                ErrorKind::InvalidArguments.error("`actor` must give text or a number")
            }),
        }
    }
}
