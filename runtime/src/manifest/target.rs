//! What a source or a flow's node hands its work to, and how the input is made.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;
use toml::Spanned;

use super::Manifest;
use super::expression::{Expression, Interpreter, Variable};
use crate::base::numbers;
use crate::{ErrorKind, Result};

/// One expression, or one for each member of an object.
#[derive(Clone, Deserialize)]
#[serde(untagged, expecting = "an expression in CEL, or a table of them")]
pub enum MappingTable {
    Whole(String),
    Members(BTreeMap<String, String>),
}

/// Makes one JSON value from variables.
pub struct Mapping(Vec<(Option<String>, Expression)>);

impl Mapping {
    pub fn new(
        manifest: &Manifest,
        table: &Spanned<MappingTable>,
        variables: &[Variable],
    ) -> Result<Self> {
        let parts: Vec<_> = match table.get_ref() {
            MappingTable::Whole(source) => vec![(None, source)],
            MappingTable::Members(members) => members
                .iter()
                .map(|(name, source)| (Some(name.clone()), source))
                .collect(),
        };
        let compile = |(name, source): (Option<String>, &String)| {
            let refused = |fault| {
                ErrorKind::InvalidManifest
                    .error(format!("the expression {source:.80?} is refused: {fault}"))
            };
            Expression::new(source, variables)
                .map(|expression| (name, expression))
                .map_err(refused)
        };
        manifest.within(table, |_| {
            parts
                .into_iter()
                .map(compile)
                .collect::<Result<_>>()
                .map(Self)
        })
    }

    pub fn optional(
        manifest: &Manifest,
        table: &Option<Spanned<MappingTable>>,
        variables: &[Variable],
    ) -> Result<Option<Self>> {
        table
            .as_ref()
            .map(|table| Self::new(manifest, table, variables))
            .transpose()
    }

    /// The members of `variable` that it reads.
    pub fn reads(&self, variable: &str) -> impl Iterator<Item = &String> {
        let all = self.0.iter().flat_map(|(_, expression)| &expression.reads);
        all.filter(move |(name, _)| name == variable)
            .map(|(_, member)| member)
    }

    /// `key` is where the manifest has it, for the error.
    pub fn apply(&self, interpreter: &Interpreter, key: &str) -> Result<Value> {
        let mut members = serde_json::Map::new();
        for (name, expression) in &self.0 {
            let value = interpreter.value(expression).map_err(|fault| {
                let member = name
                    .as_ref()
                    .map(|name| format!(".{name}"))
                    .unwrap_or_default();
                ErrorKind::InvalidArguments
                    .error(format!("`{key}{member}` could not be evaluated: {fault}"))
            })?;
            let Some(name) = name else { return Ok(value) };
            members.insert(name.clone(), value);
        }
        Ok(members.into())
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
