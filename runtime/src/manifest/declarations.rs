//! Checking a whole manifest, in the order in which its tables refer to each other.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::classes::{self, Classes};
use super::triggers::{self, StreamSpec, TriggerSpec};
use super::web::{self, WebSpec};
use super::{
    Context, Evaluator, Flow, Manifest, Notification, Registry, Source, evaluators, flows,
    notifications, sources,
};
use super::{UserIssuer, users};
use crate::Result;

const MAX_PUSH_UP_TO: u64 = 1000;

/// All that one version of an app declares, checked. Each map is by name.
pub struct Declarations {
    pub classes: Classes,
    pub triggers: BTreeMap<String, TriggerSpec>,
    pub streams: BTreeMap<String, StreamSpec>,
    pub web: Option<WebSpec>,
    pub registry: Registry,
    pub flows: BTreeMap<String, Arc<Flow>>,
    pub sources: BTreeMap<String, Arc<Source>>,
    pub evaluators: BTreeMap<String, Evaluator>,
    pub notifications: BTreeMap<String, Arc<Notification>>,
    /// `None` for a table that a variable turns off.
    pub users: BTreeMap<String, Option<UserIssuer>>,
    /// By topic, the most followers that get its messages pushed directly.
    pub push_up_to: BTreeMap<String, u64>,
}

impl Declarations {
    pub fn check(context: &Context) -> Result<Self> {
        let manifest = context.manifest;
        let mut classes = classes::check_all(context)?;
        let push_up_to = check_topics(manifest)?;
        flows::add_as_run_handlers(manifest, &mut classes)?;
        for class in classes.values_mut() {
            class.check_run_handlers(manifest)?;
        }
        let registry = Registry::check(context, &classes)?;
        for class in classes.values_mut() {
            class.agent = registry.grants_of(context, class)?;
            for model in &class.agent.models {
                let keys = model.endpoint.keys_with_host()?;
                class.grants.secrets.model_keys.extend(keys);
                class.grants.model_urls.extend(model.endpoint.url(""));
            }
        }
        let flows = flows::check_all(manifest, &classes, &registry)?;
        let sources = sources::check_all(context, &classes)?;
        let evaluators = evaluators::check_all(manifest, &classes)?;
        let notifications = notifications::check_all(context)?;
        classes::check_former_names(manifest, &classes)?;
        Ok(Self {
            classes,
            triggers: triggers::check_triggers(context)?,
            streams: triggers::check_streams(context)?,
            web: web::check(context)?,
            registry,
            flows,
            sources,
            evaluators,
            notifications,
            users: users::check_all(context)?,
            push_up_to,
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TopicTable {
    push_up_to: Spanned<u64>,
}

fn check_topics(manifest: &Manifest) -> Result<BTreeMap<String, u64>> {
    let mut push_up_to = BTreeMap::new();
    for (topic, table) in &manifest.topics {
        let followers = *table.push_up_to.get_ref();
        if followers > MAX_PUSH_UP_TO {
            let message = format!("a push can reach {MAX_PUSH_UP_TO} followers; lower this");
            return Err(manifest.refuse(&table.push_up_to, message));
        }
        push_up_to.insert(topic.clone(), followers);
    }
    Ok(push_up_to)
}
