//! `torpor.toml`: its shape, its variables, and errors that point at a line.

mod abilities;
mod calendar;
pub mod endpoint;
mod expression;
mod flows;
#[cfg(test)]
mod formats;
mod models;
pub mod oversight;
mod rules;
mod schema;
mod sources;
mod target;
mod tools;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

pub use self::abilities::{Abilities, Per, Quota, Registry};
use self::abilities::{McpTable, PoolTable, QuotaTable};
pub use self::endpoint::Endpoint;
use self::endpoint::SecretTable;
pub use self::expression::Interpreter;
use self::flows::FlowTable;
pub use self::flows::{Action, Dependency, Flow, Node};
use self::models::ModelTable;
pub use self::models::{Model, Prices};
use self::oversight::{EvaluatorTable, NotificationTable};
pub use self::oversight::{Format, Notification, covers};
use self::rules::RuleTable;
pub use self::rules::{Verdict, evaluate_rules};
pub use self::schema::Schema;
pub use self::sources::{
    Missed, Overlap, Schedule, Scheme, Source, SourceInfo, SourceKind, Webhook,
};
use self::sources::{ScheduleTable, SubscriptionTable, WebhookTable};
use self::tools::ToolTable;
pub use self::tools::{Tool, ToolInfo, ToolKind};
use crate::base::limits::parse_duration;
use crate::base::text;
use crate::sandbox::egress::Allowlist;
use crate::{Error, ErrorKind, Result};

pub const FILE_NAME: &str = "torpor.toml";
const DEFAULT_COMPONENT: &str = "build/app.wasm";
const MAX_BYTES: usize = 1 << 20;

pub type Vars = BTreeMap<String, String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Manifest {
    #[serde(skip)]
    source: String,
    pub name: Option<Spanned<String>>,
    component: Option<Spanned<String>>,
    #[serde(default)]
    pub removed_classes: Vec<Spanned<String>>,
    #[serde(default)]
    vars: BTreeMap<String, Spanned<Scalar>>,
    #[serde(default)]
    pub actors: BTreeMap<Spanned<String>, ClassTable>,
    #[serde(default)]
    pub topics: BTreeMap<String, TopicTable>,
    #[serde(default)]
    pub triggers: BTreeMap<Spanned<String>, TriggerTable>,
    #[serde(default)]
    pub streams: BTreeMap<Spanned<String>, TriggerTable>,
    #[serde(default)]
    pub secrets: BTreeMap<Spanned<String>, SecretTable>,
    #[serde(default)]
    pub models: BTreeMap<Spanned<String>, ModelTable>,
    #[serde(default)]
    pub tools: BTreeMap<Spanned<String>, ToolTable>,
    #[serde(default)]
    pub quotas: BTreeMap<Spanned<String>, QuotaTable>,
    #[serde(default)]
    pub pools: BTreeMap<Spanned<String>, PoolTable>,
    #[serde(default)]
    pub mcp: McpTable,
    #[serde(default)]
    pub flows: BTreeMap<Spanned<String>, FlowTable>,
    #[serde(default)]
    pub schedules: BTreeMap<Spanned<String>, ScheduleTable>,
    #[serde(default)]
    pub webhooks: BTreeMap<Spanned<String>, WebhookTable>,
    #[serde(default)]
    pub subscriptions: BTreeMap<Spanned<String>, SubscriptionTable>,
    #[serde(default)]
    pub evaluators: BTreeMap<Spanned<String>, EvaluatorTable>,
    #[serde(default)]
    pub notifications: BTreeMap<Spanned<String>, NotificationTable>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TriggerTable {
    component: Option<Spanned<String>>,
    pub native: bool,
    secrets: Vec<Spanned<String>>,
    egress: Vec<Spanned<String>>,
    functions: Vec<Spanned<String>>,
    pub limits: BTreeMap<String, Spanned<Scalar>>,
    retry: RetryTable,
}

impl TriggerTable {
    /// What it has in common with a class's.
    pub fn grants(&self) -> ClassTable {
        let Self {
            component,
            egress,
            functions,
            limits,
            retry,
            secrets,
            ..
        } = self.clone();
        ClassTable {
            component,
            egress,
            functions,
            limits,
            retry,
            secrets,
            ..ClassTable::default()
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TopicTable {
    pub push_up_to: Spanned<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClassTable {
    pub component: Option<Spanned<String>>,
    pub egress: Vec<Spanned<String>>,
    pub functions: Vec<Spanned<String>>,
    pub limits: BTreeMap<String, Spanned<Scalar>>,
    pub retry: RetryTable,
    pub run_retry: RetryTable,
    pub secrets: Vec<Spanned<String>>,
    pub models: Vec<Spanned<String>>,
    pub tools: Vec<Spanned<String>>,
    pub quotas: Vec<Spanned<String>>,
    pub rules: Vec<RuleTable>,
    pub require_approval: Vec<Spanned<String>>,
    pub renamed_from: Vec<Spanned<String>>,
    pub same_meaning: BTreeMap<Spanned<String>, String>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetryTable {
    pub attempts: Option<std::num::NonZeroU32>,
    pub delay: Option<Spanned<Scalar>>,
    pub max_delay: Option<Spanned<Scalar>>,
}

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

impl Manifest {
    pub fn parse(source: &str) -> Result<Self> {
        if source.len() > MAX_BYTES {
            return Err(ErrorKind::InvalidManifest
                .error(format!("{FILE_NAME} is over 1 MiB; is it the right file?")));
        }
        let source = source
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        let manifest = match toml::from_str(&source) {
            Ok(manifest) => Self { source, ..manifest },
            Err(error) => {
                return Err(located(
                    &source,
                    error.span().unwrap_or(0..0),
                    ErrorKind::InvalidManifest,
                    error.message(),
                ));
            }
        };
        if let Some(name) = &manifest.name {
            manifest.within(name, |name| text::check_identifier(name, "the app's name"))?;
        }
        Ok(manifest)
    }

    /// The app's main component, with its place in the manifest if it is written there.
    pub fn main_component(&self) -> Spanned<String> {
        self.component
            .clone()
            .unwrap_or_else(|| Spanned::new(0..0, DEFAULT_COMPONENT.into()))
    }

    /// Every component that the app has, the main one first.
    pub fn components(&self) -> Vec<Spanned<String>> {
        let mut paths = vec![self.main_component()];
        let others = self
            .triggers
            .values()
            .chain(self.streams.values())
            .map(|table| &table.component);
        for path in self
            .actors
            .values()
            .map(|class| &class.component)
            .chain(others)
            .flatten()
        {
            if !paths.contains(path) {
                paths.push(path.clone());
            }
        }
        paths
    }

    /// The manifest's variables, each replaced by its last override. Other overrides are left out.
    pub fn vars(&self, overrides: &[&Vars]) -> Vars {
        let value = |name: &String| overrides.iter().rev().find_map(|vars| vars.get(name));
        self.vars
            .iter()
            .map(|(name, own)| {
                (
                    name.clone(),
                    value(name).unwrap_or(&own.get_ref().0).clone(),
                )
            })
            .collect()
    }

    /// The secrets that it names anywhere.
    pub fn secret_names(&self) -> BTreeSet<String> {
        let models = self.models.values().map(|model| model.endpoint());
        let endpoints = models.chain(self.tools.values().filter_map(|tool| tool.endpoint()));
        let mut names: BTreeSet<String> =
            endpoints.flat_map(|endpoint| endpoint.secrets()).collect();
        names.extend(self.secrets.keys().map(|name| name.get_ref().clone()));
        names.extend(
            self.webhooks
                .values()
                .map(|table| table.secret.get_ref().clone()),
        );
        names.extend(
            self.notifications
                .values()
                .map(|table| table.secret.get_ref().clone()),
        );
        names
    }

    pub fn allowlist(&self, entries: &[Spanned<String>], vars: &Vars) -> Result<Allowlist> {
        let mut allowlist = Allowlist::default();
        for entry in entries {
            self.within(entry, |entry| match expand(entry, vars)? {
                // A variable that is left empty allows nothing.
                expanded if expanded.is_empty() && !entry.is_empty() => Ok(()),
                expanded => allowlist.allow(&expanded),
            })?;
        }
        Ok(allowlist)
    }

    pub fn duration(&self, given: &Option<Spanned<Scalar>>, default: Duration) -> Result<Duration> {
        given.as_ref().map_or(Ok(default), |time| {
            self.within(time, |Scalar(time)| parse_duration(time))
        })
    }

    /// Runs a check of one item, and makes its error point at that item's line.
    pub fn within<T, R>(
        &self,
        item: &Spanned<T>,
        check: impl FnOnce(&T) -> Result<R>,
    ) -> Result<R> {
        check(item.get_ref()).map_err(|error| self.locate(item, &error))
    }

    pub fn locate<T>(&self, item: &Spanned<T>, error: &Error) -> Error {
        let kind = match error.kind() {
            _ if error.is_host_fault() => return error.clone(),
            ErrorKind::InvalidComponent => ErrorKind::InvalidComponent,
            _ => ErrorKind::InvalidManifest,
        };
        located(&self.source, item.span(), kind, error.message())
    }
}

fn located(source: &str, span: Range<usize>, kind: ErrorKind, message: impl Display) -> Error {
    if span == (0..0) {
        return kind.error(format!("{FILE_NAME}: {message}"));
    }
    let number = source
        .as_bytes()
        .iter()
        .take(span.start)
        .filter(|byte| **byte == b'\n')
        .count()
        + 1;
    let line: String = source
        .lines()
        .nth(number - 1)
        .unwrap_or_default()
        .chars()
        .take(200)
        .collect();
    let unusual = line.chars().find(|c| {
        matches!(
            c,
            '“' | '”' | '‘' | '’' | '\u{a0}' | '\u{200b}' | '\u{feff}'
        )
    });
    let hint = unusual.map(|c| {
        format!(
            "\n  the line has the character U+{:04X}; retype it with plain quotes and spaces",
            c as u32
        )
    });
    kind.error(format!(
        "{FILE_NAME}:{number}: {message}\n  {number} | {line}{}",
        hint.unwrap_or_default()
    ))
}

/// Replaces each `{vars.NAME}` in `template`. A value is never searched for further names.
pub fn expand(template: &str, vars: &Vars) -> Result<String> {
    let mut parts = template.split("{vars.");
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let unclosed =
            || ErrorKind::InvalidManifest.error("`{vars.` is never closed; write `{vars.NAME}`");
        let (name, rest) = part.split_once('}').ok_or_else(unclosed)?;
        let value = vars.get(name).ok_or_else(|| {
            let known = text::choices(vars.keys());
            ErrorKind::InvalidManifest.error(format!(
                "there is no variable `{name}`; add it under [vars], which has {known}"
            ))
        })?;
        expanded.extend([value, rest]);
    }
    Ok(expanded)
}
