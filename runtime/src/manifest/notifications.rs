//! Notifications: the endpoints that are told of requests for approval.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::Context;
use super::endpoint::{Endpoint, EndpointKeys};
use super::values::RetryTable;
use crate::Result;
use crate::base::retry::Retry;

const DEFAULT_ATTEMPTS: u32 = 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NotificationTable {
    url: Spanned<String>,
    pub secret: Spanned<String>,
    #[serde(default)]
    format: Format,
    #[serde(default)]
    retry: RetryTable,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Format {
    #[default]
    Standard,
    Slack,
}

pub struct Notification {
    pub endpoint: Endpoint,
    /// The name of the secret that signs the body. Its value is never sent.
    pub secret: String,
    pub format: Format,
    pub retry: Retry,
}

pub fn check_all(context: &Context) -> Result<BTreeMap<String, Arc<Notification>>> {
    let manifest = context.manifest;
    let mut notifications = BTreeMap::new();
    for (name, table) in &manifest.notifications {
        manifest.check_identifier(name, "the name")?;
        manifest.check_identifier(&table.secret, "the name")?;
        let keys = EndpointKeys {
            url: &table.url,
            secret: None,
            headers: &BTreeMap::new(),
        };
        let notification = Notification {
            endpoint: keys.check(context, format!("notifications.{name}"))?,
            secret: table.secret.get_ref().clone(),
            format: table.format,
            retry: table.retry.check(manifest, DEFAULT_ATTEMPTS)?,
        };
        notifications.insert(name.get_ref().clone(), Arc::new(notification));
    }
    Ok(notifications)
}
