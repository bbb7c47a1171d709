//! Values that several tables have: scalars, retry policies, and templates with variables.

use std::collections::BTreeMap;
use std::num::NonZeroU32;

use serde::Deserialize;
use toml::Spanned;

use super::{Manifest, invalid};
use crate::Result;
use crate::base::retry::Retry;
use crate::base::text;

/// The values of a manifest's `[vars]`, by name.
pub type Vars = BTreeMap<String, String>;

/// Text, or a number or boolean taken as its text.
#[derive(Clone, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Scalar(pub String);

impl TryFrom<toml::Value> for Scalar {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        match value {
            toml::Value::String(text) => Ok(Self(text)),
            toml::Value::Float(number) => Ok(Self(number.to_string())),
            toml::Value::Array(_) | toml::Value::Table(_) => {
                Err("expected text, a number or a boolean")
            }
            other => Ok(Self(other.to_string())),
        }
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetryTable {
    attempts: Option<NonZeroU32>,
    delay: Option<Spanned<Scalar>>,
    max_delay: Option<Spanned<Scalar>>,
}

impl RetryTable {
    pub(super) fn check(&self, manifest: &Manifest, default_attempts: u32) -> Result<Retry> {
        let default = Retry::default();
        let delay = manifest.duration_or(&self.delay, default.delay)?;
        Ok(Retry {
            attempts: self.attempts.map_or(default_attempts, u32::from),
            delay,
            max_delay: manifest.duration_or(&self.max_delay, default.max_delay.max(delay))?,
        })
    }
}

/// Replaces each `{vars.NAME}` in `template`. A value is never searched for further names.
pub fn expand(template: &str, vars: &Vars) -> Result<String> {
    let mut parts = template.split("{vars.");
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let Some((name, rest)) = part.split_once('}') else {
            return Err(invalid("`{vars.` is never closed; write `{vars.NAME}`"));
        };
        let Some(value) = vars.get(name) else {
            let known = text::choices(vars.keys());
            return Err(invalid(format!(
                "there is no variable `{name}`; add it under [vars], which has {known}"
            )));
        };
        expanded.push_str(value);
        expanded.push_str(rest);
    }
    Ok(expanded)
}
