//! `torpor.toml` as it is written, and errors that point at its lines.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::classes::ClassTable;
use super::declarations::TopicTable;
use super::endpoint::{EndpointKeys, SecretTable};
use super::evaluators::EvaluatorTable;
use super::flows::FlowTable;
use super::invalid;
use super::models::ModelTable;
use super::notifications::NotificationTable;
use super::oauth::OAuthTable;
use super::quotas::QuotaTable;
use super::registry::{McpTable, PoolTable};
use super::sources::{ScheduleTable, SubscriptionTable, WebhookTable};
use super::tools::ToolTable;
use super::triggers::TriggerTable;
use super::users::UsersTable;
use super::values::{Scalar, Vars, expand};
use super::web::WebTable;
use crate::base::limits::parse_duration;
use crate::base::text;
use crate::sandbox::egress::Allowlist;
use crate::{Error, ErrorKind, Result};

pub const FILE_NAME: &str = "torpor.toml";
const DEFAULT_COMPONENT: &str = "build/app.wasm";
const MAX_BYTES: usize = 1 << 20;
/// The span of an item that has no line in the file.
const NO_SPAN: Range<usize> = 0..0;
/// Characters that word processors put in place of plain quotes and spaces.
const LOOKALIKES: &[char] = &['“', '”', '‘', '’', '\u{a0}', '\u{200b}', '\u{feff}'];

/// A parsed manifest. Its tables have the right shape, but their values are not checked yet.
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
    pub web: Option<WebTable>,
    #[serde(default)]
    pub(super) topics: BTreeMap<String, TopicTable>,
    #[serde(default)]
    pub triggers: BTreeMap<Spanned<String>, TriggerTable>,
    #[serde(default)]
    pub streams: BTreeMap<Spanned<String>, TriggerTable>,
    #[serde(default)]
    pub(super) secrets: BTreeMap<Spanned<String>, SecretTable>,
    #[serde(default)]
    pub models: BTreeMap<Spanned<String>, ModelTable>,
    #[serde(default)]
    pub tools: BTreeMap<Spanned<String>, ToolTable>,
    #[serde(default)]
    pub(super) users: BTreeMap<Spanned<String>, UsersTable>,
    #[serde(default)]
    pub(super) quotas: BTreeMap<Spanned<String>, QuotaTable>,
    #[serde(default)]
    pub(super) pools: BTreeMap<Spanned<String>, PoolTable>,
    #[serde(default)]
    pub(super) mcp: McpTable,
    #[serde(default)]
    pub(super) flows: BTreeMap<Spanned<String>, FlowTable>,
    #[serde(default)]
    pub(super) schedules: BTreeMap<Spanned<String>, ScheduleTable>,
    #[serde(default)]
    pub(super) webhooks: BTreeMap<Spanned<String>, WebhookTable>,
    #[serde(default)]
    pub(super) subscriptions: BTreeMap<Spanned<String>, SubscriptionTable>,
    #[serde(default)]
    pub(super) evaluators: BTreeMap<Spanned<String>, EvaluatorTable>,
    #[serde(default)]
    pub(super) notifications: BTreeMap<Spanned<String>, NotificationTable>,
}

impl Manifest {
    pub fn parse(source: &str) -> Result<Self> {
        if source.len() > MAX_BYTES {
            return Err(invalid(format!(
                "{FILE_NAME} is over 1 MiB; is it the right file?"
            )));
        }
        let source = source
            .trim_start_matches('\u{feff}')
            .replace("\r\n", "\n")
            .replace('\r', "\n");
        let mut manifest: Self = toml::from_str(&source).map_err(|error| {
            let span = error.span().unwrap_or(NO_SPAN);
            match text::nul_hint(&source) {
                "" => invalid(at_line(&source, span, error.message())),
                hint => invalid(format!("{FILE_NAME} is not valid TOML{hint}")),
            }
        })?;
        manifest.source = source;
        if let Some(name) = &manifest.name {
            manifest.check_identifier(name, "the app's name")?;
        }
        Ok(manifest)
    }

    /// The path of the app's main component.
    pub fn main_component(&self) -> Spanned<String> {
        self.component
            .clone()
            .unwrap_or_else(|| implicit(DEFAULT_COMPONENT))
    }

    /// The paths of all the app's components, the main one first.
    pub fn components(&self) -> Vec<Spanned<String>> {
        let of_classes = self.actors.values().map(|table| &table.component);
        let of_triggers = self.triggers.values().map(|table| &table.component);
        let of_streams = self.streams.values().map(|table| &table.component);
        let of_web = self.web.iter().map(|table| &table.component);
        let named = of_classes
            .chain(of_triggers)
            .chain(of_streams)
            .chain(of_web);
        let mut paths = vec![self.main_component()];
        for path in named.flatten() {
            if !paths.contains(path) {
                paths.push(path.clone());
            }
        }
        paths
    }

    /// The paths of the classes' folders of migrations, each once.
    pub fn migration_folders(&self) -> BTreeSet<Spanned<String>> {
        let tables = self.actors.values();
        tables
            .filter_map(|table| table.migrations.clone())
            .collect()
    }

    /// The path of the folder of static files. It ends with a slash, as no component's path does.
    pub fn static_folder(&self) -> Option<Spanned<String>> {
        let folder = self.web.as_ref()?.static_folder.as_ref()?;
        let path = format!("{}/", folder.get_ref().trim_end_matches('/'));
        Some(Spanned::new(folder.span(), path))
    }

    /// The manifest's variables, each with the value of its last override, or else its own.
    /// Overrides of names that the manifest lacks are left out.
    pub fn vars(&self, overrides: &[&Vars]) -> Vars {
        let mut vars = Vars::new();
        for (name, own) in &self.vars {
            let overridden = overrides.iter().rev().find_map(|vars| vars.get(name));
            let value = overridden.unwrap_or(&own.get_ref().0);
            vars.insert(name.clone(), value.clone());
        }
        vars
    }

    /// The secrets that the manifest names anywhere.
    pub fn secret_names(&self) -> BTreeSet<String> {
        let declared = self.secrets.keys();
        let of_webhooks = self.webhooks.values().map(|table| &table.secret);
        let of_notifications = self.notifications.values().map(|table| &table.secret);
        let of_endpoints = self.endpoints().flat_map(|keys| keys.secrets());
        let of_users = self.users.values().flat_map(UsersTable::secret_names);
        declared
            .chain(of_webhooks)
            .chain(of_notifications)
            .chain(
                self.oauth_tables()
                    .filter_map(|table| table.secret.as_ref()),
            )
            .map(|name| name.get_ref().clone())
            .chain(of_endpoints)
            .chain(of_users.cloned())
            .collect()
    }

    pub(super) fn oauth_tables(&self) -> impl Iterator<Item = &OAuthTable> {
        self.tools.values().filter_map(|tool| tool.oauth.as_ref())
    }

    /// The endpoints of the models and the tools.
    pub(super) fn endpoints(&self) -> impl Iterator<Item = EndpointKeys<'_>> {
        let of_models = self.models.values().map(ModelTable::endpoint);
        let of_tools = self.tools.values().filter_map(ToolTable::endpoint);
        of_models.chain(of_tools)
    }

    pub(super) fn allowlist(&self, entries: &[Spanned<String>], vars: &Vars) -> Result<Allowlist> {
        let mut allowlist = Allowlist::default();
        for entry in entries {
            self.check(entry, |entry| match expand(entry, vars)? {
                // A variable that is left empty allows nothing.
                expanded if expanded.is_empty() && !entry.is_empty() => Ok(()),
                expanded => allowlist.allow(&expanded),
            })?;
        }
        Ok(allowlist)
    }

    pub(super) fn duration(&self, given: &Spanned<Scalar>) -> Result<Duration> {
        self.check(given, |Scalar(time)| parse_duration(time))
    }

    pub(super) fn duration_or(
        &self,
        given: &Option<Spanned<Scalar>>,
        default: Duration,
    ) -> Result<Duration> {
        match given {
            Some(given) => self.duration(given),
            None => Ok(default),
        }
    }

    pub(super) fn check_identifier(&self, name: &Spanned<String>, what: &str) -> Result<()> {
        self.check(name, |name| text::check_identifier(name, what))
    }

    /// Finds what `name` refers to. If `among` lacks it, the error lists the choices.
    pub(super) fn resolve<'a, T>(
        &self,
        what: &str,
        name: &Spanned<String>,
        among: &'a BTreeMap<String, T>,
    ) -> Result<&'a T> {
        among
            .get(name.get_ref())
            .ok_or_else(|| self.unknown(what, name, among.keys()))
    }

    /// The error for a name that is none of the `known` ones.
    pub(super) fn unknown(
        &self,
        what: &str,
        name: &Spanned<String>,
        known: impl IntoIterator<Item = impl std::fmt::Display>,
    ) -> Error {
        let known = text::choices(known);
        self.refuse(
            name,
            format!("there is no {what} `{name}`; the choices are {known}"),
        )
    }

    /// Runs a check of one item, and makes its error point at that item's line.
    pub fn check<T, R>(&self, item: &Spanned<T>, check: impl FnOnce(&T) -> Result<R>) -> Result<R> {
        check(item.get_ref()).map_err(|error| self.locate(item, &error))
    }

    /// An error with this message, which points at the item's line.
    pub(super) fn refuse<T>(&self, item: &Spanned<T>, message: impl Into<String>) -> Error {
        self.locate(item, &invalid(message))
    }

    /// Makes `error` point at the item's line, unless the host is at fault.
    pub fn locate<T>(&self, item: &Spanned<T>, error: &Error) -> Error {
        if error.is_host_fault() {
            return error.clone();
        }
        let kind = match error.kind() {
            ErrorKind::InvalidComponent => ErrorKind::InvalidComponent,
            _ => ErrorKind::InvalidManifest,
        };
        kind.error(at_line(&self.source, item.span(), error.message()))
    }
}

/// A name that the file does not spell out, because it is a default or a component declares it.
pub fn implicit(name: &str) -> Spanned<String> {
    Spanned::new(NO_SPAN, name.into())
}

/// Adds to `message` the number and the text of the line where `span` starts.
fn at_line(source: &str, span: Range<usize>, message: &str) -> String {
    if span == NO_SPAN {
        return format!("{FILE_NAME}: {message}");
    }
    let before = source.bytes().take(span.start);
    let index = before.filter(|byte| *byte == b'\n').count();
    let line = source.lines().nth(index).unwrap_or_default();
    let line: String = line.chars().take(200).collect();
    let hint = match line.chars().find(|c| LOOKALIKES.contains(c)) {
        Some(lookalike) => format!(
            "\n  the line has the character U+{:04X}; retype it with plain quotes and spaces",
            lookalike as u32
        ),
        None => String::new(),
    };
    let number = index + 1;
    format!("{FILE_NAME}:{number}: {message}\n  {number} | {line}{hint}")
}
