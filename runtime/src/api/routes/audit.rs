//! Routes for the audit chain.

use axum::Json;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::Capability::{AccessManage, AuditRead};
use crate::api::extract::Query;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::{Page, Paging, Result};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/audit",
        AuditRead,
        "Read the audit chain",
        audit,
    );
    routes.get(
        "/v1/apps/{app}/audit/head",
        AuditRead,
        "Show the audit chain's head",
        async |AppTarget(app, ..)| app.audit_head().await.map(Json),
    );
    routes.get(
        "/v1/apps/{app}/audit/check",
        AuditRead,
        "Verify the audit chain's last entries",
        async |AppTarget(app, ..)| app.check_audit().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/audit/rotate",
        AccessManage,
        "Rotate the audit key",
        async |AppTarget(app, ..)| app.rotate_audit_key().await.map(Json),
    );
}

#[derive(Deserialize, JsonSchema)]
struct AuditRange {
    /// The lowest sequence number to return.
    #[serde(default)]
    from: u64,
    #[serde(default)]
    reverse: bool,
}

async fn audit(
    AppTarget(app, ..): AppTarget,
    Query(range): Query<AuditRange>,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Box<RawValue>>>> {
    app.parts()
        .governors
        .audit(app.name(), range.from, range.reverse, &paging)
        .await
        .map(Json)
}
