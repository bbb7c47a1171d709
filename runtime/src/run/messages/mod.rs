//! What runs exchange with other cells: the mail that a run receives, and the requests and messages
//! that it sends to its app's governor.

mod admission;
#[cfg(test)]
mod formats;
mod governor;
mod mail;
mod report;
mod start;

pub use self::admission::{AdmissionDecision, AdmissionRequest, Evaluation, EvaluationPoint};
pub use self::governor::{Charge, Governor, GovernorMessage, audit};
pub use self::mail::{Mail, Watcher, grant_mail};
pub use self::report::{EVALUATOR_PREFIX, Report, RunEvent, Score, ToolUse};
pub use self::start::{Start, rejection};
