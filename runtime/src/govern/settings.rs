//! What an operator can change about an app without a deployment.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::Governors;
use super::admission::sweeps;
use crate::app::Deployment;
use crate::base::limits::parse_duration;
use crate::base::text;
use crate::cell::{CellId, Kind, View, WHOLE_APP, Work};
use crate::store::keys::Table;
use crate::telemetry::AuditEvent;
use crate::{ErrorKind, Result, Usd};

/// They are read at each evaluation.
const MAX_BYTES: usize = 64 << 10;

/// The span over which cost is held against the ceiling. Each begins at midnight UTC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum BillingPeriod {
    /// From the first of the month.
    #[default]
    Month,
    /// From Monday.
    Week,
    /// From midnight.
    Day,
}

/// An app's settings.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Settings {
    /// The classes, and the actors as `class/name`, whose runs are denied.
    pub kill_switch: BTreeSet<String>,
    /// The classes and actors whose new runs are held.
    pub paused: BTreeSet<String>,
    /// The actors, as `class/name`, that take nothing in and reach nothing outside.
    pub isolated: BTreeSet<String>,
    /// The classes that do no work, or `*` for the whole app. Their messages, alarms, intents and runs wait.
    pub halted: BTreeSet<String>,
    /// The most that calls of models and tools may cost in a billing period. Runs are denied once it is passed.
    pub budget_ceiling_usd: Option<Usd>,
    /// What that period is.
    pub billing_period: BillingPeriod,
    /// The most top-level runs that may be active.
    pub max_parallel_runs: Option<u64>,
    /// By a handler's name, the percentage that its position must be under.
    pub dark_launch: BTreeMap<String, u8>,
    /// The classes, and the handlers as `class/handler`, whose starts need approval.
    pub require_approval: BTreeSet<String>,
    /// How long such a start waits for a decision, as in `24h`; by default for ever.
    pub approval_timeout: Option<String>,
    /// How long ended runs are kept, as in `30d`; by default for ever.
    pub retention: Option<String>,
}

impl Settings {
    pub(super) async fn read(view: &View) -> Result<Self> {
        Ok(view.json(Table::Settings, b"").await?.unwrap_or_default())
    }

    pub(super) fn time(setting: &Option<String>) -> Option<Duration> {
        parse_duration(setting.as_ref()?).ok()
    }

    /// The same settings, with `rename` applied to the class of each entry.
    pub(crate) fn with_classes(mut self, rename: impl Fn(&str) -> String) -> Self {
        let lists = [
            &mut self.kill_switch,
            &mut self.paused,
            &mut self.isolated,
            &mut self.halted,
            &mut self.require_approval,
        ];
        for entries in lists {
            *entries = entries
                .iter()
                .map(|entry| crate::app::with_class(entry, &rename))
                .collect();
        }
        self
    }

    /// The settings whose entries are classes and actors, each with its name.
    pub(super) fn actor_lists(&self) -> [(&'static str, &BTreeSet<String>); 3] {
        [
            ("kill_switch", &self.kill_switch),
            ("paused", &self.paused),
            ("isolated", &self.isolated),
        ]
    }

    /// Only new entries must name what is deployed, so that an old one never stands in the way of a change.
    fn check(&self, before: &Self, deployment: &Deployment) -> Result<()> {
        let refused = |message: &str| Err(ErrorKind::InvalidRequest.error(message));
        let unknown = |error: crate::Error| ErrorKind::InvalidRequest.error(error.message());
        let actors = [
            (&self.kill_switch, &before.kill_switch),
            (&self.paused, &before.paused),
            (&self.isolated, &before.isolated),
        ];
        for entry in actors
            .into_iter()
            .flat_map(|(now, before)| now.difference(before))
        {
            let (class, name) = entry.split_once('/').unwrap_or((entry, "any"));
            deployment.actor(class, name).map_err(unknown)?;
        }
        for class in self
            .halted
            .difference(&before.halted)
            .filter(|entry| *entry != WHOLE_APP)
        {
            if class.contains('/') {
                return refused(
                    "only a class or the whole app can be halted; isolate one actor instead",
                );
            }
            deployment.class(class).map_err(unknown)?;
        }
        for entry in self.require_approval.difference(&before.require_approval) {
            let mut parts = entry.splitn(2, '/');
            let class = deployment
                .class(parts.next().unwrap_or_default())
                .map_err(unknown)?;
            parts
                .try_for_each(|handler| class.check_run(handler))
                .map_err(unknown)?;
        }
        self.dark_launch.keys().try_for_each(|handler| {
            text::check_identifier(handler, "the handler in `dark_launch`")
        })?;
        for (name, time) in [
            ("`approval_timeout`", &self.approval_timeout),
            ("`retention`", &self.retention),
        ] {
            if time
                .as_deref()
                .map(parse_duration)
                .transpose()
                .map_err(|error| error.context(name))?
                .is_some_and(|time| time.as_secs() == 0)
            {
                return refused(&format!(
                    "{name} must be 1s or more; set it to null for no limit"
                ));
            }
        }
        if self.isolated.iter().any(|entry| !entry.contains('/')) {
            return refused("only one actor at a time can be isolated; name it as CLASS/NAME");
        }
        if self.dark_launch.values().any(|percent| *percent > 100) {
            return refused("a percentage in `dark_launch` is from 0 to 100");
        }
        if json!(self).to_string().len() > MAX_BYTES {
            return Err(ErrorKind::LimitExceeded
                .error("an app's settings can be 64 KiB; name classes in place of their actors"));
        }
        Ok(())
    }
}

impl Governors {
    pub async fn settings(&self, app: &str) -> Result<Settings> {
        Settings::read(&self.view(app).await?).await
    }

    /// Brings this process's copy of who is isolated or halted up to date.
    pub(super) async fn load_isolation(&self, app: &str) -> Result<()> {
        let _turn = self.loading.lock().await;
        let Settings {
            isolated, halted, ..
        } = self.settings(app).await?;
        self.runs.set_halted(app, &halted);
        let actors = isolated
            .iter()
            .filter_map(|entry| entry.split_once('/'))
            .map(|(class, name)| CellId::new(Kind::Actor, app, class, name));
        self.runs.actors.isolation().replace(app, actors);
        Ok(())
    }

    /// `change` edits the settings as JSON, where `null` stands for a member's default.
    pub async fn change_settings(
        &self,
        app: &str,
        change: impl FnOnce(&mut Map<String, Value>) -> Result<()>,
        cancelled: sweeps::Cancel,
        by: &str,
    ) -> Result<Settings> {
        let deployment = self.apps.current(app)?;
        let mut turn = self.turn(app).await?;
        let before = Settings::read(&turn).await?;
        let old = json!(before);
        let mut members = json!(before).as_object().cloned().unwrap_or_default();
        change(&mut members)?;
        members.retain(|name, value| !value.is_null() || old.get(name).is_none());
        members
            .get_mut("dark_launch")
            .and_then(Value::as_object_mut)
            .into_iter()
            .for_each(|all| all.retain(|_, percent| !percent.is_null()));
        for (name, value) in &members {
            let misfit = |error| {
                ErrorKind::InvalidRequest
                    .error(format!("the setting `{name:.64}` is refused: {error}"))
            };
            serde_json::from_value::<Settings>(json!({name: value})).map_err(misfit)?;
        }
        let settings: Settings = text::from_json(&Value::from(members).to_string())?;
        let settings = settings.with_classes(|class| deployment.stored_class(class).into());
        settings.check(&before, &deployment)?;
        self.check_new_actors(app, &before, &settings).await?;

        let new = json!(settings);
        let changed = new
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(name, value)| old[name] != **value);
        let changes: Map<_, _> = changed
            .map(|(name, value)| (name.clone(), json!({"from": old[name], "to": value})))
            .collect();
        let cancel = !matches!(cancelled, sweeps::Cancel::Nobody);
        if cancel || !changes.is_empty() {
            turn.put_json(Table::Settings, b"", &settings);
            self.audit
                .append(
                    &mut turn,
                    AuditEvent::new(
                        by,
                        "settings.change",
                        "done",
                        json!({"changes": changes, "cancel": cancel}),
                    ),
                )
                .await?;
        }
        sweeps::begin_cancel(&mut turn, &settings, &cancelled).await?;
        if (&settings.paused, &settings.kill_switch) != (&before.paused, &before.kill_switch)
            || settings.max_parallel_runs != before.max_parallel_runs
        {
            sweeps::begin_release(&mut turn).await?;
        }
        if settings.retention != before.retention {
            turn.set_due(
                &Work::Retention,
                settings.retention.as_ref().map(|_| turn.now()),
            )
            .await?;
        }
        turn.commit().await?;
        // The others are read in the governor's turns, and so hold everywhere already.
        let is_kept_by_nodes =
            |settings: &Settings| !settings.isolated.is_empty() || !settings.halted.is_empty();
        if is_kept_by_nodes(&settings) || is_kept_by_nodes(&before) {
            self.cells
                .announce(&crate::telemetry::governor(app))
                .await?;
        }
        Ok(settings)
    }
}
