//! Governance: who may do what, which runs may begin, what they cost, and the signed record of it all.
//!
//! Each app has one governor, a cell. Its turns put the app's admissions, settings and audit entries in one order.

mod admission;
mod ceiling;
mod controls;
mod costs;
#[cfg(test)]
mod formats;
mod notifications;
mod quotas;
mod records;
mod requests;
mod retention;
mod settings;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;

#[cfg(feature = "cli")]
pub use self::admission::policy::dark_launch_position;
pub(crate) use self::admission::sweeps::Cancel;
pub use self::controls::{Control, ControlSource};
pub use self::costs::{Cost, Dimension, Spending, Stat};
pub use self::notifications::Notifiers;
pub use self::quotas::{QuotaInfo, Quotas};
pub use self::retention::Removed;
pub use self::retention::preview::RetentionPreview;
pub use self::settings::{BillingPeriod, Settings};
use crate::access::Tokens;
use crate::app::Apps;
use crate::audit::AuditChains;

use crate::Result;
use crate::cell::{Behaviour, CellId, Cells, Kind, Route, Turn, View, Work};
use crate::run::Runs;
use crate::store::record;
use crate::telemetry::{Announcement, governor};

/// The governors of all apps.
pub struct Governors {
    cells: Arc<Cells>,
    apps: Arc<Apps>,
    runs: Arc<Runs>,
    audit: Arc<AuditChains>,
    /// Tokens are rows of the governor's cell, so a change to that cell refreshes their watches.
    tokens: Arc<Tokens>,
    /// Held while settings are loaded, so that an earlier state never overwrites a later one.
    loading: tokio::sync::Mutex<()>,
}

impl Governors {
    pub fn new(runs: &Arc<Runs>, audit: Arc<AuditChains>, tokens: Arc<Tokens>) -> Self {
        Self {
            cells: runs.cells.clone(),
            apps: runs.apps.clone(),
            runs: runs.clone(),
            audit,
            tokens,
            loading: Default::default(),
        }
    }

    async fn turn(&self, app: &str) -> Result<Turn> {
        self.apps.check(app)?;
        self.cells.turn(&governor(app)).await
    }

    async fn view(&self, app: &str) -> Result<View> {
        self.apps.check(app)?;
        self.cells.view(&governor(app)).await
    }
}

impl Behaviour for Governors {
    fn refresh(self: Arc<Self>, app: Option<String>) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            for app in self
                .apps
                .names()
                .iter()
                .filter(|name| app.as_ref().is_none_or(|app| app == *name))
            {
                self.load_isolation(app).await?;
                self.tokens.refresh_watches(app).await?;
            }
            Ok(())
        })
    }

    fn on_due(self: Arc<Self>, governor: CellId, work: Work) -> BoxFuture<'static, Result<()>> {
        Box::pin(async move {
            match work {
                Work::Sweep => self.sweep(&governor).await,
                Work::Retention => self.prune(governor.app()).await.map(drop),
                _ => self.check_places(&governor).await,
            }
        })
    }

    fn accept<'a>(
        self: Arc<Self>,
        turn: &'a mut Turn,
        from: &'a CellId,
        body: Bytes,
    ) -> BoxFuture<'a, Result<()>> {
        Box::pin(async move {
            if from.kind() == Kind::Run {
                return self.take_notice(turn, record::decode_json(&body)?).await;
            }
            match record::decode_json(&body)? {
                Announcement::Audit(deed) => self.audit.append(turn, deed).await,
                Announcement::Incident(mut incident) => {
                    incident.list(turn);
                    Ok(())
                }
            }
        })
    }

    fn routes(self: Arc<Self>) -> Vec<Route> {
        requests::routes(&self)
    }
}
