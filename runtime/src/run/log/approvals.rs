//! What the log and the state record of an approval.

use serde::{Deserialize, Serialize};

use crate::{Error, ErrorKind, Timestamp};

/// The part of a run that asks for an approval. Each asker waits for one approval at a time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Asker {
    /// The app's policy, before the run begins.
    Policy,
    /// The effect that the run is in.
    Effect,
    /// A node of a flow.
    Node(String),
    /// A new run, which asks again for the approval that it inherited in the entry of this number.
    Inherited(u64),
}

impl Asker {
    pub fn is_inherited(&self) -> bool {
        matches!(self, Self::Inherited(_))
    }
}

/// A request for approval whose asker has not yet consumed the decision.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Awaited {
    /// The number of the entry that made the request.
    pub seq: u64,
    pub asker: Asker,
    pub deadline: Option<Timestamp>,
    pub decision: Option<Decision>,
}

impl Awaited {
    /// The id by which users know this request of the run `run`.
    pub fn id(&self, run: &str) -> String {
        format!("{run}-{}", self.seq)
    }
}

/// The answer to a request for approval.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema)]
#[non_exhaustive]
pub struct Decision {
    /// Whether it may go ahead.
    pub approved: bool,
    /// Who decided; `None` if the deadline passed first.
    pub by: Option<String>,
    /// What they said.
    pub comment: String,
}

impl Decision {
    /// The error of the work that this decision has rejected.
    pub(crate) fn refusal(&self) -> Error {
        let verdict = match &self.by {
            Some(by) => format!("{by} rejected it"),
            None => "it was not approved".into(),
        };
        let message = format!("{verdict}: {}", self.comment);
        ErrorKind::ApprovalRejected.error(message.trim_end_matches(": "))
    }
}
