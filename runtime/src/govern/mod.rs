//! Governance: which runs may start, what they cost, and how long they are kept.
//!
//! Each app has one governor, a cell. Its turns put the app's admissions, settings changes and
//! audit entries in one order. [`Governors`] is that cell's behaviour. It passes each request,
//! message and due work to the part that handles it.
//!
//! To add a policy rule, see `admission/policy.rs`.
//!
//! - The cell: `governor_cells` opens it, and `requests` and `mail` handle what reaches it.
//!   `formats` pins the stored bytes.
//! - Starts: `admission` decides, and `evaluations` records each decision.
//! - Settings: `settings` defines them, `settings_editor` changes them, `actor_names` catches
//!   mistyped names, and `controls` lists those in effect.
//! - Spending: `costs`, `ceiling` and `quotas`. `model_checks` pays for the checks of models.
//! - Ended runs: `events` numbers them, `baseline` detects unusual ones, and `retention` removes
//!   old ones.
//! - `erasure` erases an actor or a run, and deletes an app.
//! - `notifications` tells reviewers of requests for approval.

mod actor_names;
mod admission;
mod baseline;
mod ceiling;
mod controls;
mod costs;
mod erasure;
mod evaluations;
mod events;
#[cfg(test)]
mod formats;
mod governor_cells;
mod leased_calls;
mod mail;
mod model_checks;
mod notifications;
mod quotas;
mod requests;
mod retention;
mod settings;
mod settings_editor;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::{BoxFuture, FutureExt};

use self::admission::Admissions;
#[cfg(feature = "cli")]
pub use self::admission::policy::dark_launch_position;
pub(crate) use self::admission::sweeps::Cancel;
pub use self::controls::{Control, ControlSource};
use self::costs::Costs;
pub use self::costs::{Cost, Dimension, Spending, Stat};
pub use self::erasure::erase;
use self::evaluations::Evaluations;
use self::events::Events;
use self::governor_cells::GovernorCells;
pub use self::notifications::Notifiers;
pub use self::quotas::{QuotaInfo, Quotas};
pub use self::retention::Removed;
use self::retention::Retention;
pub use self::retention::preview::RetentionPreview;
pub use self::settings::{BillingPeriod, Settings};
use self::settings_editor::SettingsEditor;
pub(crate) use self::settings_editor::set_entry;
use crate::Result;
use crate::access::Tokens;
use crate::audit::AuditChains;
use crate::cell::{Behaviour, CellId, Kind, Route, Turn, Work};
use crate::run::Runs;
use crate::store::record;

/// The governors of all apps.
pub struct Governors {
    pub editor: SettingsEditor,
    pub evaluations: Evaluations,
    pub events: Events,
    pub costs: Costs,
    pub retention: Retention,
    admissions: Admissions,
    cells: GovernorCells,
    runs: Arc<Runs>,
    audit: Arc<AuditChains>,
    /// Tokens are rows of the governor's cell, so a change to that cell refreshes their watches.
    tokens: Arc<Tokens>,
    /// Held while settings are loaded, so that an earlier state never overwrites a later one.
    loading: tokio::sync::Mutex<()>,
}

impl Governors {
    pub fn new(runs: &Arc<Runs>, audit: Arc<AuditChains>, tokens: Arc<Tokens>) -> Self {
        let cells = GovernorCells::new(runs.cells.clone(), runs.apps.clone());
        let evaluations = Evaluations::new(cells.clone(), audit.clone());
        Self {
            editor: SettingsEditor::new(cells.clone(), runs.clone(), audit.clone()),
            admissions: Admissions::new(runs.clone(), evaluations.clone()),
            evaluations,
            events: Events::new(cells.clone()),
            costs: Costs::new(cells.clone(), runs.clone()),
            retention: Retention::new(cells.clone(), runs.clone()),
            cells,
            runs: runs.clone(),
            audit,
            tokens,
            loading: Default::default(),
        }
    }

    /// The app's settings, with each class under its stored name.
    pub async fn settings(&self, app: &str) -> Result<Settings> {
        Settings::read(&self.cells.view(app).await?).await
    }

    /// The controls of each class, of each handler, and of each actor that a setting names.
    pub async fn controls(&self, app: &str) -> Result<Vec<Control>> {
        let deployment = self.cells.apps().current(app)?;
        controls::list(&self.cells.view(app).await?, &deployment).await
    }

    /// Updates this node's copy of which actors are isolated and which classes are halted.
    async fn load_isolation(&self, app: &str) -> Result<()> {
        let _loading = self.loading.lock().await;
        let settings = self.settings(app).await?;
        self.runs.set_halted(app, &settings.halted);
        let actors = settings
            .isolated
            .iter()
            .filter_map(|entry| entry.split_once('/'))
            .map(|(class, name)| CellId::new(Kind::Actor, app, class, name));
        self.runs.actors.isolation().replace(app, actors);
        Ok(())
    }
}

impl Behaviour for Governors {
    fn refresh(self: Arc<Self>, only: Option<String>) -> BoxFuture<'static, Result<()>> {
        async move {
            erasure::forget_in_memory(&self, only.as_deref()).await;
            for app in self.cells.apps().names().iter() {
                if only.as_ref().is_none_or(|only| only == app) {
                    self.load_isolation(app).await?;
                    self.tokens.refresh_watches(app).await?;
                }
            }
            Ok(())
        }
        .boxed()
    }

    fn on_due(self: Arc<Self>, governor: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        async move {
            match work {
                Work::Sweep => self.admissions.sweep(&governor).await,
                Work::Erase => erasure::advance(&self, &governor).boxed().await,
                Work::ModelChecks => self.charge_lapsed_calls(&governor).await,
                Work::Retention => self.retention.prune(governor.app()).await.map(drop),
                _ => self.admissions.reconcile(&governor).await,
            }
        }
        .boxed()
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        from: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        async move {
            if from.kind() == Kind::Run {
                self.accept_from_run(turn, record::decode_json(&body)?)
                    .await
            } else {
                self.accept_event(turn, record::decode_json(&body)?).await
            }
        }
        .boxed()
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        let mut routes = requests::routes(&self);
        routes.extend(erasure::routes(&self));
        routes
    }
}
