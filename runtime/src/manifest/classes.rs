//! Classes of actors: their grants, and the paths `CLASS/MEMBER` by which other tables name them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Deserialize;
use toml::Spanned;

use super::rules::RuleTable;
use super::values::{RetryTable, Scalar};
use super::{AgentGrants, ClassInfo, Context, HostFunction, Manifest, Schema, invalid};
use crate::base::limits::parse_duration;
use crate::base::retry::Retry;
use crate::base::text;
use crate::sandbox::Grants;
use crate::sandbox::egress::{Allowlist, Secrets};
use crate::{ErrorKind, Limits, Result};

const DEFAULT_RUN_ATTEMPTS: u32 = 4;
pub const DEFAULT_HISTORY: Duration = Duration::from_secs(7 * 86_400);
const MIN_HISTORY: Duration = Duration::from_secs(60);
const MAX_HISTORY: Duration = Duration::from_secs(365 * 86_400);

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClassTable {
    pub component: Option<Spanned<String>>,
    pub egress: Vec<Spanned<String>>,
    pub functions: Vec<Spanned<String>>,
    pub limits: BTreeMap<String, Spanned<Scalar>>,
    pub migrations: Option<Spanned<String>>,
    pub history: Option<Spanned<Scalar>>,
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

/// A class, as its table and its component declare it. The code of a trigger or a stream has the
/// same form, with an empty `info`.
pub struct ClassSpec {
    pub name: String,
    /// The path of its component.
    pub component: String,
    /// The path of its folder of migrations.
    pub migrations: Option<String>,
    pub info: ClassInfo,
    /// These have no folder, which only the operator can grant.
    pub grants: Grants,
    pub functions: BTreeMap<String, HostFunction>,
    /// How far back its actors can be restored. Zero if history is off.
    pub history: Duration,
    pub retry: Retry,
    pub run_retry: Retry,
    /// By projection, the earlier component whose rows the manifest declares to be still right.
    pub same_meaning: BTreeMap<String, String>,
    pub fact_schemas: BTreeMap<String, Schema>,
    /// Set by [`ClassSpec::check_run_handlers`], as is `require_approval`.
    pub run_schemas: BTreeMap<String, Schema>,
    pub require_approval: Vec<String>,
    /// Set once the app's registry is made, which needs all the classes.
    pub agent: AgentGrants,
}

/// An app's classes by name.
pub type Classes = BTreeMap<String, ClassSpec>;

/// Checks the classes that have a table, and adds the main component's others.
pub fn check_all(context: &Context) -> Result<Classes> {
    let manifest = context.manifest;
    let mut classes = Classes::new();
    for (name, table) in &manifest.actors {
        let description = context.description(&table.component_path(manifest));
        let info = manifest.resolve("class", name, &description.classes)?;
        let class = ClassSpec::check(context, "actors", name.get_ref(), table, info.clone())?;
        classes.insert(class.name.clone(), class);
    }
    for (name, info) in &context.main_description().classes {
        if !classes.contains_key(name) {
            let table = ClassTable::default();
            let class = ClassSpec::check(context, "actors", name, &table, info.clone())?;
            classes.insert(name.clone(), class);
        }
    }
    Ok(classes)
}

/// Checks that no name in `renamed_from` or `removed_classes` is still a class's.
pub fn check_former_names(manifest: &Manifest, classes: &Classes) -> Result<()> {
    let renamed = manifest
        .actors
        .values()
        .flat_map(|table| &table.renamed_from);
    for name in renamed.chain(&manifest.removed_classes) {
        manifest.check_identifier(name, "the class")?;
        if classes.contains_key(name.get_ref()) {
            let message = format!(
                "this version still has the class `{name}`; remove the class, or this line"
            );
            return Err(manifest.refuse(name, message));
        }
    }
    Ok(())
}

impl ClassSpec {
    /// Checks the table `[section.name]`.
    pub(super) fn check(
        context: &Context,
        section: &str,
        name: &str,
        table: &ClassTable,
        info: ClassInfo,
    ) -> Result<Self> {
        let manifest = context.manifest;
        let grants = Grants {
            table: format!("{section}.{name}"),
            limits: table.check_limits(context)?,
            egress: table.check_egress(context)?,
            secrets: table.check_secrets(context)?,
            model_urls: Vec::new(),
            folder: None,
            logs: context.logs.clone(),
        };
        let mut same_meaning = BTreeMap::new();
        for (projection, digest) in &table.same_meaning {
            manifest.resolve("projection", projection, &info.projections)?;
            same_meaning.insert(projection.get_ref().clone(), digest.clone());
        }
        Ok(Self {
            name: name.into(),
            component: table.component_path(manifest),
            migrations: table.migrations.clone().map(Spanned::into_inner),
            grants,
            history: table.check_history(manifest)?,
            retry: table.retry.check(manifest, Retry::default().attempts)?,
            run_retry: table.run_retry.check(manifest, DEFAULT_RUN_ATTEMPTS)?,
            functions: table.check_functions(context)?,
            same_meaning,
            fact_schemas: fact_schemas(&info)?,
            run_schemas: BTreeMap::new(),
            require_approval: Vec::new(),
            agent: AgentGrants::default(),
            info,
        })
    }

    /// Compiles the input schema of each run handler, and notes which handlers need approval.
    /// The class's flows must have been added to its run handlers.
    pub(super) fn check_run_handlers(&mut self, manifest: &Manifest) -> Result<()> {
        let name = &self.name;
        for (handler, signature) in &self.info.runs {
            let schema = Schema::new(&signature.input).map_err(|error| {
                invalid(format!(
                    "the input of `{name}/{handler}`: {}",
                    error.message()
                ))
            })?;
            self.run_schemas.insert(handler.clone(), schema);
        }
        if let Some(table) = manifest.actors.get(name.as_str()) {
            for handler in &table.require_approval {
                manifest.resolve("run handler", handler, &self.info.runs)?;
                self.require_approval.push(handler.get_ref().clone());
            }
        }
        Ok(())
    }
}

fn fact_schemas(info: &ClassInfo) -> Result<BTreeMap<String, Schema>> {
    let mut schemas = BTreeMap::new();
    for (kind, schema) in &info.facts {
        let schema = Schema::new(schema).map_err(|error| {
            ErrorKind::InvalidComponent.error(format!("the fact `{kind}`: {}", error.message()))
        })?;
        schemas.insert(kind.clone(), schema);
    }
    Ok(schemas)
}

impl ClassTable {
    fn component_path(&self, manifest: &Manifest) -> String {
        match &self.component {
            Some(path) => path.get_ref().clone(),
            None => manifest.main_component().into_inner(),
        }
    }

    fn check_limits(&self, context: &Context) -> Result<Limits> {
        let ceilings = context.host.limits;
        let mut limits = ceilings.clone();
        for (name, value) in &self.limits {
            context.manifest.check(value, |Scalar(value)| {
                let limit = limits.set(name, value)?;
                let was_over = limits.clamp(limit, ceilings);
                if was_over && context.strict {
                    let ceiling = ceilings.describe(limit);
                    let value = value.replace(' ', "");
                    return Err(invalid(format!(
                        "this is over {ceiling} that the server allows; \
                         lower it, or start the server with `--limit {name}={value}`"
                    )));
                }
                Ok(())
            })?;
        }
        Ok(limits)
    }

    fn check_history(&self, manifest: &Manifest) -> Result<Duration> {
        let Some(given) = &self.history else {
            return Ok(DEFAULT_HISTORY);
        };
        manifest.check(given, |Scalar(text)| match parse_duration(text) {
            _ if text == "off" => Ok(Duration::ZERO),
            Ok(span) if (MIN_HISTORY..=MAX_HISTORY).contains(&span) => Ok(span),
            _ => Err(invalid(
                "`history` must be a time from \"1m\" to \"365d\", or \"off\"",
            )),
        })
    }

    fn check_egress(&self, context: &Context) -> Result<Allowlist> {
        let manifest = context.manifest;
        // Each entry is checked alone first, so that a refusal points at its line.
        for entry in &self.egress {
            let alone = manifest.allowlist(std::slice::from_ref(entry), context.vars)?;
            context.under_ceiling(alone, entry)?;
        }
        let egress = manifest.allowlist(&self.egress, context.vars)?;
        Ok(egress.under(context.host.egress_ceiling.clone()))
    }

    fn check_secrets(&self, context: &Context) -> Result<Secrets> {
        let mut granted = BTreeSet::new();
        for name in &self.secrets {
            context
                .manifest
                .resolve("secret", name, &context.secrets.bound_to)?;
            granted.insert(name.get_ref().clone());
        }
        Ok(Secrets {
            granted,
            ..context.secrets.clone()
        })
    }

    fn check_functions(&self, context: &Context) -> Result<BTreeMap<String, HostFunction>> {
        let offered = context.host.functions;
        let mut granted = BTreeMap::new();
        for name in &self.functions {
            if let Some(function) = offered.get(name.get_ref()) {
                granted.insert(name.get_ref().clone(), function.clone());
            } else if context.strict {
                let known = text::choices(offered.keys());
                let message = format!("the host has no function `{name}`; it offers {known}");
                return Err(context.manifest.refuse(name, message));
            }
        }
        Ok(granted)
    }
}

/// Reads `CLASS/MEMBER`. The class must exist, and the member is not checked.
pub fn class_and_member<'a>(
    manifest: &Manifest,
    path: &'a Spanned<String>,
    classes: &'a Classes,
) -> Result<(&'a ClassSpec, &'a str)> {
    if let Some((class, member)) = path.get_ref().split_once('/')
        && let Some(class) = classes.get(class)
    {
        return Ok((class, member));
    }
    let known = text::choices(classes.keys());
    let message = format!("write this as \"CLASS/NAME\", where the classes are {known}");
    Err(manifest.refuse(path, message))
}

/// Reads `CLASS/HANDLER`, which must name a run handler that a caller can start.
pub fn startable_handler<'a>(
    manifest: &Manifest,
    path: &'a Spanned<String>,
    classes: &'a Classes,
) -> Result<(&'a ClassSpec, &'a str)> {
    let (class, handler) = class_and_member(manifest, path, classes)?;
    manifest.check(path, |_| class.info.check_startable(&class.name, handler))?;
    Ok((class, handler))
}

/// Whether one of `paths`, each `CLASS` or `CLASS/MEMBER`, includes that member of that class.
pub fn covers<'a>(paths: impl IntoIterator<Item = &'a String>, class: &str, member: &str) -> bool {
    paths.into_iter().any(|path| match path.split_once('/') {
        Some(parts) => parts == (class, member),
        None => path == class,
    })
}
