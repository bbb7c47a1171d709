//! The routes, one file for each subject. Each file's `add` is its part of the table of routes, and
//! the handlers follow it.
//!
//! - Apps: `apps`, `secrets`, `mcp_servers`, `settings`, `tokens`, `models`, `pools` and `audit`.
//! - Actors: `actors`, `conversations`, `sql`, `ledger`, `restore`, `intents`, `sockets` and `streams`.
//! - Runs: `runs`, `reruns`, `jobs`, `approvals`, `artifacts`, and `observe` for reports and costs.
//! - What starts work: `sources` (schedules and webhooks), `topics` and `mcp`.
//! - `erasure` erases actors and runs, and deletes apps.
//! - The server itself: `system` (probes, metrics, backups, the cluster) and `dashboard`.

mod actors;
mod approvals;
mod apps;
mod artifacts;
mod audit;
mod conversations;
mod dashboard;
mod erasure;
mod feeds;
mod intents;
mod jobs;
mod ledger;
mod mcp;
mod mcp_servers;
mod models;
mod observe;
mod pools;
mod reruns;
mod restore;
mod runs;
mod secrets;
mod settings;
mod sockets;
mod sources;
mod sql;
mod streams;
mod system;
mod tokens;
mod topics;

use axum::Json;

use super::router::Routes;
use crate::Page;

pub fn add_all(routes: &mut Routes) {
    actors::add(routes);
    approvals::add(routes);
    apps::add(routes);
    artifacts::add(routes);
    audit::add(routes);
    conversations::add(routes);
    sql::add(routes);
    dashboard::add(routes);
    erasure::add(routes);
    feeds::add(routes);
    intents::add(routes);
    jobs::add(routes);
    ledger::add(routes);
    mcp::add(routes);
    mcp_servers::add(routes);
    models::add(routes);
    observe::add(routes);
    pools::add(routes);
    reruns::add(routes);
    restore::add(routes);
    runs::add(routes);
    secrets::add(routes);
    settings::add(routes);
    sockets::add(routes);
    sources::add(routes);
    streams::add(routes);
    system::add(routes);
    tokens::add(routes);
    topics::add(routes);
}

/// The response for a list that is short enough to need no paging.
fn single_page<T>(items: Vec<T>) -> Json<Page<T>> {
    Json(Page { items, next: None })
}
