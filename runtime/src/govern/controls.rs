//! The controls that are in effect for an app's classes, actors and handlers, and where each comes from.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Governors;
use super::settings::Settings;
use crate::app::Class;
use crate::cell::{CellId, Kind, View, WHOLE_APP};
use crate::store::Scan;
use crate::store::keys::{self, Index, Table};
use crate::{ErrorKind, Paging, Result, RunFilter};

/// A control that is in effect. One for a class also holds for each actor or handler of that class.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Control {
    /// The name of its setting, such as `kill_switch`.
    pub setting: String,
    /// A class, an actor as `class/name`, a handler as `class/handler`, or `*` for the whole app.
    pub target: String,
    /// All that keeps it in effect. It ends once none of them is left.
    pub sources: Vec<ControlSource>,
}

/// What keeps a control in effect.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ControlSource {
    /// The setting has an entry for the target itself.
    Setting,
    /// The setting has an entry for the target's class.
    Class,
    /// The setting has an entry for the whole app.
    App,
    /// The manifest of the version that is being served asks for approval of the handler.
    Manifest,
    /// An earlier start of the handler still awaits approval.
    EarlierStart,
}

/// The sources of a handler's need for approval that are not settings.
async fn approval_sources(
    governor: &View,
    class: &Class,
    handler: &str,
) -> Result<Vec<ControlSource>> {
    let mut sources = Vec::new();
    if class
        .require_approval
        .iter()
        .any(|declared| declared == handler)
    {
        sources.push(ControlSource::Manifest);
    }
    let awaiting = Scan::prefix(&keys::names(&[&class.stored_name, handler]));
    if governor.first(Table::Awaiting, awaiting).await?.is_some() {
        sources.push(ControlSource::EarlierStart);
    }
    Ok(sources)
}

/// What the entries of one setting say about `target`.
fn control(setting: &str, entries: &BTreeSet<String>, target: &str) -> Control {
    let mut sources = Vec::new();
    if entries.contains(target) {
        sources.push(ControlSource::Setting);
    }
    if target
        .split_once('/')
        .is_some_and(|(class, _)| entries.contains(class))
    {
        sources.push(ControlSource::Class);
    }
    if target != WHOLE_APP && entries.contains(WHOLE_APP) {
        sources.push(ControlSource::App);
    }
    Control {
        setting: setting.into(),
        target: target.into(),
        sources,
    }
}

/// The name that was probably meant, if this one has spaces around it or repeats its class, as a pasted one can.
fn likely_name<'a>(app: &str, class: &str, name: &'a str) -> &'a str {
    let name = name.trim();
    let prefixes = [format!("{app}/{class}/"), format!("{class}/")];
    prefixes
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix.as_str()))
        .unwrap_or(name)
}

impl Governors {
    /// The controls of each class, of each handler, and of each actor that a setting names.
    pub async fn controls(&self, app: &str) -> Result<Vec<Control>> {
        let deployment = self.apps.current(app)?;
        let view = self.view(app).await?;
        let settings = Settings::read(&view)
            .await?
            .with_classes(|class| deployment.shown_class(class).into());
        let mut controls = Vec::new();

        let lists = settings.actor_lists();
        let named: BTreeSet<&String> = lists
            .iter()
            .flat_map(|(_, entries)| entries.iter())
            .collect();
        for (setting, entries) in lists {
            controls.extend(named.iter().map(|target| control(setting, entries, target)));
        }

        let haltable: BTreeSet<&String> = settings
            .halted
            .iter()
            .chain(deployment.classes.keys())
            .collect();
        controls.extend(
            haltable
                .iter()
                .map(|target| control("halted", &settings.halted, target)),
        );

        let mut other_entries = settings.require_approval.clone();
        for class in deployment.classes.values() {
            for handler in class.info.runs.keys() {
                let target = format!("{}/{handler}", class.name);
                let mut approval = control("require_approval", &settings.require_approval, &target);
                approval
                    .sources
                    .extend(approval_sources(&view, class, handler).await?);
                controls.push(approval);
                other_entries.remove(&target);
            }
        }
        for target in other_entries {
            controls.push(control(
                "require_approval",
                &settings.require_approval,
                &target,
            ));
        }

        controls.retain(|control| !control.sources.is_empty());
        controls.sort_by(|a, b| (&a.setting, &a.target).cmp(&(&b.setting, &b.target)));
        Ok(controls)
    }

    /// Refuses new entries that would restrict no actor by mistake.
    ///
    /// A whole list can kill or pause an actor ahead of its first use, unless its name looks mistyped.
    pub(super) async fn check_new_actors(
        &self,
        app: &str,
        before: &Settings,
        after: &Settings,
    ) -> Result<()> {
        for ((setting, old), (_, new)) in before.actor_lists().into_iter().zip(after.actor_lists())
        {
            for entry in new.difference(old) {
                let Some((class, name)) = entry.split_once('/') else {
                    continue;
                };
                let class = &self.apps.shown_class(app, class);
                if setting == "isolated" || likely_name(app, class, name) != name {
                    self.check_actor_exists(app, class, name).await?;
                }
            }
        }
        Ok(())
    }

    /// Refuses one entry for a setting if it names an actor that does not exist.
    pub async fn check_entry(&self, app: &str, setting: &str, entry: &str) -> Result<()> {
        let Some((class, name)) = entry.split_once('/') else {
            return Ok(());
        };
        let settings = self.settings(app).await?;
        let is_new = settings
            .actor_lists()
            .iter()
            .any(|(own, entries)| *own == setting && !entries.contains(entry));
        // The check of the settings as a whole explains an unknown class or a malformed name.
        if is_new && self.apps.current(app)?.actor(class, name).is_ok() {
            self.check_actor_exists(app, &self.apps.shown_class(app, class), name)
                .await?;
        }
        Ok(())
    }

    async fn check_actor_exists(&self, app: &str, class: &str, name: &str) -> Result<()> {
        if self.actor_exists(app, class, name).await? {
            return Ok(());
        }
        let likely = likely_name(app, class, name);
        let advice = if likely != name && self.actor_exists(app, class, likely).await? {
            format!("did you mean {likely:?}?")
        } else {
            format!("check the name against `torpor actors list {app}/{class}`")
        };
        Err(ErrorKind::NotFound.error(format!(
            "the class `{class}` has no actor named {name:?}; {advice}"
        )))
    }

    /// An actor that only has runs has stored nothing, and exists all the same.
    async fn actor_exists(&self, app: &str, class: &str, name: &str) -> Result<bool> {
        let class = &self.apps.stored_class(app, class);
        let actor = CellId::new(Kind::Actor, app, class, name);
        let own_entry = Scan::prefix(&keys::names(&[app, class, name])).limit(1);
        if !self
            .cells
            .index_in(&[actor.shard()], Index::Actors, own_entry)
            .await?
            .is_empty()
        {
            return Ok(true);
        }
        let its_runs = RunFilter::default().actor(class, name);
        Ok(!self
            .runs
            .queries()
            .heads(app, &its_runs, &Paging::default().limit(1))
            .await?
            .items
            .is_empty())
    }
}
