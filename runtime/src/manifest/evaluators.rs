//! Evaluators: run handlers that score other runs.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::Manifest;
use super::classes::{Classes, covers, startable_handler};
use crate::Result;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EvaluatorTable {
    start: Spanned<String>,
    of: Vec<Spanned<String>>,
}

pub struct Evaluator {
    pub class: String,
    pub handler: String,
    /// The runs that it scores, each as `CLASS` or `CLASS/HANDLER`.
    of: Vec<String>,
}

impl Evaluator {
    pub fn scores(&self, class: &str, handler: &str) -> bool {
        covers(&self.of, class, handler)
    }
}

pub fn check_all(manifest: &Manifest, classes: &Classes) -> Result<BTreeMap<String, Evaluator>> {
    let mut evaluators = BTreeMap::new();
    for (name, table) in &manifest.evaluators {
        manifest.check_identifier(name, "the evaluator's name")?;
        for path in &table.of {
            if !classes.contains_key(path.get_ref()) {
                startable_handler(manifest, path, classes)?;
            }
        }
        let (class, handler) = startable_handler(manifest, &table.start, classes)?;
        let evaluator = Evaluator {
            class: class.name.clone(),
            handler: handler.into(),
            of: table.of.iter().map(|path| path.get_ref().clone()).collect(),
        };
        evaluators.insert(name.get_ref().clone(), evaluator);
    }
    Ok(evaluators)
}
