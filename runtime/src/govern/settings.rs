//! An app's settings: what an operator can change without a deployment.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::app::Deployment;
use crate::base::limits::parse_duration;
use crate::base::text;
use crate::cell::{View, WHOLE_APP};
use crate::store::keys::Table;
use crate::{Error, ErrorKind, Result, Timestamp, Usd};

pub(super) const DAY_MS: u64 = 86_400_000;
/// Settings are read at each evaluation, so their size is limited.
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

impl BillingPeriod {
    /// When the period that holds `now` began.
    pub(crate) fn start(self, now: Timestamp) -> Timestamp {
        let date = now
            .to_jiff()
            .to_zoned_datetime(jiff::tz::TimeZone::UTC)
            .date();
        let days_elapsed = match self {
            Self::Month => date.day() - 1,
            Self::Week => date.weekday().to_monday_zero_offset(),
            Self::Day => 0,
        };
        Timestamp::from_unix_ms(
            (now.unix_ms() / DAY_MS).saturating_sub(days_elapsed as u64) * DAY_MS,
        )
    }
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
    /// The classes that do no work, or `*` for the whole app. Their messages, alarms, intents and
    /// runs wait.
    pub halted: BTreeSet<String>,
    /// The most that calls of models and tools may cost in a billing period. Runs are denied once
    /// it is passed.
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
    pub(super) async fn read(governor: &View) -> Result<Self> {
        Ok(governor
            .json(Table::Settings, b"")
            .await?
            .unwrap_or_default())
    }

    pub(super) fn approval_duration(&self) -> Option<Duration> {
        parse_duration(self.approval_timeout.as_ref()?).ok()
    }

    pub(super) fn retention_duration(&self) -> Option<Duration> {
        parse_duration(self.retention.as_ref()?).ok()
    }

    /// Whether the entries of the setting begin with a class. Those of `dark_launch` are handlers.
    pub(crate) fn entries_name_classes(setting: &str) -> bool {
        setting != "dark_launch"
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

    /// Whether any setting is in use of which each node keeps a copy. The others are read in the
    /// governor's turns, so a change to them holds everywhere at once.
    pub(super) fn are_copied_to_nodes(&self) -> bool {
        !self.isolated.is_empty() || !self.halted.is_empty()
    }

    /// Whether the change from `before` may free or deny runs that are held.
    pub(super) fn may_release_runs(&self, before: &Self) -> bool {
        self.paused != before.paused
            || self.kill_switch != before.kill_switch
            || self.max_parallel_runs != before.max_parallel_runs
    }

    /// Validates settings that are to replace `before`.
    pub(super) fn check(&self, before: &Self, deployment: &Deployment) -> Result<()> {
        self.check_new_entries(before, deployment)
            .map_err(|error| invalid(error.message()))?;
        for handler in self.dark_launch.keys() {
            text::check_identifier(handler, "the handler in `dark_launch`")?;
        }
        check_duration("`approval_timeout`", self.approval_timeout.as_deref())?;
        check_duration("`retention`", self.retention.as_deref())?;
        if self.isolated.iter().any(|entry| !entry.contains('/')) {
            return Err(invalid(
                "only one actor at a time can be isolated; name it as CLASS/NAME",
            ));
        }
        if self.dark_launch.values().any(|percent| *percent > 100) {
            return Err(invalid("a percentage in `dark_launch` is from 0 to 100"));
        }
        if json!(self).to_string().len() > MAX_BYTES {
            return Err(ErrorKind::LimitExceeded
                .error("an app's settings can be 64 KiB; name classes in place of their actors"));
        }
        Ok(())
    }

    /// Checks that each new entry names what is deployed. Old entries are not checked, so that one
    /// whose class is gone never blocks a change.
    fn check_new_entries(&self, before: &Self, deployment: &Deployment) -> Result<()> {
        for ((_, new), (_, old)) in self.actor_lists().into_iter().zip(before.actor_lists()) {
            for entry in new.difference(old) {
                let (class, name) = entry.split_once('/').unwrap_or((entry, "any"));
                deployment.actor(class, name)?;
            }
        }
        for entry in self.halted.difference(&before.halted) {
            if entry == WHOLE_APP {
                continue;
            }
            if entry.contains('/') {
                return Err(invalid(
                    "only a class or the whole app can be halted; isolate one actor instead",
                ));
            }
            deployment.class(entry)?;
        }
        for entry in self.require_approval.difference(&before.require_approval) {
            if let Some((class, handler)) = entry.split_once('/') {
                deployment.class(class)?.check_run(handler)?;
            } else {
                deployment.class(entry)?;
            }
        }
        Ok(())
    }
}

fn invalid(message: &str) -> Error {
    ErrorKind::InvalidRequest.error(message)
}

fn check_duration(name: &str, setting: Option<&str>) -> Result<()> {
    let Some(setting) = setting else {
        return Ok(());
    };
    let duration = parse_duration(setting).map_err(|error| error.context(name))?;
    if duration.as_secs() == 0 {
        let message = format!("{name} must be 1s or more; set it to null for no limit");
        return Err(invalid(&message));
    }
    Ok(())
}
