//! The table of routes. A route cannot be added without saying who may use it, and is described from its handler's types.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::response::IntoResponse;
use axum::routing::{MethodFilter, on};
use futures_util::FutureExt;
use http::Method;

use super::Api;
use super::access::Permission;
use super::forward::{Home, take_principal_from_node};
use super::openapi::{Description, Signature};
use crate::Capability;

/// Who may use a route.
#[derive(Clone, Copy, PartialEq)]
pub enum Guard {
    /// Anyone. It tells nothing of any app.
    Public,
    /// Whoever can sign as the webhook's sender. The handler checks that.
    Signature,
    /// Whoever has this capability for what the path names.
    Needs(Capability),
    /// The same, or whoever has a ticket for the actor. The handler checks the ticket.
    NeedsOrTicket(Capability),
    /// Whoever has it for any part of the app. The handler keeps to those parts.
    Somewhere(Capability),
    /// Whoever has any valid token.
    AnyToken,
    /// The server's own admin.
    ServerAdmin,
}

impl From<Capability> for Guard {
    fn from(capability: Capability) -> Self {
        Self::Needs(capability)
    }
}

#[derive(Default)]
pub struct Routes {
    router: axum::Router<Api>,
    description: Description,
}

/// Gives each HTTP method its own way to add a route.
macro_rules! methods {
    ($($name:ident = $method:ident),*) => {$(
        /// In `path`, a leading `A` stands for an app, `X` for an actor and `R` for a run.
        pub fn $name<H, T, Arguments>(&mut self, path: &str, guard: impl Into<Guard>, summary: &str, handler: H)
        where
            H: Handler<T, Api> + Signature<Arguments>,
            T: 'static,
        {
            self.add((Method::$method, MethodFilter::$method), path, guard.into(), summary, handler);
        }
    )*};
}

fn expand(path: &str) -> String {
    match path.split_at(1) {
        ("A", rest) => format!("/v1/apps/{{app}}{rest}"),
        ("X", rest) => expand(&format!("A/actors/{{class}}/{{name}}{rest}")),
        ("R", rest) => expand(&format!("A/runs/{{run}}{rest}")),
        _ => path.into(),
    }
}

impl Routes {
    methods!(
        get = GET,
        post = POST,
        put = PUT,
        patch = PATCH,
        delete = DELETE,
        options = OPTIONS
    );

    fn add<H, T, Arguments>(
        &mut self,
        (method, filter): (Method, MethodFilter),
        path: &str,
        guard: Guard,
        summary: &str,
        handler: H,
    ) where
        H: Handler<T, Api> + Signature<Arguments>,
        T: 'static,
    {
        let home = Home::of(&method, path);
        let path = expand(path);
        self.description
            .add(&method, &path, guard, summary, H::describe);
        let guarded = move |State(api): State<Api>, request: Request| async move {
            let (mut head, body) = request.into_parts();
            let is_shared = matches!(guard, Guard::NeedsOrTicket(_))
                && super::live::ticket_of(&head.uri).is_some();
            let here = |request: Request| {
                let permission = request.extensions().get::<Arc<Permission>>().cloned();
                let response = handler.clone().call(request, api.clone());
                async move { super::sse::end_with_permission(response.await, permission).await }
            };
            let answer = async {
                let node = api
                    .runtime
                    .0
                    .node
                    .as_ref()
                    .filter(|_| guard != Guard::Public);
                if let Some(node) = node {
                    take_principal_from_node(&mut head)?;
                    node.check_ready()?;
                }
                api.admit(guard, &mut head).await?;
                match node.zip(home) {
                    Some((node, home)) => api.route(node, home, head, body, here).boxed().await,
                    None => Ok(here(Request::from_parts(head, body)).await),
                }
            };
            let mut response = answer.await.unwrap_or_else(IntoResponse::into_response);
            // A ticket is all that lets such a request in, so the page that holds it may read the answer.
            if is_shared {
                response.headers_mut().insert(
                    http::header::ACCESS_CONTROL_ALLOW_ORIGIN,
                    http::HeaderValue::from_static("*"),
                );
            }
            response
        };
        self.router = std::mem::take(&mut self.router).route(&path, on(filter, guarded));
    }

    /// A route that is no part of the API. Its handler checks that the request is another node's.
    pub fn between_nodes<T: 'static>(&mut self, path: &str, handler: impl Handler<T, Api>) {
        self.router = std::mem::take(&mut self.router).route(path, axum::routing::post(handler));
    }

    /// The router, and its OpenAPI description.
    pub fn finish(self) -> (axum::Router<Api>, String) {
        (self.router, self.description.finish())
    }
}
