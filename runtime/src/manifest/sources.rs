//! What starts runs from outside, as the manifest declares it: schedules, webhooks and subscriptions.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use toml::Spanned;

use super::Scalar;
use super::calendar::Calendar;
use super::expression::{Interpreter, Variable};
use super::schema::Schema;
use super::target::{Mapping, MappingTable};
use crate::app::{Assembly, Class};
use crate::base::{numbers, text};
use crate::{ErrorKind, Result};

const DEFAULT_ACTOR: &str = "default";
const REPLAY_WINDOW: Duration = Duration::from_secs(300);

/// A table of one kind of source: the keys that all have, and its own.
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
            fn common(&self) -> Common<'_> {
                (&self.start, &self.actor, &self.with, &self.schema)
            }
        }
    };
}

type Common<'a> = (
    &'a Spanned<String>,
    &'a Option<Spanned<MappingTable>>,
    &'a Option<Spanned<MappingTable>>,
    &'a Option<Spanned<Value>>,
);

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

/// What becomes of a firing while the run of the one before is active.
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
    /// With its topic.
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
    /// What a schedule sends, as JSON. It also sends that when it is fired by hand without a payload.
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
        let name = self.name.clone();
        let start = format!("{}/{}", self.class, self.handler);
        SourceInfo {
            name,
            kind: self.kind_name(),
            principal: self.principal(),
            start,
            on,
            payload,
            next_at: None,
            last_run: None,
            skipped: 0,
        }
    }

    /// Checks a payload, which must be JSON, and makes the actor's name and the input from it.
    ///
    /// `event` is an object that tells of the firing, delivery or message.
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
        let map = move || {
            let interpreter = Interpreter::new(
                &json!({"payload": numbers::parse::<Value>(&payload)?, "event": event}),
            );
            let name = source
                .actor
                .as_ref()
                .map_or(Ok(DEFAULT_ACTOR.into()), |actor| actor.name(&interpreter))?;
            let input = source
                .with
                .as_ref()
                .map(|with| with.apply(&interpreter, "with"))
                .transpose()?;
            Ok((
                name,
                input.map_or(payload, |input| numbers::to_string(&input)),
            ))
        };
        tokio::task::spawn_blocking(map).await?
    }
}

impl Assembly<'_> {
    pub(crate) fn sources(
        &self,
        classes: &BTreeMap<String, Class>,
    ) -> Result<BTreeMap<String, Arc<Source>>> {
        let manifest = self.manifest;
        let mut declared = Vec::new();
        for (name, table) in &manifest.schedules {
            let calendar = Calendar::new(self, name, &table.cron, &table.time_zone, &table.every)?;
            let payload = table.payload.clone().unwrap_or(json!({})).to_string();
            let schedule = Schedule {
                calendar,
                payload,
                missed: table.missed,
                overlap: table.overlap,
            };
            declared.push((name, table.common(), SourceKind::Schedule(schedule)));
        }
        for (name, table) in &manifest.webhooks {
            manifest.within(&table.secret, |name| {
                text::check_identifier(name, "the secret's name")
            })?;
            let replay_window = manifest.duration(&table.replay_window, REPLAY_WINDOW)?;
            let webhook = Webhook {
                scheme: table.scheme,
                secret: table.secret.get_ref().clone(),
                replay_window,
            };
            declared.push((name, table.common(), SourceKind::Webhook(webhook)));
        }
        for (name, table) in &manifest.subscriptions {
            manifest.within(&table.topic, |topic| {
                text::check_name(topic, "the topic's name", &self.host_config.limits)
            })?;
            declared.push((
                name,
                table.common(),
                SourceKind::Subscription(table.topic.get_ref().clone()),
            ));
        }
        let mut sources = BTreeMap::new();
        for (name, common, kind) in declared {
            let source = self.source(name, common, kind, classes)?;
            if sources
                .insert(source.name.clone(), Arc::new(source))
                .is_some()
            {
                let message =
                    "a schedule, a webhook and a subscription cannot share a name; rename one";
                return Err(manifest.locate(name, &ErrorKind::InvalidManifest.error(message)));
            }
        }
        Ok(sources)
    }

    fn source(
        &self,
        name: &Spanned<String>,
        (start, actor, with, schema): Common,
        kind: SourceKind,
        classes: &BTreeMap<String, Class>,
    ) -> Result<Source> {
        const VARIABLES: &[Variable] = &[("payload", None), ("event", Some(&["id", "type", "at"]))];
        self.manifest
            .within(name, |name| text::check_identifier(name, "the name"))?;
        let (class, handler) = self.run_handler(start, classes)?;
        let schema = schema.as_ref().map_or_else(
            || Schema::new(&Value::Null),
            |schema| self.manifest.within(schema, Schema::new),
        )?;
        if let SourceKind::Schedule(Schedule { payload, .. }) = &kind {
            let input = with
                .is_none()
                .then(|| &classes[&class].run_schemas[&handler]);
            let check = |schema: &Schema| schema.check_arguments(payload, "its `payload`");
            self.manifest.within(name, |_| {
                [&schema].into_iter().chain(input).try_for_each(check)
            })?;
        }
        let actor = Mapping::optional(self.manifest, actor, VARIABLES)?;
        let with = Mapping::optional(self.manifest, with, VARIABLES)?;
        Ok(Source {
            name: name.get_ref().clone(),
            kind,
            class,
            handler,
            schema,
            actor,
            with,
        })
    }

    /// Reads `CLASS/HANDLER`, which must be one that can be started.
    pub(crate) fn run_handler(
        &self,
        path: &Spanned<String>,
        classes: &BTreeMap<String, Class>,
    ) -> Result<(String, String)> {
        let (class, handler) = self.class_and_member(path, classes)?;
        self.manifest
            .within(path, |_| class.check_startable(handler))
            .map(|()| (class.name.clone(), handler.into()))
    }
}
