//! What the operator decides, whatever a manifest says.

use std::collections::{BTreeMap, HashMap};
use std::path::PathBuf;
use std::sync::Arc;

use super::Overridable;
use crate::Limits;
use crate::manifest::{Cancellation, HostFunction, HostOffer, ToolInfo, Vars};
use crate::sandbox::egress::Allowlist;
use crate::telemetry::{Metrics, Tracer};

/// The host's settings for all of its apps.
#[derive(Clone, Default)]
pub struct HostConfig {
    pub limits: Limits,
    pub egress_ceiling: Option<Arc<Allowlist>>,
    /// Overrides of the apps' variables.
    pub vars: Vars,
    /// The folders that guests can read, by app and class.
    pub folders: HashMap<(String, String), PathBuf>,
    /// The apps that a server deploys as it starts. `None` in an embedding program, which can
    /// deploy any app at any time.
    pub upcoming_apps: Option<Vec<Overridable>>,
    pub functions: BTreeMap<String, HostFunction>,
    /// The values that a model's `provider` can have.
    pub providers: Vec<&'static str>,
    /// The native triggers.
    pub triggers: BTreeMap<String, Cancellation>,
    /// The native tools.
    pub tools: BTreeMap<String, (ToolInfo, HostFunction)>,
    /// Whether a run gives up its instance whenever it waits.
    pub replay_at_every_wait: bool,
    /// Whether the host's own signature can stand in for that of any issuer of users' tokens.
    pub accepts_test_tokens: bool,
    pub tracer: Tracer,
    pub metrics: Arc<Metrics>,
}

impl HostConfig {
    /// The part that a manifest is checked against.
    pub(super) fn offer(&self) -> HostOffer<'_> {
        HostOffer {
            limits: &self.limits,
            egress_ceiling: self.egress_ceiling.clone(),
            providers: &self.providers,
            functions: &self.functions,
            native_triggers: &self.triggers,
            native_tools: &self.tools,
        }
    }
}
