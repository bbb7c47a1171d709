//! Routes for secrets, approvals, pools and quotas.

use axum::Json;
use http::StatusCode;
use serde::Deserialize;

use super::extract::{Body, Of, Query, Target};
use super::routes::{Guard, Routes};
use super::whole;
use crate::Capability::*;
use crate::access::Scope;
use crate::base::limits::parse_duration;
use crate::{Approval, ErrorKind, Page, Paging, PoolHealth, PoolInfo, PoolSlot, Result, RunInfo};

pub fn add(routes: &mut Routes) {
    routes.get(
        "A/secrets",
        SecretsManage,
        "List secrets",
        async |Of(app, ..)| app.secrets().await.map(whole),
    );
    routes.put("A/secrets/{id}", SecretsManage, "Set a secret", set_secret);
    routes.delete(
        "A/secrets/{id}",
        SecretsManage,
        "Delete a secret",
        delete_secret,
    );
    routes.get(
        "A/approvals",
        Guard::Somewhere(RunsRead),
        "List open approvals",
        approvals,
    );
    routes.post(
        "A/approvals/{approval}/approve",
        ApprovalsDecide,
        "Approve",
        async |of, body| decide(of, true, body).await,
    );
    routes.post(
        "A/approvals/{approval}/reject",
        ApprovalsDecide,
        "Reject",
        async |of, body| decide(of, false, body).await,
    );
    routes.get("A/pools", AppRead, "List pools", async |Of(app, ..)| {
        app.pools().await.map(whole)
    });
    routes.put(
        "A/pools/{pool}/health",
        PoolsUse,
        "Report a pool's health",
        report,
    );
    routes.post("A/pools/{pool}/slots", PoolsUse, "Take a slot", acquire);
    routes.delete(
        "A/pools/{pool}/slots/{slot}",
        PoolsUse,
        "Give a slot back",
        release,
    );
    routes.get(
        "A/quotas",
        AppRead,
        "Show the app's quotas",
        async |Of(app, ..)| app.quotas().await.map(whole),
    );
    routes.get(
        "X/quotas",
        ActorsRead,
        "Show an actor's quotas",
        async |Target(actor, _): Target| actor.quotas().await.map(whole),
    );
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewSecret {
    value: String,
    /// Pins it to these. With none, it keeps the pin that it has.
    #[serde(default)]
    hosts: Vec<String>,
    /// Removes its pin.
    #[serde(default)]
    unpin: bool,
}

async fn set_secret(Of(app, name, _): Of, body: Result<Body<NewSecret>>) -> Result<StatusCode> {
    // The parser's own message could quote the value.
    let malformed = |_| {
        ErrorKind::InvalidRequest
            .error(r#"the body must be {"value": TEXT, "hosts": [TEXT], "unpin": BOOLEAN}"#)
    };
    let Body(NewSecret {
        value,
        hosts,
        unpin,
    }) = body.map_err(malformed)?;
    let hosts: Vec<&str> = hosts.iter().map(String::as_str).collect();
    if !unpin {
        app.set_secret(&name, &value, &hosts).await?;
    } else if hosts.is_empty() {
        app.set_unpinned_secret(&name, &value).await?;
    } else {
        return Err(ErrorKind::InvalidRequest.error("give `hosts` or `unpin`, not both"));
    }
    Ok(StatusCode::NO_CONTENT)
}

async fn delete_secret(Of(app, name, _): Of) -> Result<StatusCode> {
    app.delete_secret(&name)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

async fn approvals(Of(app, ..): Of, Query(paging): Query<Paging>) -> Result<Json<Page<Approval>>> {
    let mut page = app.approvals(&paging).await?;
    page.items
        .retain(|approval| app.principal.may(RunsRead, &Scope::approval(approval)));
    Ok(Json(page))
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Comment {
    comment: Option<String>,
}

async fn decide(
    Of(app, id, _): Of,
    approved: bool,
    Body(Comment { comment }): Body<Comment>,
) -> Result<Json<RunInfo>> {
    app.decide(&id, approved, &comment.unwrap_or_default())
        .await
        .map(Json)
}

async fn report(Of(app, pool, _): Of, Body(health): Body<PoolHealth>) -> Result<Json<PoolInfo>> {
    app.report_pool(&pool, health).await.map(Json)
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct Lifetime {
    lifetime: Option<String>,
}

async fn acquire(
    Of(app, pool, _): Of,
    Body(Lifetime { lifetime }): Body<Lifetime>,
) -> Result<(StatusCode, Json<PoolSlot>)> {
    let lifetime = parse_duration(lifetime.as_deref().unwrap_or("5m"))?;
    Ok((
        StatusCode::CREATED,
        Json(app.try_acquire_slot(&pool, lifetime).await?),
    ))
}

async fn release(Of(app, pool, id): Of) -> Result<StatusCode> {
    app.release_slot(&pool, &id)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
