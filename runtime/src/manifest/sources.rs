//! Sources, which start runs from outside: schedules, webhooks and subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toml::Spanned;

use super::calendar::Calendar;
use super::classes::{Classes, startable_handler};
use super::expression::{Interpreter, Variable};
use super::mapping::{Mapping, MappingTable};
use super::values::Scalar;
use super::{Context, Manifest, Schema};
use crate::Result;
use crate::base::{numbers, text};

/// What a source's `actor` and `with` can read.
const VARIABLES: &[Variable] = &[("payload", None), ("event", Some(&["id", "type", "at"]))];
const MIN_INTERVAL: Duration = Duration::from_secs(1);
const DEFAULT_ACTOR: &str = "default";
const DEFAULT_REPLAY_WINDOW: Duration = Duration::from_secs(300);

/// Defines the table of one kind of source: the [`CommonKeys`], and its own.
macro_rules! source_table {
    ($name:ident { $($(#[$meta:meta])* $visibility:vis $key:ident: $type:ty,)* }) => {
        #[derive(Deserialize)]
        #[serde(deny_unknown_fields)]
        pub struct $name {
            start: Spanned<String>,
            actor: Option<Spanned<MappingTable>>,
            with: Option<Spanned<MappingTable>>,
            schema: Option<Spanned<Value>>,
            $($(#[$meta])* $visibility $key: $type,)*
        }

        impl $name {
            fn common(&self) -> CommonKeys<'_> {
                CommonKeys {
                    start: &self.start,
                    actor: self.actor.as_ref(),
                    with: self.with.as_ref(),
                    schema: self.schema.as_ref(),
                }
            }
        }
    };
}

/// The keys that every kind of source has.
struct CommonKeys<'a> {
    start: &'a Spanned<String>,
    actor: Option<&'a Spanned<MappingTable>>,
    with: Option<&'a Spanned<MappingTable>>,
    schema: Option<&'a Spanned<Value>>,
}

source_table!(ScheduleTable {
    cron: Option<Spanned<String>>,
    time_zone: Option<Spanned<String>>,
    every: Option<Spanned<Scalar>>,
    payload: Option<Value>,
    #[serde(default)]
    missed: Missed,
    #[serde(default)]
    overlap: Overlap,
});

source_table!(WebhookTable {
    scheme: Scheme,
    pub secret: Spanned<String>,
    replay_window: Option<Spanned<Scalar>>,
});

source_table!(SubscriptionTable {
    topic: Spanned<String>,
});

/// What becomes of firings whose time passed while none could be made.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Missed {
    Skip,
    #[default]
    Latest,
    All,
}

/// What becomes of a firing while the previous firing's run is active.
#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Overlap {
    #[default]
    Skip,
    Wait,
    Allow,
}

/// How a webhook's deliveries are signed.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Standard,
    GitHub,
    Stripe,
    Slack,
}

pub struct Schedule {
    pub calendar: Calendar,
    pub payload: String,
    pub missed: Missed,
    pub overlap: Overlap,
}

pub struct Webhook {
    pub scheme: Scheme,
    pub secret: String,
    pub replay_window: Duration,
}

pub enum SourceKind {
    Schedule(Schedule),
    Webhook(Webhook),
    /// Holds the name of the topic.
    Subscription(String),
}

pub struct Source {
    pub name: String,
    pub kind: SourceKind,
    pub class: String,
    pub handler: String,
    schema: Schema,
    actor: Option<Mapping>,
    with: Option<Mapping>,
}

/// A schedule, a webhook or a subscription.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct SourceInfo {
    /// Its name.
    pub name: String,
    /// `schedule`, `webhook` or `subscription`.
    pub kind: &'static str,
    /// The principal that its runs act for.
    pub principal: String,
    /// What it starts, as `class/handler`.
    pub start: String,
    /// Its cron expression or interval, its path, or its topic.
    pub on: String,
    /// What a schedule sends, as JSON. It also sends that when it is fired by hand without a
    /// payload.
    pub payload: Option<Box<serde_json::value::RawValue>>,
    /// When a schedule fires next.
    pub next_at: Option<crate::Timestamp>,
    /// The run of a schedule's last firing.
    pub last_run: Option<String>,
    /// How often a schedule has let firings go, as missed or overlapping.
    pub skipped: u64,
}

impl Source {
    fn kind_name(&self) -> &'static str {
        match self.kind {
            SourceKind::Schedule(_) => "schedule",
            SourceKind::Webhook(_) => "webhook",
            SourceKind::Subscription(_) => "subscription",
        }
    }

    pub fn principal(&self) -> String {
        format!("{}:{}", self.kind_name(), self.name)
    }

    pub fn info(&self, app: &str) -> SourceInfo {
        let on = match &self.kind {
            SourceKind::Schedule(schedule) => schedule.calendar.to_string(),
            SourceKind::Webhook(_) => format!("/v1/apps/{app}/webhooks/{}", self.name),
            SourceKind::Subscription(topic) => topic.clone(),
        };
        let payload = match &self.kind {
            SourceKind::Schedule(schedule) => Some(text::raw_json(schedule.payload.clone())),
            SourceKind::Webhook(_) | SourceKind::Subscription(_) => None,
        };
        SourceInfo {
            name: self.name.clone(),
            kind: self.kind_name(),
            principal: self.principal(),
            start: format!("{}/{}", self.class, self.handler),
            on,
            payload,
            next_at: None,
            last_run: None,
            skipped: 0,
        }
    }

    /// Checks a payload, which must be JSON, and makes the actor's name and the input from it.
    ///
    /// `event` is an object that describes the firing, delivery or message.
    pub async fn address(
        self: &Arc<Self>,
        payload: String,
        event: Value,
    ) -> Result<(String, String)> {
        self.schema.check_arguments(&payload, "the payload")?;
        if self.actor.is_none() && self.with.is_none() {
            return Ok((DEFAULT_ACTOR.into(), payload));
        }
        let source = self.clone();
        tokio::task::spawn_blocking(move || source.apply_mappings(payload, event)).await?
    }

    fn apply_mappings(&self, payload: String, event: Value) -> Result<(String, String)> {
        let parsed: Value = numbers::parse(&payload)?;
        let interpreter = Interpreter::new(&json!({"payload": parsed, "event": event}));
        let name = match &self.actor {
            Some(actor) => actor.name(&interpreter)?,
            None => DEFAULT_ACTOR.into(),
        };
        let input = match &self.with {
            Some(with) => numbers::to_string(&with.apply(&interpreter, "with")?),
            None => payload,
        };
        Ok((name, input))
    }
}

pub fn check_all(context: &Context, classes: &Classes) -> Result<BTreeMap<String, Arc<Source>>> {
    let manifest = context.manifest;
    let mut declared = Vec::new();
    for (name, table) in &manifest.schedules {
        let schedule = Schedule {
            calendar: table.calendar(manifest, name)?,
            payload: table.payload.clone().unwrap_or(json!({})).to_string(),
            missed: table.missed,
            overlap: table.overlap,
        };
        declared.push((name, table.common(), SourceKind::Schedule(schedule)));
    }
    for (name, table) in &manifest.webhooks {
        manifest.check_identifier(&table.secret, "the secret's name")?;
        let webhook = Webhook {
            scheme: table.scheme,
            secret: table.secret.get_ref().clone(),
            replay_window: manifest.duration_or(&table.replay_window, DEFAULT_REPLAY_WINDOW)?,
        };
        declared.push((name, table.common(), SourceKind::Webhook(webhook)));
    }
    for (name, table) in &manifest.subscriptions {
        manifest.check(&table.topic, |topic| {
            text::check_name(topic, "the topic's name", context.host.limits)
        })?;
        let topic = table.topic.get_ref().clone();
        declared.push((name, table.common(), SourceKind::Subscription(topic)));
    }
    let mut sources = BTreeMap::new();
    for (name, keys, kind) in declared {
        let source = keys.check(manifest, name, kind, classes)?;
        if sources.contains_key(&source.name) {
            let message =
                "a schedule, a webhook and a subscription cannot share a name; rename one";
            return Err(manifest.refuse(name, message));
        }
        sources.insert(source.name.clone(), Arc::new(source));
    }
    Ok(sources)
}

impl ScheduleTable {
    fn calendar(&self, manifest: &Manifest, name: &Spanned<String>) -> Result<Calendar> {
        let interval = manifest.duration_or(&self.every, Duration::ZERO)?;
        match (&self.cron, &self.time_zone) {
            (Some(pattern), zone) if self.every.is_none() => {
                Calendar::cron(manifest, pattern, zone.as_ref())
            }
            (None, None) if interval >= MIN_INTERVAL => Ok(Calendar::Every(interval)),
            _ => {
                let message =
                    "give a schedule `cron`, with any `time_zone`; or else `every`, of 1s or more";
                Err(manifest.refuse(name, message))
            }
        }
    }
}

impl CommonKeys<'_> {
    fn check(
        &self,
        manifest: &Manifest,
        name: &Spanned<String>,
        kind: SourceKind,
        classes: &Classes,
    ) -> Result<Source> {
        manifest.check_identifier(name, "the name")?;
        let (class, handler) = startable_handler(manifest, self.start, classes)?;
        let schema = match self.schema {
            Some(schema) => manifest.check(schema, Schema::new)?,
            None => Schema::new(&Value::Null)?,
        };
        // A schedule's payload is known already. Without `with`, it is also the run's input.
        if let SourceKind::Schedule(schedule) = &kind {
            let check_payload = |schema: &Schema| {
                manifest.check(name, |_| {
                    schema.check_arguments(&schedule.payload, "its `payload`")
                })
            };
            check_payload(&schema)?;
            if self.with.is_none() {
                check_payload(&class.run_schemas[handler])?;
            }
        }
        Ok(Source {
            name: name.get_ref().clone(),
            kind,
            class: class.name.clone(),
            handler: handler.into(),
            schema,
            actor: Mapping::optional(manifest, self.actor, VARIABLES)?,
            with: Mapping::optional(manifest, self.with, VARIABLES)?,
        })
    }
}
