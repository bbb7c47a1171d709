//! Incidents: what went wrong, kept by the cell that it happened to and listed for the whole app.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::base::text;
use crate::cell::{Cells, Turn};
use crate::store::keys::{self, Index};
use crate::store::{Scan, record};
use crate::{Page, Paging, Result, Timestamp};

/// What an incident is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum IncidentKind {
    /// A run failed.
    Failure,
    /// A run reached one of its limits, or the app its ceiling.
    BudgetOverrun,
    /// A start or a tool call was denied.
    PolicyViolation,
    /// Runs wait for each other.
    Deadlock,
    /// A run or an actor is far busier than is usual.
    Anomaly,
}

/// How soon an incident needs someone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Severity {
    /// A guard did its job, or something looks odd.
    Warning,
    /// Work was lost.
    Error,
    /// Work is stuck until someone acts.
    Critical,
}

/// Something that went wrong.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Incident {
    /// What it is about.
    #[serde(rename = "type")]
    pub kind: IncidentKind,
    /// How soon it needs someone.
    pub severity: Severity,
    /// What happened, in words.
    pub message: String,
    /// Details, which depend on its kind.
    pub context: Value,
    /// The actor, as `class/name`.
    pub actor: String,
    /// The run, if there is one.
    pub run: Option<String>,
    /// When it was raised.
    pub at: Timestamp,
}

impl Incident {
    pub(crate) fn new(
        kind: IncidentKind,
        severity: Severity,
        message: impl Into<String>,
        context: Value,
    ) -> Self {
        let message = text::excerpt(&message.into(), 2048);
        Self {
            kind,
            severity,
            message,
            context,
            actor: String::new(),
            run: None,
            at: Timestamp::default(),
        }
    }

    /// Adds the incident to its app's list, and returns its key there.
    pub(crate) fn list(&mut self, turn: &mut Turn) -> Vec<u8> {
        self.at = turn.now();
        let key = [
            prefix(turn.id().app()),
            keys::timed(self.at, text::random_id().as_bytes()),
        ]
        .concat();
        turn.set_index(Index::Incidents, &key, Some(&record::json(self)));
        key
    }
}

/// The prefix of an app's keys in [`Index::Incidents`].
pub fn prefix(app: &str) -> Vec<u8> {
    keys::names(&[app])
}

/// The app's incidents, the newest first.
pub async fn of_app(cells: &Cells, app: &str, paging: &Paging) -> Result<Page<Incident>> {
    let scan = paging.narrow(Scan::prefix(&prefix(app)).reversed(true))?;
    let rows = cells.index(Index::Incidents, scan).await?;
    paging.page(rows, |(_, value)| record::decode_json(&value))
}
