//! Routes for approvals.

use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Capability::{ApprovalsDecide, RunsRead};
use crate::access::GrantScope;
use crate::api::access::Guard;
use crate::api::body::JsonBody;
use crate::api::extract::Query;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::{Approval, Page, Paging, Result, RunFilter, RunInfo};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/approvals",
        Guard::Somewhere(RunsRead),
        "List open approvals",
        approvals,
    );
    routes.post(
        "/v1/apps/{app}/approvals/{approval}/approve",
        ApprovalsDecide,
        "Approve",
        async |target, body| decide(target, true, body).await,
    );
    routes.post(
        "/v1/apps/{app}/approvals/{approval}/reject",
        ApprovalsDecide,
        "Reject",
        async |target, body| decide(target, false, body).await,
    );
}

#[derive(Deserialize, JsonSchema)]
struct ApprovalFilter {
    /// Only those of runs that work for the end user with this id.
    user: Option<String>,
    /// Only those that ask the end user, or only those that ask an operator.
    for_user: Option<bool>,
}

async fn approvals(
    AppTarget(app, ..): AppTarget,
    Query(ApprovalFilter { user, for_user }): Query<ApprovalFilter>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Approval>>> {
    let runs = match user {
        Some(user) => RunFilter::default().user(user),
        None => RunFilter::default(),
    };
    let mut page = app.approvals_of(&runs, &paging).await?;
    page.items
        .retain(|approval| app.principal.may(RunsRead, &GrantScope::approval(approval)));
    if let Some(for_user) = for_user {
        page.items.retain(|approval| approval.for_user == for_user);
    }
    Ok(Json(page))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Comment {
    comment: Option<String>,
}

async fn decide(
    AppTarget(app, id, _): AppTarget,
    approved: bool,
    JsonBody(Comment { comment }): JsonBody<Comment>,
) -> Result<Json<RunInfo>> {
    let comment = comment.unwrap_or_default();
    app.decide(&id, approved, &comment).await.map(Json)
}
