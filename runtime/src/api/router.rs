//! Builds the table of routes, and takes each request to its handler.
//!
//! A route cannot be added without saying who may use it. Its OpenAPI description comes from its
//! handler's types.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::handler::Handler;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::header::ACCESS_CONTROL_ALLOW_ORIGIN;
use http::{HeaderValue, Method};

use super::access::{Guard, Permission, ticket_of};
use super::forward::{RouteCell, adopt_forwarded_principal};
use super::openapi::{Description, Operation, Signature};
use super::{Api, sse};
use crate::Result;

/// The future that axum makes of a handler function.
type ResponseFuture = BoxFuture<'static, Response>;

/// A handler without its type, so that the code around handlers is compiled once and not once for
/// each route.
type ErasedHandler = Box<dyn Fn(Request, Api) -> ResponseFuture + Send + Sync>;

#[derive(Default)]
pub struct Routes {
    router: axum::Router<Api>,
    description: Description,
}

/// Defines, for each HTTP method, the function that adds a route.
macro_rules! methods {
    ($($name:ident = $method:ident),*) => {$(
        pub fn $name<H, T, Arguments>(
            &mut self,
            path: &str,
            guard: impl Into<Guard>,
            summary: &str,
            handler: H,
        ) where
            H: Handler<T, Api, Future = ResponseFuture> + Signature<Arguments>,
            T: 'static,
        {
            let handler: ErasedHandler =
                Box::new(move |request, api| handler.clone().call(request, api));
            self.add(Method::$method, path, guard.into(), summary, H::describe, handler);
        }
    )*};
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

    fn add(
        &mut self,
        method: Method,
        path: &str,
        guard: Guard,
        summary: &str,
        describe: fn(&mut Operation),
        handler: ErasedHandler,
    ) {
        self.description
            .add(&method, path, guard, summary, describe);
        let cell = RouteCell::of(&method, path);
        let route = Arc::new(Route {
            guard,
            cell,
            handler,
        });
        let serve = move |State(api): State<Api>, request: Request| route.serve(api, request);
        let filter = MethodFilter::try_from(method).expect("axum knows each standard method");
        self.mount(path, on(filter, serve));
    }

    /// Adds a route that is not part of the API and has no guard. Its handler must check that the
    /// request comes from another node.
    pub fn between_nodes<T: 'static>(&mut self, path: &str, handler: impl Handler<T, Api>) {
        self.mount(path, axum::routing::post(handler));
    }

    /// As [`Routes::between_nodes`], for a GET.
    pub fn get_between_nodes<T: 'static>(&mut self, path: &str, handler: impl Handler<T, Api>) {
        self.mount(path, axum::routing::get(handler));
    }

    fn mount(&mut self, path: &str, methods: MethodRouter<Api>) {
        self.router = std::mem::take(&mut self.router).route(path, methods);
    }

    /// Returns the router and its OpenAPI description.
    pub fn finish(self) -> (axum::Router<Api>, String) {
        (self.router, self.description.finish())
    }
}

/// One method at one path.
pub struct Route {
    guard: Guard,
    /// `None` if any node can serve the route.
    cell: Option<RouteCell>,
    handler: ErasedHandler,
}

impl Route {
    async fn serve(self: Arc<Self>, api: Api, request: Request) -> Response {
        let has_ticket =
            matches!(self.guard, Guard::NeedsOrTicket(_)) && ticket_of(request.uri()).is_some();
        let result = self.dispatch(&api, request).await;
        let mut response = result.unwrap_or_else(IntoResponse::into_response);
        // The ticket alone authorises such a request, so any page that holds the ticket may read
        // the response.
        if has_ticket {
            let any_origin = HeaderValue::from_static("*");
            response
                .headers_mut()
                .insert(ACCESS_CONTROL_ALLOW_ORIGIN, any_origin);
        }
        response
    }

    /// Checks the request against the guard, and serves it here or on the node that owns its cell.
    async fn dispatch(&self, api: &Api, request: Request) -> Result<Response> {
        let (mut head, body) = request.into_parts();
        // A public route is served even by a node that is not ready.
        let node = match self.guard {
            Guard::Public => None,
            _ => api.runtime.0.node.as_ref(),
        };
        if let Some(node) = node {
            adopt_forwarded_principal(&mut head)?;
            node.check_ready()?;
        }
        api.check_access(self.guard, &mut head).await?;
        if let Some(node) = node
            && let Some(cell) = self.cell
        {
            let cell = cell.id(api, &mut head).await?;
            return api
                .handle_at_owner(node, &cell, self, head, body)
                .boxed()
                .await;
        }
        Ok(self.handle(api, Request::from_parts(head, body)).await)
    }

    /// Runs the handler on this node. The request must have passed the guard.
    pub async fn handle(&self, api: &Api, request: Request) -> Response {
        let permission = request.extensions().get::<Arc<Permission>>().cloned();
        let response = (self.handler)(request, api.clone()).await;
        match permission {
            Some(permission) => sse::end_on_revocation(response, &permission).await,
            None => response,
        }
    }
}
