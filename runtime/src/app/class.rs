//! A class in one version of its app.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;

use super::loader::Loaded;
use super::migrations::Migrations;
use crate::base::error::contain_panic;
use crate::base::retry::Retry;
use crate::base::text;
use crate::cell::CellId;
use crate::manifest::{AgentGrants, ClassInfo, HostFunction, Schema, Vars, find_member};
use crate::sandbox::Grants;
use crate::telemetry::TurnMeters;
use crate::{ErrorKind, Limits, Result};

/// A class's code, with all that the code is granted.
pub struct Class {
    /// The class's name in this version.
    pub name: String,
    /// The class's name in its actors' ids and in all records: [its first](super::class_names).
    pub stored_name: String,
    /// By stored name, this version's name for each of the app's classes that has been renamed.
    pub(super) renamed: Arc<BTreeMap<String, String>>,
    /// By projection, the earlier component whose rows the manifest declares to be still right.
    pub same_meaning: BTreeMap<String, String>,
    pub version: u64,
    pub info: ClassInfo,
    pub component: Arc<Loaded>,
    pub migrations: Arc<Migrations>,
    pub grants: Arc<Grants>,
    pub vars: Arc<Vars>,
    /// How far back its actors can be restored. Zero if history is off.
    pub history: std::time::Duration,
    pub retry: Retry,
    pub run_retry: Retry,
    pub fact_schemas: BTreeMap<String, Schema>,
    pub run_schemas: BTreeMap<String, Schema>,
    /// The run handlers whose runs start only once they are approved.
    pub require_approval: Vec<String>,
    pub meters: TurnMeters,
    pub agent: AgentGrants,
    pub(super) functions: BTreeMap<String, HostFunction>,
}

impl Class {
    /// This version's name for the class of any of the app's actors. Guests are told this name.
    pub fn class_name_of<'a>(&'a self, actor: &'a CellId) -> &'a str {
        self.renamed
            .get(actor.class())
            .map_or(actor.class(), String::as_str)
    }

    pub fn limits(&self) -> &Limits {
        &self.grants.limits
    }

    pub fn check_method(&self, method: &str) -> Result<()> {
        self.find(&self.info.methods, "method", method)?;
        Ok(())
    }

    pub fn check_run(&self, handler: &str) -> Result<()> {
        self.find(&self.info.runs, "run handler", handler)?;
        Ok(())
    }

    /// As [`Class::check_run`], for a handler that a caller can start.
    pub fn check_startable(&self, handler: &str) -> Result<()> {
        self.info.check_startable(&self.name, handler)
    }

    /// Checks a message's name. It must be a method's, unless a run drains the inbox.
    pub fn check_message(&self, method: &str) -> Result<()> {
        if self.info.inbox.is_some() {
            text::check_identifier(method, "the message's name")
        } else {
            self.check_method(method)
        }
    }

    /// Finds a member of the class. If `among` lacks it, the error lists the choices.
    pub fn find<'a, T>(
        &self,
        among: &'a BTreeMap<String, T>,
        what: &str,
        wanted: &str,
    ) -> Result<&'a T> {
        find_member(&self.name, among, what, wanted)
    }

    /// A call of a host function for `caller`, which does nothing until it is polled.
    pub fn call_host(
        &self,
        caller: &CellId,
        name: &str,
        argument: &str,
    ) -> Result<BoxFuture<'static, Result<String>>> {
        let function = self.functions.get(name).cloned().ok_or_else(|| {
            let table = &self.grants.table;
            ErrorKind::Forbidden.error(format!(
                "`{table}` may not call the host function `{name}`\n  \
                 if the host offers it, add to torpor.toml:\n    \
                 [{table}]\n    functions = [{name:?}]"
            ))
        })?;
        let caller = caller.clone();
        let argument = text::payload(argument, "the argument", self.limits())?;
        let what = format!("the host function `{name}`");
        let call = async move { function(caller, argument).await };
        Ok(async move { contain_panic(&what, call).await }.boxed())
    }
}
