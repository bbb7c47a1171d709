//! Routes for the audit chain.

use std::borrow::Cow;

use axum::Json;
use schemars::{JsonSchema, Schema, SchemaGenerator};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use crate::Capability::{AccessManage, AuditRead};
use crate::api::extract::Query;
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::{Page, Paging, Result, Timestamp};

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
    /// Whether to open the sealed members. The entries then do not match their signatures.
    #[serde(default)]
    reveal: bool,
}

async fn audit(
    AppTarget(app, ..): AppTarget,
    Query(range): Query<AuditRange>,
    Query(paging): Query<Paging>,
) -> Result<CustomResponse<AuditPage>> {
    let chains = app.readable_audit().await?;
    let mut page = chains
        .entries(app.name(), range.from, range.reverse, &paging)
        .await?;
    if range.reveal {
        page = chains.reveal(app.name(), page).await?;
    }
    Ok(CustomResponse::new(Json(page)))
}

/// One entry of an app's audit chain.
// The route passes on the very text that was signed, so this type only describes that text.
#[derive(JsonSchema)]
#[allow(dead_code)]
struct AuditEntry {
    seq: u64,
    at: Timestamp,
    app: String,
    /// Who acted.
    principal: String,
    action: String,
    outcome: String,
    /// Its members depend on the action.
    details: Map<String, Value>,
    /// The hash of the entry before.
    prev: String,
    /// The public key that verifies the signature.
    key: String,
    hash: String,
    signature: String,
}

/// Describes a page of JSON values that are each an [`AuditEntry`]. It names both schemas, because
/// generated clients know the response as `AnyValuePage`.
struct AuditPage;

impl JsonSchema for AuditPage {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "AuditPage".into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let entries = generator.subschema_for::<Page<AuditEntry>>();
        let mut schema = generator.subschema_for::<Page<Box<RawValue>>>();
        schema.insert("allOf".into(), json!([entries]));
        schema
    }
}
