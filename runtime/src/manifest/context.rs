//! What a manifest's tables are checked against.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use toml::Spanned;

use super::{Cancellation, Description, Manifest, ToolInfo, Vars};
use crate::cell::CellId;
use crate::sandbox::Logs;
use crate::sandbox::egress::{Allowlist, Secrets};
use crate::{Limits, Result};

/// A function of the embedding program: it takes the calling actor and JSON, and returns JSON.
pub type HostFunction =
    Arc<dyn Fn(CellId, String) -> BoxFuture<'static, Result<String>> + Send + Sync>;

/// What the host has for a manifest to ask for.
pub struct HostOffer<'a> {
    /// The defaults of each class's limits, and their ceilings.
    pub limits: &'a Limits,
    pub egress_ceiling: Option<Arc<Allowlist>>,
    /// The values that a model's `provider` can have.
    pub providers: &'a [&'static str],
    pub functions: &'a BTreeMap<String, HostFunction>,
    pub native_triggers: &'a BTreeMap<String, Cancellation>,
    pub native_tools: &'a BTreeMap<String, (ToolInfo, HostFunction)>,
}

/// A manifest, with all that its checks need from outside the file.
pub struct Context<'a> {
    pub manifest: &'a Manifest,
    /// The manifest's variables, after overrides.
    pub vars: &'a Vars,
    /// The description of each of [`Manifest::components`], by its path.
    pub descriptions: BTreeMap<&'a str, &'a Description>,
    pub host: HostOffer<'a>,
    /// The app's secrets, with none granted.
    pub secrets: &'a Secrets,
    pub logs: &'a Arc<Logs>,
    /// Whether to refuse a manifest that asks for more than the host offers. A version that is
    /// stored already gets what there is, since the operator may have changed the offer since.
    pub strict: bool,
}

impl Context<'_> {
    pub(super) fn description(&self, component: &str) -> &Description {
        self.descriptions[component]
    }

    pub(super) fn main_description(&self) -> &Description {
        self.description(self.manifest.main_component().get_ref())
    }

    /// Limits `egress` to the operator's ceiling. `source` is the entry that asks for it.
    pub(super) fn under_ceiling(
        &self,
        egress: Allowlist,
        source: &Spanned<String>,
    ) -> Result<Allowlist> {
        let egress = egress.under(self.host.egress_ceiling.clone());
        if self.strict {
            self.manifest.check(source, |_| egress.check_ceiling())?;
        }
        Ok(egress)
    }
}
