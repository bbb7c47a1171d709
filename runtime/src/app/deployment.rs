//! One version of an app, checked and ready to run.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use toml::Spanned;

use super::class_names::ClassNames;
use super::description::{ClassInfo, Description};
use super::overrides::Overridable;
use super::triggers::{Cancellation, StreamCode, TriggerCode};
use crate::base::error::contain_panic;
use crate::base::retry::Retry;
use crate::base::text;
use crate::cell::{CellId, Kind};
use crate::manifest::oversight::Evaluator;
use crate::manifest::{
    Abilities, ClassTable, Flow, Manifest, Notification, Registry, RetryTable, Scalar, Schema,
    Source, ToolInfo, Vars,
};
use crate::sandbox::egress::{Allowlist, Secrets};
use crate::sandbox::{Code, Grants, Logs};
use crate::telemetry::{Metrics, Tracer, TurnMeters};
use crate::{ErrorKind, Limits, Result};

const RUN_ATTEMPTS: u32 = 4;
const PUSH_UP_TO: u64 = 32;
const MAX_PUSH_UP_TO: u64 = 1000;

/// A function of the embedding program: it takes the calling actor and JSON, and returns JSON.
pub type HostFunction =
    Arc<dyn Fn(CellId, String) -> BoxFuture<'static, Result<String>> + Send + Sync>;

/// What the operator decides, whatever a manifest says.
#[derive(Clone, Default)]
pub struct HostConfig {
    pub limits: Limits,
    pub egress_ceiling: Option<Arc<Allowlist>>,
    pub vars: Vars,
    /// By app and class.
    pub folders: HashMap<(String, String), PathBuf>,
    /// The apps that a server deploys as it starts. `None` in an embedding program, which can deploy any at any time.
    pub upcoming_apps: Option<Vec<Overridable>>,
    pub functions: BTreeMap<String, HostFunction>,
    /// The values that a model's `provider` can have.
    pub providers: Vec<&'static str>,
    /// The native triggers.
    pub triggers: BTreeMap<String, Cancellation>,
    /// The native tools.
    pub tools: BTreeMap<String, (ToolInfo, HostFunction)>,
    /// Whether a run gives up its instance whenever it waits.
    pub replay_at_every_wait: bool,
    pub tracer: Tracer,
    pub metrics: Arc<Metrics>,
}

/// A compiled component and its description.
pub struct Loaded {
    pub code: Code,
    /// The component's SHA-256, in hex.
    pub digest: String,
    pub description: Description,
}

pub struct Deployment {
    pub app: String,
    pub version: u64,
    pub classes: BTreeMap<String, Arc<Class>>,
    pub triggers: BTreeMap<String, Arc<TriggerCode>>,
    pub streams: BTreeMap<String, Arc<StreamCode>>,
    pub registry: Registry,
    pub flows: BTreeMap<String, Arc<Flow>>,
    pub sources: BTreeMap<String, Arc<Source>>,
    pub evaluators: BTreeMap<String, Evaluator>,
    pub notifications: BTreeMap<String, Arc<Notification>>,
    pub secrets: Secrets,
    pub overridable: Overridable,
    pub class_names: Arc<ClassNames>,
    /// The same classes as `classes`, by their stored names.
    stored_classes: BTreeMap<String, Arc<Class>>,
    /// By topic.
    push_up_to: BTreeMap<String, u64>,
}

/// A class in one version of its app.
pub struct Class {
    /// What this version calls it.
    pub name: String,
    /// What its actors' ids and all records call it: [its first name](super::class_names).
    pub stored_name: String,
    /// What this version calls each of the app's classes that is stored under another name, by that name.
    renamed: Arc<BTreeMap<String, String>>,
    /// By projection, the earlier component whose rows the manifest declares to be still right.
    pub same_meaning: BTreeMap<String, String>,
    pub version: u64,
    pub info: ClassInfo,
    pub component: Arc<Loaded>,
    pub grants: Arc<Grants>,
    pub vars: Arc<Vars>,
    pub retry: Retry,
    pub run_retry: Retry,
    pub fact_schemas: BTreeMap<String, Schema>,
    pub run_schemas: BTreeMap<String, Schema>,
    /// The run handlers whose starts someone must approve.
    pub require_approval: Vec<String>,
    pub meters: TurnMeters,
    pub agent: Abilities,
    functions: BTreeMap<String, HostFunction>,
}

/// Puts a manifest and its components together.
pub struct Assembly<'a> {
    pub app: &'a str,
    pub version: u64,
    pub manifest: &'a Manifest,
    pub vars: Arc<Vars>,
    pub components: BTreeMap<String, Arc<Loaded>>,
    pub class_names: ClassNames,
    pub host_config: &'a HostConfig,
    pub logs: Arc<Logs>,
    /// With none granted.
    pub secrets: Secrets,
    /// Whether to refuse a manifest that asks for more than the operator gives. A version that is
    /// stored already gets what there is, since the operator may have changed that since.
    pub strict: bool,
}

impl Assembly<'_> {
    pub fn finish(self) -> Result<Deployment> {
        let main = &self.components[self.manifest.main_component().get_ref()];
        let mut classes = BTreeMap::new();
        for (name, table) in &self.manifest.actors {
            let info = self.declared("class", name, &self.component(table).description.classes)?;
            classes.insert(
                name.get_ref().clone(),
                self.code("actors", name.get_ref(), table, info)?,
            );
        }
        for (name, info) in &main.description.classes {
            if !classes.contains_key(name) {
                classes.insert(
                    name.clone(),
                    self.code("actors", name, &ClassTable::default(), info.clone())?,
                );
            }
        }
        let mut push_up_to = BTreeMap::new();
        for (topic, table) in &self.manifest.topics {
            let too_many = || {
                ErrorKind::InvalidManifest.error(format!(
                    "a push can reach {MAX_PUSH_UP_TO} followers; lower this"
                ))
            };
            let followers = self.manifest.within(&table.push_up_to, |n| {
                Some(*n)
                    .filter(|n| *n <= MAX_PUSH_UP_TO)
                    .ok_or_else(too_many)
            })?;
            push_up_to.insert(topic.clone(), followers);
        }
        self.declare_flows(&mut classes)?;
        classes
            .values_mut()
            .try_for_each(|class| self.guard_runs(class))?;
        let registry = self.equip(&mut classes)?;
        let flows = self.flows(&classes, &registry)?;
        let sources = self.sources(&classes)?;
        let evaluators = self.evaluators(&classes)?;
        let notifications = self.notifications()?;
        let classes = classes
            .into_iter()
            .map(|(name, class)| (name, Arc::new(class)))
            .collect();
        let stored_classes = self.by_stored_name(&classes)?;
        let triggers = self.triggers()?;
        let streams = self.streams()?;
        Ok(Deployment {
            app: self.app.into(),
            version: self.version,
            classes,
            triggers,
            streams,
            registry,
            push_up_to,
            flows,
            sources,
            evaluators,
            notifications,
            overridable: Overridable::new(self.app, self.manifest),
            class_names: Arc::new(self.class_names),
            stored_classes,
            secrets: self.secrets,
        })
    }

    fn guard_runs(&self, class: &mut Class) -> Result<()> {
        for (handler, signature) in &class.info.runs {
            let schema = Schema::new(&signature.input).map_err(|error| {
                ErrorKind::InvalidManifest.error(format!(
                    "the input of `{}/{handler}`: {}",
                    class.name,
                    error.message()
                ))
            })?;
            class.run_schemas.insert(handler.clone(), schema);
        }
        for handler in self
            .manifest
            .actors
            .get(class.name.as_str())
            .iter()
            .flat_map(|table| &table.require_approval)
        {
            self.declared("run handler", handler, &class.info.runs)?;
            class.require_approval.push(handler.get_ref().clone());
        }
        Ok(())
    }

    fn component(&self, table: &ClassTable) -> &Arc<Loaded> {
        &self.components[table
            .component
            .clone()
            .unwrap_or_else(|| self.manifest.main_component())
            .get_ref()]
    }

    /// What a component or the host declares under a name that the manifest has.
    pub fn declared<T: Clone>(
        &self,
        what: &str,
        name: &Spanned<String>,
        among: &BTreeMap<String, T>,
    ) -> Result<T> {
        self.manifest.within(name, |name| {
            let missing = || {
                format!(
                    "there is no {what} `{name}`; the choices are {}",
                    text::choices(among.keys())
                )
            };
            among
                .get(name)
                .cloned()
                .ok_or_else(|| ErrorKind::InvalidManifest.error(missing()))
        })
    }

    /// Guest code with the grants of the table `[section.name]`.
    pub(super) fn code(
        &self,
        section: &str,
        name: &str,
        table: &ClassTable,
        info: ClassInfo,
    ) -> Result<Class> {
        let granted = |name: &Spanned<String>| {
            self.declared("secret", name, &self.secrets.bound_to)
                .map(|_| name.get_ref().clone())
        };
        let grants = Grants {
            table: format!("{section}.{name}"),
            limits: self.limits(&table.limits)?,
            egress: self.egress(&table.egress)?,
            secrets: Secrets {
                granted: table.secrets.iter().map(granted).collect::<Result<_>>()?,
                ..self.secrets.clone()
            },
            folder: self.folder(name).filter(|_| section == "actors"),
            logs: self.logs.clone(),
        };
        let schema = |(kind, schema): (&String, _)| match Schema::new(schema) {
            Ok(schema) => Ok((kind.clone(), schema)),
            Err(error) => Err(ErrorKind::InvalidComponent
                .error(format!("the fact `{kind}`: {}", error.message()))),
        };
        let mut same_meaning = BTreeMap::new();
        for (projection, digest) in &table.same_meaning {
            self.declared("projection", projection, &info.projections)?;
            same_meaning.insert(projection.get_ref().clone(), digest.clone());
        }
        Ok(Class {
            name: name.into(),
            stored_name: self.class_names.stored(name).into(),
            renamed: Arc::new(self.renamed_classes()),
            same_meaning,
            version: self.version,
            component: self.component(table).clone(),
            grants: Arc::new(grants),
            vars: self.vars.clone(),
            retry: self.retry(&table.retry, Retry::default())?,
            run_retry: self.retry(
                &table.run_retry,
                Retry {
                    attempts: RUN_ATTEMPTS,
                    ..Retry::default()
                },
            )?,
            functions: self.functions(&table.functions)?,
            agent: Abilities::default(),
            run_schemas: BTreeMap::new(),
            require_approval: Vec::new(),
            meters: self.host_config.metrics.turn_meters(self.app, name),
            fact_schemas: info.facts.iter().map(schema).collect::<Result<_>>()?,
            info,
        })
    }

    fn egress(&self, entries: &[Spanned<String>]) -> Result<Allowlist> {
        // One by one first, so that a refusal points at its line.
        for entry in entries {
            self.under_ceiling(
                self.manifest
                    .allowlist(std::slice::from_ref(entry), &self.vars)?,
                entry,
            )?;
        }
        Ok(self
            .manifest
            .allowlist(entries, &self.vars)?
            .under(self.host_config.egress_ceiling.clone()))
    }

    /// Holds the egress that `source` asks for to the operator's ceiling.
    pub fn under_ceiling(&self, egress: Allowlist, source: &Spanned<String>) -> Result<Allowlist> {
        let egress = egress.under(self.host_config.egress_ceiling.clone());
        if self.strict {
            self.manifest.within(source, |_| egress.check_ceiling())?;
        }
        Ok(egress)
    }

    fn limits(&self, table: &BTreeMap<String, Spanned<Scalar>>) -> Result<Limits> {
        let mut limits = self.host_config.limits.clone();
        let ceilings = &self.host_config.limits;
        for (name, value) in table {
            self.manifest.within(value, |Scalar(value)| {
                let limit = limits.set(name, value)?;
                if limits.clamp(limit, ceilings) && self.strict {
                    let ceiling = ceilings.describe(limit);
                    let remedy = format!(
                        "lower it, or start the server with `--limit {name}={}`",
                        value.replace(' ', "")
                    );
                    return Err(ErrorKind::InvalidManifest.error(format!(
                        "this is over {ceiling} that the server allows; {remedy}"
                    )));
                }
                Ok(())
            })?;
        }
        Ok(limits)
    }

    pub fn retry(&self, table: &RetryTable, default: Retry) -> Result<Retry> {
        let delay = self.manifest.duration(&table.delay, default.delay)?;
        let max_delay = self
            .manifest
            .duration(&table.max_delay, default.max_delay.max(delay))?;
        Ok(Retry {
            attempts: table.attempts.map_or(default.attempts, u32::from),
            delay,
            max_delay,
        })
    }

    fn functions(&self, names: &[Spanned<String>]) -> Result<BTreeMap<String, HostFunction>> {
        let offered = &self.host_config.functions;
        if let Some(name) = names
            .iter()
            .find(|name| self.strict && !offered.contains_key(name.get_ref()))
        {
            let message = format!(
                "the host has no function `{name}`; it offers {}",
                text::choices(offered.keys())
            );
            return Err(self
                .manifest
                .locate(name, &ErrorKind::InvalidManifest.error(message)));
        }
        let granted = names
            .iter()
            .filter_map(|name| offered.get_key_value(name.get_ref()));
        Ok(granted
            .map(|(name, function)| (name.clone(), function.clone()))
            .collect())
    }
}

impl Deployment {
    /// A class, by any name that it has had. Never look one up in `classes` by a name that was stored.
    pub fn class(&self, name: &str) -> Result<&Arc<Class>> {
        match self
            .classes
            .get(name)
            .or_else(|| self.stored_classes.get(self.stored_class(name)))
        {
            Some(class) => Ok(class),
            None => self.find(&self.classes, "class", name),
        }
    }

    /// The name under which a class is stored, whether or not this version has it.
    pub fn stored_class<'a>(&'a self, name: &'a str) -> &'a str {
        self.class_names.stored(name)
    }

    /// What this version calls a class; `name` itself if it lacks the class.
    pub fn shown_class<'a>(&'a self, name: &'a str) -> &'a str {
        self.stored_classes
            .get(self.stored_class(name))
            .map_or(name, |class| &class.name)
    }

    pub fn has_or_had_class(&self, name: &str) -> bool {
        self.classes.contains_key(name) || self.class_names.iter().any(|(known, _)| known == name)
    }

    pub fn find<'a, T>(
        &self,
        among: &'a BTreeMap<String, T>,
        what: &str,
        name: &str,
    ) -> Result<&'a T> {
        among.get(name).ok_or_else(|| {
            let app = &self.app;
            let known = text::choices(among.keys());
            ErrorKind::NotFound.error(format!(
                "app `{app}` has no {what} `{name}`; it has {known}"
            ))
        })
    }

    /// The flow that a run handler is, if it is one.
    pub fn flow(&self, class: &Class, handler: &str) -> Option<&Arc<Flow>> {
        let is_guests = class
            .component
            .description
            .classes
            .get(&class.name)
            .is_some_and(|own| own.runs.contains_key(handler));
        self.flows.get(handler).filter(|_| !is_guests)
    }

    /// The value of a secret that the host signs or verifies with.
    pub fn signing_secret(&self, name: &str) -> Result<String> {
        self.secrets
            .vault
            .read()
            .get(name)
            .map(|secret| secret.value.clone())
            .ok_or_else(|| {
                let remedy = format!("set it with `torpor secrets set {}/{name}`", self.app);
                ErrorKind::Conflict
                    .error(format!(
                        "the signing secret `{name}` has no value; {remedy}"
                    ))
                    .with_permanent(false)
            })
    }

    /// The most followers to whom a topic pushes a message directly.
    pub fn push_up_to(&self, topic: &str) -> u64 {
        self.push_up_to.get(topic).copied().unwrap_or(PUSH_UP_TO)
    }

    /// The cell of an actor, whose class and name are checked.
    pub fn actor(&self, class: &str, name: &str) -> Result<(CellId, &Arc<Class>)> {
        let found = self.class(class)?;
        text::check_name(name, "the actor's name", found.limits())?;
        Ok((
            CellId::new(Kind::Actor, &self.app, &found.stored_name, name),
            found,
        ))
    }
}

impl Class {
    /// What this version of the app calls an actor's class, which is what its guests are told.
    pub fn class_name_of<'a>(&'a self, actor: &'a CellId) -> &'a str {
        self.renamed
            .get(actor.class())
            .map_or(actor.class(), String::as_str)
    }

    pub fn limits(&self) -> &Limits {
        &self.grants.limits
    }

    pub fn check_method(&self, method: &str) -> Result<()> {
        self.find(&self.info.methods, "method", method).map(drop)
    }

    pub fn check_run(&self, handler: &str) -> Result<()> {
        self.find(&self.info.runs, "run handler", handler).map(drop)
    }

    /// As [`Class::check_run`], for one that a caller can start.
    pub fn check_startable(&self, handler: &str) -> Result<()> {
        if self.info.inbox.as_deref() == Some(handler) {
            let message = format!(
                "`{handler}` drains the actor's inbox, so only a message starts it; send one"
            );
            return Err(ErrorKind::InvalidRequest.error(message));
        }
        self.check_run(handler)
    }

    /// A run that drains the inbox takes a message by any name.
    pub fn check_message(&self, method: &str) -> Result<()> {
        if self.info.inbox.is_some() {
            text::check_identifier(method, "the message's name")
        } else {
            self.check_method(method)
        }
    }

    pub fn find<'a, T>(
        &self,
        among: &'a BTreeMap<String, T>,
        what: &str,
        wanted: &str,
    ) -> Result<&'a T> {
        among.get(wanted).ok_or_else(|| {
            let name = &self.name;
            let known = text::choices(among.keys());
            ErrorKind::NotFound.error(format!(
                "class `{name}` has no {what} `{wanted}`; it has {known}"
            ))
        })
    }

    /// A call of a host function for `caller`, which does nothing until it is polled.
    pub fn call_host(
        &self,
        caller: &CellId,
        name: &str,
        argument: &str,
    ) -> Result<BoxFuture<'static, Result<String>>> {
        let function = self.functions.get(name).cloned().ok_or_else(|| {
            let table = &self.grants.table;
            ErrorKind::Forbidden.error(format!(
                "`{table}` may not call the host function `{name}`\n  \
                 if the host offers it, add to torpor.toml:\n    [{table}]\n    functions = [{name:?}]"
            ))
        })?;
        let caller = caller.clone();
        let argument = text::payload(argument, "the argument", self.limits())?;
        let what = format!("the host function `{name}`");
        let call = async move { function(caller, argument).await };
        Ok(Box::pin(async move { contain_panic(&what, call).await }))
    }
}
