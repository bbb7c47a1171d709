//! Who looks over an app's runs, as the manifest declares it: evaluators, and where reviewers are notified.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use toml::Spanned;

use super::RetryTable;
use super::endpoint::{Endpoint, EndpointKeys};
use crate::Result;
use crate::app::{Assembly, Class};
use crate::base::retry::Retry;
use crate::base::text;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EvaluatorTable {
    start: Spanned<String>,
    of: Vec<Spanned<String>>,
}

/// A run handler that scores the runs of others.
pub struct Evaluator {
    pub class: String,
    pub handler: String,
    /// Each is `CLASS` or `CLASS/HANDLER`.
    of: Vec<String>,
}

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

/// Where requests for approval are announced.
pub struct Notification {
    pub endpoint: Endpoint,
    /// It signs the body, and is never sent.
    pub secret: String,
    pub format: Format,
    pub retry: Retry,
}

/// Whether one of `paths`, each `CLASS` or `CLASS/MEMBER`, stands for that member.
pub fn covers<'a>(paths: impl IntoIterator<Item = &'a String>, class: &str, member: &str) -> bool {
    paths.into_iter().any(|path| {
        path.split_once('/')
            .map_or(path == class, |parts| parts == (class, member))
    })
}

impl Evaluator {
    pub fn scores(&self, class: &str, handler: &str) -> bool {
        covers(&self.of, class, handler)
    }
}

impl Assembly<'_> {
    pub(crate) fn evaluators(
        &self,
        classes: &BTreeMap<String, Class>,
    ) -> Result<BTreeMap<String, Evaluator>> {
        let mut evaluators = BTreeMap::new();
        for (name, table) in &self.manifest.evaluators {
            self.manifest.within(name, |name| {
                text::check_identifier(name, "the evaluator's name")
            })?;
            for path in table
                .of
                .iter()
                .filter(|path| !classes.contains_key(path.get_ref()))
            {
                self.run_handler(path, classes)?;
            }
            let (class, handler) = self.run_handler(&table.start, classes)?;
            let of = table.of.iter().map(|path| path.get_ref().clone()).collect();
            evaluators.insert(name.get_ref().clone(), Evaluator { class, handler, of });
        }
        Ok(evaluators)
    }

    pub(crate) fn notifications(&self) -> Result<BTreeMap<String, Arc<Notification>>> {
        let mut notifications = BTreeMap::new();
        for (name, table) in &self.manifest.notifications {
            for name in [name, &table.secret] {
                self.manifest
                    .within(name, |name| text::check_identifier(name, "the name"))?;
            }
            let keys = EndpointKeys {
                url: &table.url,
                secret: &None,
                headers: &BTreeMap::new(),
            };
            let notification = Notification {
                endpoint: self.endpoint(format!("notifications.{name}"), &keys)?,
                secret: table.secret.get_ref().clone(),
                format: table.format,
                retry: self.retry(
                    &table.retry,
                    Retry {
                        attempts: 20,
                        ..Retry::default()
                    },
                )?,
            };
            notifications.insert(name.get_ref().clone(), Arc::new(notification));
        }
        Ok(notifications)
    }
}
