//! The options of a start.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Usd;
use crate::base::clock::whole_ms;

/// How a run is started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StartOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) priority: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_duration_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tool_calls: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_recursion_depth: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tokens_in: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tokens_out: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_cost_usd: Option<Usd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) job_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) on_behalf_of: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) summary: Option<String>,
}

impl StartOptions {
    /// From 0, critical, to 4, backlog. The default is 2, or a child's parent's.
    pub fn priority(self, priority: u8) -> Self {
        Self {
            priority: Some(priority),
            ..self
        }
    }

    /// Lowers the class's limit on working time.
    pub fn max_duration(self, max_duration: Duration) -> Self {
        Self {
            max_duration_ms: Some(whole_ms(max_duration)),
            ..self
        }
    }

    /// Lowers the class's limit on tool calls.
    pub fn max_tool_calls(self, max: u64) -> Self {
        Self {
            max_tool_calls: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on agents nested as tools.
    pub fn max_recursion_depth(self, max: u64) -> Self {
        Self {
            max_recursion_depth: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on tokens sent.
    pub fn max_tokens_in(self, max: u64) -> Self {
        Self {
            max_tokens_in: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on tokens received.
    pub fn max_tokens_out(self, max: u64) -> Self {
        Self {
            max_tokens_out: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on cost.
    pub fn max_cost_usd(self, max: Usd) -> Self {
        Self {
            max_cost_usd: Some(max),
            ..self
        }
    }

    /// The caller's own id for the job. It is in the run's event, and finds its sanitised view.
    pub fn job_id(self, id: impl Into<String>) -> Self {
        Self {
            job_id: Some(id.into()),
            ..self
        }
    }

    /// The end user for whom it is started. Its report and its audit entry name them.
    pub fn on_behalf_of(self, user: impl Into<String>) -> Self {
        Self {
            on_behalf_of: Some(user.into()),
            ..self
        }
    }

    /// What was asked for, in words that the end user may be shown.
    pub fn summary(self, summary: impl Into<String>) -> Self {
        Self {
            summary: Some(summary.into()),
            ..self
        }
    }
}
