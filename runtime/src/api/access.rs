//! Who may use the API.

use std::sync::{Arc, LazyLock};

use axum::extract::FromRequestParts;
use futures_util::FutureExt;
use http::header::{AUTHORIZATION, HOST, ORIGIN};
use http::request::Parts;
use http::uri::Authority;
use http::{HeaderMap, Uri};
use serde_json::json;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::Api;
use super::extract::Path;
use crate::access::{GrantScope, Principal};
use crate::actor::Revocation;
use crate::base::text;
use crate::telemetry::AuditEvent;
use crate::{App, Capability, ErrorKind, Result};

/// Who may use a route.
#[derive(Clone, Copy, PartialEq)]
pub enum Guard {
    /// Anyone. Such a route must reveal nothing about any app.
    Public,
    /// The sender of a webhook. The handler checks the request's signature.
    Signature,
    /// A principal that has this capability for what the path names.
    Needs(Capability),
    /// Like `Needs`, or a client with a ticket for the actor. The handler checks the ticket, by
    /// taking a [`TicketTarget`](super::target::TicketTarget).
    NeedsOrTicket(Capability),
    /// A principal that has this capability for any part of the app. The handler must limit what
    /// it does and shows to those parts.
    Somewhere(Capability),
    /// A client with any valid token.
    AnyToken,
    /// The server's admin.
    ServerAdmin,
}

impl Guard {
    fn capability(self) -> Option<Capability> {
        match self {
            Self::Needs(capability)
            | Self::NeedsOrTicket(capability)
            | Self::Somewhere(capability) => Some(capability),
            Self::Public | Self::Signature | Self::AnyToken | Self::ServerAdmin => None,
        }
    }
}

impl From<Capability> for Guard {
    fn from(capability: Capability) -> Self {
        Self::Needs(capability)
    }
}

/// The request's `ticket` parameter.
pub fn ticket_of(uri: &Uri) -> Option<String> {
    url::form_urlencoded::parse(uri.query()?.as_bytes())
        .find(|(name, _)| name == "ticket")
        .map(|(_, ticket)| ticket.into())
}

/// The parameters of a path to which a grant can be limited.
#[derive(serde::Deserialize)]
struct ScopePath {
    app: Option<String>,
    class: Option<String>,
    /// The actor's name.
    name: Option<String>,
    #[serde(alias = "method")]
    handler: Option<String>,
    /// A run's id, or an approval's id, which begins with the id of its run.
    #[serde(alias = "approval")]
    run: Option<String>,
}

/// What an app's token was authorised to do in one request. A streaming response must end when the
/// token loses this permission.
pub struct Permission {
    app: App,
    capability: Capability,
    scope: GrantScope,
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
    /// The SHA-256 of the admin's token; `None` for local access.
    token_digest: Option<[u8; 32]>,
}

impl Access {
    /// Requests must carry a bearer token: this one, which may do anything, or an app's token.
    pub fn token(token: &str) -> Result<Self> {
        if token.is_empty() || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(ErrorKind::InvalidRequest
                .error("a token must be visible ASCII characters, without spaces"));
        }
        Ok(Self {
            token_digest: Some(Sha256::digest(token).into()),
        })
    }

    /// Requests need no token, for development. The server must listen on loopback, and refuses
    /// requests from other sites' pages.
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
        let admin_digest = self.access.token_digest.as_ref();
        let token = bearer_token(headers);
        if let Some(token) = token {
            if admin_digest.is_some_and(|admin| Sha256::digest(token).ct_eq(admin).into()) {
                return Ok(ADMIN.clone());
            }
            if let Some(principal) = self.runtime.0.tokens.authenticate(token).boxed().await? {
                return Ok(principal);
            }
        }
        if admin_digest.is_none() {
            check_local(headers)?;
            return Ok(ADMIN.clone());
        }
        let cause = match token {
            Some(_) => "the token is wrong, has expired or was revoked",
            None => "the request has no token",
        };
        Err(ErrorKind::Unauthorized.error(format!(
            "{cause}; send `Authorization: Bearer TOKEN` (the CLI reads TORPOR_TOKEN) with one \
             from `torpor tokens create`, or the server's TORPOR_ADMIN_TOKEN, or else the \
             `admin-token` file of its data folder"
        )))
    }

    /// Checks a request against its route's guard, and stores the principal in its extensions.
    pub(super) async fn check_access(&self, guard: Guard, request: &mut Parts) -> Result<()> {
        match guard {
            Guard::Public if self.access.token_digest.is_none() => {
                return check_local(&request.headers);
            }
            Guard::Public | Guard::Signature => return Ok(()),
            Guard::NeedsOrTicket(_) if ticket_of(&request.uri).is_some() => return Ok(()),
            _ => {}
        }
        // A request that another node has forwarded already has its principal.
        let principal = match request.extensions.remove() {
            Some(principal) => principal,
            None => self.authenticate(&request.headers).await?,
        };
        request.extensions.insert(principal.clone());
        let Some(token_app) = principal.app.clone() else {
            return Ok(());
        };
        // Boxed, to keep the future of every other request small.
        self.authorise(token_app, principal, guard, request)
            .boxed()
            .await
    }

    /// Checks that a token of the app `token_app` may use the route, and stores the [`Permission`]
    /// in the request's extensions.
    async fn authorise(
        &self,
        token_app: String,
        principal: Arc<Principal>,
        guard: Guard,
        request: &mut Parts,
    ) -> Result<()> {
        let app = self.runtime.app_for(token_app, principal.clone(), None);
        let Path(path) = Path::<ScopePath>::from_request_parts(request, self).await?;
        if guard == Guard::ServerAdmin || path.app.is_some_and(|other| other != app.name()) {
            let event = AuditEvent::new(
                &principal.name,
                "access",
                "denied",
                json!({"path": text::excerpt(&without_actor(request.uri.path()), 200)}),
            );
            app.audit_chains()?.record(app.name(), event).await?;
            return Err(ErrorKind::Forbidden.error(format!(
                "this token is for app `{}` alone; use that app's routes, or another token",
                app.name()
            )));
        }
        let Some(capability) = guard.capability() else {
            return Ok(());
        };
        if matches!(guard, Guard::Somewhere(_)) && principal.may_somewhere(capability) {
            return Ok(());
        }
        let scope = match path.run.as_deref().and_then(|id| id.split('-').next()) {
            Some(id) => app.run(id).require(capability).await?,
            None => {
                let scope = GrantScope {
                    class: path.class,
                    actor: path.name,
                    handler: path.handler,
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

/// A path without an actor's name, which no erasure could reach in another app's audit chain.
fn without_actor(path: &str) -> String {
    let mut segments: Vec<&str> = path.split('/').collect();
    if let ["", "v1", "apps", _, "actors", _, name, ..] = &mut segments[..] {
        *name = "*";
    }
    segments.join("/")
}

fn bearer_token(headers: &HeaderMap) -> Option<&str> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

/// Refuses requests from other sites' pages, which can reach loopback too. Such a request has a
/// foreign `Host` if the site uses DNS rebinding, and a foreign `Origin` otherwise.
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
    let is_same_origin = |origin: &http::HeaderValue| {
        origin.as_bytes().strip_prefix(b"http://") == Some(host.as_bytes())
    };
    if is_loopback && headers.get_all(ORIGIN).iter().all(is_same_origin) {
        return Ok(());
    }
    Err(ErrorKind::Forbidden.error(
        "this server has no token, so it refuses a foreign Host or Origin; call it as localhost, \
         or use `torpor serve`",
    ))
}
