//! Routes for secrets.

use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::single_page;
use crate::Capability::SecretsManage;
use crate::api::body::JsonBody;
use crate::api::router::Routes;
use crate::api::target::AppTarget;
use crate::{ErrorKind, Result};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/secrets",
        SecretsManage,
        "List secrets",
        async |AppTarget(app, ..)| app.secrets().await.map(single_page),
    );
    routes.put(
        "/v1/apps/{app}/secrets/{id}",
        SecretsManage,
        "Set a secret",
        set_secret,
    );
    routes.delete(
        "/v1/apps/{app}/secrets/{id}",
        SecretsManage,
        "Delete a secret",
        delete_secret,
    );
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewSecret {
    value: String,
    /// The hosts to pin the secret to. If this is empty, the secret keeps its current pin.
    #[serde(default)]
    hosts: Vec<String>,
    /// Removes the secret's pin.
    #[serde(default)]
    unpin: bool,
}

async fn set_secret(
    AppTarget(app, name, _): AppTarget,
    body: Result<JsonBody<NewSecret>>,
) -> Result<StatusCode> {
    // The parser's error message is replaced, because it could quote the secret.
    let malformed = |_| {
        ErrorKind::InvalidRequest
            .error(r#"the body must be {"value": TEXT, "hosts": [TEXT], "unpin": BOOLEAN}"#)
    };
    let JsonBody(NewSecret {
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

async fn delete_secret(AppTarget(app, name, _): AppTarget) -> Result<StatusCode> {
    app.delete_secret(&name).await?;
    Ok(StatusCode::NO_CONTENT)
}
