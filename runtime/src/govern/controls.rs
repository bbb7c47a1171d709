//! Lists the controls that are in effect for an app's classes, actors and handlers, with the
//! sources of each.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::admission::awaits_approval;
use super::settings::Settings;
use crate::Result;
use crate::app::Deployment;
use crate::cell::{View, WHOLE_APP};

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

/// The controls of each class, of each handler, and of each actor that a setting names.
pub async fn list(governor: &View, deployment: &Deployment) -> Result<Vec<Control>> {
    let settings = Settings::read(governor).await?;
    let settings = settings.with_classes(|class| deployment.shown_class(class).into());
    let mut controls = approval_controls(governor, deployment, &settings.require_approval).await?;

    let lists = settings.actor_lists();
    let named: BTreeSet<&String> = lists.iter().flat_map(|(_, entries)| *entries).collect();
    for (setting, entries) in lists {
        for target in &named {
            controls.push(control(setting, entries, target));
        }
    }

    let classes = deployment.classes.keys();
    let haltable: BTreeSet<&String> = settings.halted.iter().chain(classes).collect();
    for target in haltable {
        controls.push(control("halted", &settings.halted, target));
    }

    controls.retain(|control| !control.sources.is_empty());
    controls.sort_by(|a, b| (&a.setting, &a.target).cmp(&(&b.setting, &b.target)));
    Ok(controls)
}

/// One control for each deployed handler, and one for each other entry of `require_approval`.
async fn approval_controls(
    governor: &View,
    deployment: &Deployment,
    entries: &BTreeSet<String>,
) -> Result<Vec<Control>> {
    let mut controls = Vec::new();
    let mut other_entries = entries.clone();
    for class in deployment.classes.values() {
        for handler in class.info.runs.keys() {
            let target = format!("{}/{handler}", class.name);
            let mut approval = control("require_approval", entries, &target);
            if class.require_approval.contains(handler) {
                approval.sources.push(ControlSource::Manifest);
            }
            if awaits_approval(governor, &class.stored_name, handler).await? {
                approval.sources.push(ControlSource::EarlierStart);
            }
            controls.push(approval);
            other_entries.remove(&target);
        }
    }
    for target in other_entries {
        controls.push(control("require_approval", entries, &target));
    }
    Ok(controls)
}

/// The control that the `entries` of one setting put on `target`. It may have no sources.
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
