//! Who may use the API.

use std::sync::{Arc, LazyLock};

use axum::extract::FromRequestParts;
use futures_util::FutureExt;
use http::HeaderMap;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Api;
use super::extract::Path;
use super::routes::Guard;
use crate::access::{Principal, Scope};
use crate::actor::Revocation;
use crate::base::text;
use crate::telemetry::AuditEvent;
use crate::{App, Capability, ErrorKind, Result};

/// What a path names that a grant can be limited to.
#[derive(serde::Deserialize)]
struct Named {
    app: Option<String>,
    class: Option<String>,
    /// The actor's name.
    name: Option<String>,
    #[serde(alias = "method")]
    handler: Option<String>,
    /// An approval's id begins with its run's.
    #[serde(alias = "approval")]
    run: Option<String>,
}

/// What an app's token was let in for. An answer that goes on must end when that no longer holds.
pub struct Permission {
    app: App,
    capability: Capability,
    scope: Scope,
}

impl Permission {
    pub async fn revocation(&self) -> Result<Revocation> {
        self.app
            .revocation(self.capability, self.scope.clone())
            .await
    }
}

/// How the server decides whether to take a request.
#[derive(Clone)]
pub struct Access {
    /// `None` for local access.
    token_digest: Option<[u8; 32]>,
}

impl Access {
    /// Requests must carry a bearer token: this one, which may do anything, or one of an app's.
    pub fn token(token: &str) -> Result<Self> {
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ErrorKind::InvalidRequest
                .error("a token must be visible ASCII characters, without spaces"));
        }
        Ok(Self {
            token_digest: Some(Sha256::digest(token).into()),
        })
    }

    /// No token, for development. The server must be on loopback, and refuses what a web page sends.
    pub fn local() -> Self {
        Self { token_digest: None }
    }

    pub(crate) fn check_address(&self, address: std::net::SocketAddr) -> Result<()> {
        if self.token_digest.is_some() || address.ip().is_loopback() {
            return Ok(());
        }
        let remedy = "listen on 127.0.0.1, or use `torpor serve`";
        Err(ErrorKind::InvalidRequest.error(format!(
            "a server without a token cannot listen on {address}; {remedy}"
        )))
    }
}

impl Api {
    async fn authenticate(&self, headers: &HeaderMap) -> Result<Arc<Principal>> {
        static ADMIN: LazyLock<Arc<Principal>> = LazyLock::new(|| Principal::unbounded("admin"));
        let given = headers
            .get(AUTHORIZATION)
            .and_then(|value| value.to_str().ok()?.split_once(' '));
        let token = given
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
            .map(|(_, token)| token.trim());
        let fault = match (token, &self.access.token_digest) {
            (Some(token), Some(admin)) if Sha256::digest(token).ct_eq(admin).into() => {
                return Ok(ADMIN.clone());
            }
            (Some(token), admin) => {
                match self.runtime.0.governors.authenticate(token).boxed().await? {
                    Some(principal) => return Ok(principal),
                    None if admin.is_none() => return check_local(headers).map(|()| ADMIN.clone()),
                    None => "the token is wrong, has expired or was revoked",
                }
            }
            (None, None) => return check_local(headers).map(|()| ADMIN.clone()),
            (None, Some(_)) => "the request has no token",
        };
        Err(ErrorKind::Unauthorized.error(format!(
            "{fault}; send `Authorization: Bearer TOKEN` (the CLI reads TORPOR_TOKEN) with one from `torpor tokens create`, or the \
             server's TORPOR_ADMIN_TOKEN, or else the `admin-token` file of its data folder"
        )))
    }

    /// Checks a request against its route's guard, and leaves its principal in it.
    pub(super) async fn admit(&self, guard: Guard, request: &mut Parts) -> Result<()> {
        let capability = match guard {
            Guard::Public if self.access.token_digest.is_none() => {
                return check_local(&request.headers);
            }
            Guard::Public | Guard::Signature => return Ok(()),
            Guard::NeedsOrTicket(_) if super::live::ticket_of(&request.uri).is_some() => {
                return Ok(());
            }
            Guard::Needs(capability)
            | Guard::NeedsOrTicket(capability)
            | Guard::Somewhere(capability) => Some(capability),
            Guard::AnyToken | Guard::ServerAdmin => None,
        };
        // The node that sent it on may have left one.
        let principal = match request.extensions.remove() {
            Some(principal) => principal,
            None => self.authenticate(&request.headers).await?,
        };
        request.extensions.insert(principal.clone());
        let Some(own) = principal.app.clone() else {
            return Ok(());
        };
        // Boxed, since each request would otherwise carry its size.
        self.authorise(own, principal, (guard, capability), request)
            .boxed()
            .await
    }

    /// Checks what a token of the app `own` may do.
    async fn authorise(
        &self,
        own: String,
        principal: Arc<Principal>,
        (guard, capability): (Guard, Option<Capability>),
        request: &mut Parts,
    ) -> Result<()> {
        let app = self.runtime.app_for(own, principal.clone(), None);
        let Path(named) = Path::<Named>::from_request_parts(request, self).await?;
        if guard == Guard::ServerAdmin || named.app.is_some_and(|other| other != app.name()) {
            let deed = AuditEvent::new(
                &principal.name,
                "access",
                "denied",
                json!({"path": text::excerpt(request.uri.path(), 200)}),
            );
            self.runtime.0.governors.record(app.name(), deed).await?;
            return Err(ErrorKind::Forbidden.error(format!(
                "this token is for app `{}` alone; use that app's routes, or another token",
                app.name()
            )));
        }
        let Some(capability) = capability else {
            return Ok(());
        };
        if matches!(guard, Guard::Somewhere(_)) && principal.may_somewhere(capability) {
            return Ok(());
        }
        let scope = match named.run.as_deref().and_then(|id| id.split('-').next()) {
            Some(id) => app.run(id).require(capability).await?,
            None => {
                let scope = Scope {
                    class: named.class,
                    actor: named.name,
                    handler: named.handler,
                    run_owner: None,
                };
                app.require(capability, &scope).await?;
                scope
            }
        };
        request.extensions.insert(Arc::new(Permission {
            app,
            capability,
            scope,
        }));
        Ok(())
    }
}

/// Another site's page can reach loopback: under its own name by DNS rebinding, or else with its own origin.
fn check_local(headers: &HeaderMap) -> Result<()> {
    let host = headers
        .get(HOST)
        .and_then(|host| host.to_str().ok())
        .unwrap_or_default();
    let is_loopback = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']);
        name.eq_ignore_ascii_case("localhost")
            || name
                .parse::<std::net::IpAddr>()
                .is_ok_and(|ip| ip.is_loopback())
    });
    let is_own = |origin: &http::HeaderValue| {
        origin.as_bytes().strip_prefix(b"http://") == Some(host.as_bytes())
    };
    if is_loopback && headers.get_all(ORIGIN).iter().all(is_own) {
        return Ok(());
    }
    Err(ErrorKind::Forbidden.error(
        "this server has no token, so it refuses a foreign Host or Origin; call it as localhost, or use `torpor serve`",
    ))
}
