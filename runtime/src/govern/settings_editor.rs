//! Changes an app's settings: validates the change, audits it, and starts the work that follows.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::actor_names;
use super::admission::sweeps::{self, Cancel};
use super::governor_cells::GovernorCells;
use super::settings::Settings;
use crate::audit::AuditChains;
use crate::base::text;
use crate::cell::Work;
use crate::run::Runs;
use crate::store::keys::Table;
use crate::telemetry::{AuditEvent, governor};
use crate::{ErrorKind, Result};

/// Settings as a JSON object.
type Members = Map<String, Value>;

pub struct SettingsEditor {
    governors: GovernorCells,
    runs: Arc<Runs>,
    audit: Arc<AuditChains>,
}

impl SettingsEditor {
    pub(super) fn new(governors: GovernorCells, runs: Arc<Runs>, audit: Arc<AuditChains>) -> Self {
        Self {
            governors,
            runs,
            audit,
        }
    }

    /// Applies `edit` to the settings as JSON, in which `null` stands for a member's default.
    ///
    /// The new settings hold on every node when this returns.
    pub async fn change(
        &self,
        app: &str,
        edit: impl FnOnce(&mut Members) -> Result<()>,
        cancel: Cancel,
        by: &str,
    ) -> Result<Settings> {
        let deployment = self.governors.apps().current(app)?;
        let mut turn = self.governors.turn(app).await?;
        let before = Settings::read(&turn).await?;
        let after = edited(&before, edit)?;
        let after = after.with_classes(|class| deployment.stored_class(class).into());
        after.check(&before, &deployment)?;
        actor_names::check_new_entries(&self.runs, app, &before, &after).await?;

        let changes = changes(&before, &after);
        let cancels = !matches!(cancel, Cancel::Nobody);
        if cancels || !changes.is_empty() {
            turn.put_json(Table::Settings, b"", &after);
            let details = json!({"changes": changes, "cancel": cancels});
            let event = AuditEvent::new(by, "settings.change", "done", details);
            self.audit.append(&mut turn, event).await?;
        }
        sweeps::begin_cancel(&mut turn, &after, &cancel).await?;
        if after.may_release_runs(&before) {
            sweeps::begin_release(&mut turn).await?;
        }
        if after.retention != before.retention {
            let first_pass = after.retention.is_some().then(|| turn.now());
            turn.set_due(&Work::Retention, first_pass).await?;
        }
        turn.commit().await?;
        if after.are_copied_to_nodes() || before.are_copied_to_nodes() {
            self.governors.cells().announce(&governor(app)).await?;
        }
        Ok(after)
    }

    /// Refuses a single new entry for a setting if it names an actor that does not exist.
    pub async fn check_entry(&self, app: &str, setting: &str, entry: &str) -> Result<()> {
        let Some((class, name)) = entry.split_once('/') else {
            return Ok(());
        };
        let settings = Settings::read(&self.governors.view(app).await?).await?;
        let is_new = settings
            .actor_lists()
            .iter()
            .any(|(list, entries)| *list == setting && !entries.contains(entry));
        let apps = self.governors.apps();
        // An unknown class or a malformed name is left to `Settings::check`, which explains it.
        if is_new && apps.current(app)?.actor(class, name).is_ok() {
            actor_names::check_exists(&self.runs, app, &apps.shown_class(app, class), name).await?;
        }
        Ok(())
    }
}

/// An edit that puts an entry in a setting that is a list or a table. `None` takes the entry out.
pub fn set_entry(
    members: &mut Members,
    setting: &str,
    entry: String,
    value: Option<Value>,
) -> Result<()> {
    match members.get_mut(setting) {
        Some(Value::Array(list)) if value.is_some() => list.push(entry.into()),
        Some(Value::Array(list)) => list.retain(|listed| *listed != entry),
        Some(Value::Object(table)) => {
            table.insert(entry, value.unwrap_or_default());
        }
        _ => {
            return Err(ErrorKind::NotFound
                .error("no such setting has entries; change the settings with PATCH"));
        }
    }
    Ok(())
}

fn members(settings: &Settings) -> Members {
    match json!(settings) {
        Value::Object(members) => members,
        _ => Members::new(),
    }
}

fn edited(before: &Settings, edit: impl FnOnce(&mut Members) -> Result<()>) -> Result<Settings> {
    let known = members(before);
    let mut members = known.clone();
    edit(&mut members)?;
    // An unknown member stays even if it is null, so that it is refused below.
    members.retain(|name, value| !value.is_null() || !known.contains_key(name));
    if let Some(Value::Object(percentages)) = members.get_mut("dark_launch") {
        percentages.retain(|_, percent| !percent.is_null());
    }
    // Each member is parsed alone first, so that an error can name it.
    for (name, value) in &members {
        if let Err(error) = serde_json::from_value::<Settings>(json!({name: value})) {
            let message = format!("the setting `{name:.64}` is refused: {error}");
            return Err(ErrorKind::InvalidRequest.error(message));
        }
    }
    text::from_json(&Value::from(members).to_string())
}

/// The old and the new value of each setting that differs.
fn changes(before: &Settings, after: &Settings) -> Members {
    let before = audited(before);
    let mut changes = Members::new();
    for (name, new) in audited(after) {
        let old = &before[&name];
        if *old != new {
            changes.insert(name, json!({"from": old, "to": new}));
        }
    }
    changes
}

/// The settings as an audit entry has them, with each actor's name to be sealed.
fn audited(settings: &Settings) -> Members {
    let mut members = members(settings);
    for (setting, entries) in settings.actor_lists() {
        let entries = entries.iter().map(|entry| match entry.contains('/') {
            true => AuditEvent::sealed(entry, entry.as_str()),
            false => entry.as_str().into(),
        });
        members.insert(setting.into(), entries.collect());
    }
    members
}
