//! What an app declares, in `torpor.toml` and in its components' descriptions.
//!
//! Each kind of declaration has one file. That holds its table as TOML gives it (`ModelTable`), its
//! checked form (`Model`), and the function that makes the one from the other within a [`Context`].
//! [`Declarations::check`] runs them all. Errors point at the manifest's line.
//!
//! Nothing here knows of versions, of the store, or of how a declaration is carried out.
//!
//! - Checking: `file` is the TOML, `description` is what a component says that it holds, and
//!   `declarations` checks both within a `context`.
//! - Actors: `classes`, `triggers`, and `sources`, whose schedules fire by a `calendar`.
//! - Agents: `models`, `tools`, `rules` (guardrails), `quotas`, `evaluators` and `notifications`.
//!   `oauth` is part of a tool's table. `prices` has what a model's tokens cost, and `registry`
//!   what each class is granted.
//! - End users: `users`.
//! - An app's own routes: `web`.
//! - Flows: `flows` and `flow_nodes`.
//! - Shared by several tables: `values`, `endpoint`, `expression` (CEL), `mapping` and `schema`.
//!   `formats` pins the stored bytes.

mod calendar;
mod classes;
mod context;
mod declarations;
mod description;
mod endpoint;
mod evaluators;
mod expression;
mod file;
mod flow_nodes;
mod flows;
#[cfg(test)]
mod formats;
mod mapping;
mod models;
mod notifications;
mod oauth;
mod prices;
mod quotas;
mod registry;
mod rules;
mod schema;
mod sources;
mod tools;
mod triggers;
mod users;
mod values;
mod web;

#[cfg(feature = "cli")]
pub use self::classes::ClassTable;
pub use self::classes::{ClassSpec, DEFAULT_HISTORY, covers};
pub use self::context::{Context, HostFunction, HostOffer};
pub use self::declarations::Declarations;
pub use self::description::{
    ClassInfo, Description, ProjectionInfo, Signature, ToolInfo, find_member,
};
pub use self::endpoint::{Endpoint, secret_hosts};
pub use self::evaluators::Evaluator;
pub use self::expression::Interpreter;
pub use self::file::{FILE_NAME, Manifest};
pub use self::flow_nodes::{Action, Dependency, Node};
pub use self::flows::Flow;
pub use self::models::{Effort, Learned, Model, ModelKind};
pub use self::notifications::{Format, Notification};
pub use self::oauth::{AuthMethod, OAuth, OAuthGrant, is_secure};
pub use self::prices::{BilledTokens, CacheWrites, Prices};
pub use self::quotas::{Per, Quota};
pub use self::registry::{AgentGrants, Registry};
pub use self::rules::{Verdict, evaluate_rules};
pub use self::schema::Schema;
pub use self::sources::{
    Missed, Overlap, Schedule, Scheme, Source, SourceInfo, SourceKind, Webhook,
};
pub use self::tools::{Tool, ToolKind};
pub use self::triggers::{Cancellation, OnDetach, SCHEDULED_EVENT, StreamInfo, TriggerInfo};
pub use self::users::{KeySource, RemoteKeys, UserIssuer};
pub use self::values::Vars;
#[cfg(feature = "server")]
pub use self::web::{Cors, Reuse};
pub use self::web::{LOCAL_DOMAIN, WEB_CLASS, WebSettings, WebSpec};

fn invalid(message: impl Into<String>) -> crate::Error {
    crate::ErrorKind::InvalidManifest.error(message)
}
