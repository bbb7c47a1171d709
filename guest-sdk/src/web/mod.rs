//! The app's own HTTP handler, over the types of the `http` crate.
//!
//! ```no_run
//! use torpor_sdk::prelude::*;
//! use torpor_sdk::web::{self, Request, Response, StatusCode, Web};
//!
//! #[web]
//! fn handle(web: &Web, request: Request) -> Result<Response> {
//!     match (request.method().as_str(), request.uri().path()) {
//!         ("POST", "/visits") => {
//!             let count: u64 = web.remote("counter", "visits").call("increment", ())?;
//!             web::json(&count)
//!         }
//!         _ => Ok(web::status(StatusCode::NOT_FOUND)),
//!     }
//! }
//! ```

mod body;
mod chat;
mod context;
mod users;
mod wire;

pub use ::http::{HeaderMap, HeaderValue, Method, StatusCode, Uri, header};
use serde::Serialize;

pub use self::body::Body;
pub use self::chat::ChatOptions;
pub use self::context::{FeedFormat, FeedOptions, RunState, Web};
pub use self::users::{Approval, TokenOptions, User, UserToken};
#[doc(hidden)]
pub use self::wire::handle;
use crate::{Error, Result};

/// A request, whose body is read as it arrives.
pub type Request<B = Body> = ::http::Request<B>;
/// A response, whose body is sent as it is made.
pub type Response<B = Body> = ::http::Response<B>;

/// A response with a value as JSON, and the status 200.
pub fn json(value: &(impl Serialize + ?Sized)) -> Result<Response> {
    Ok(typed("application/json", crate::json::encode(value)?))
}

/// A response with plain text, and the status 200.
pub fn text(text: impl Into<String>) -> Response {
    typed("text/plain; charset=utf-8", text.into())
}

/// A response with no body.
pub fn status(status: StatusCode) -> Response {
    let mut response = Response::default();
    *response.status_mut() = status;
    response
}

fn typed(content_type: &'static str, body: String) -> Response {
    let mut response = Response::new(body.into());
    let content_type = HeaderValue::from_static(content_type);
    response
        .headers_mut()
        .insert(header::CONTENT_TYPE, content_type);
    response
}

/// The response to a handler's error. Its message is for the app's author, so it goes to the log,
/// and to the client only if it is about what the client sent.
fn failure(error: &Error) -> Response {
    let status = match error.code() {
        "invalid_request" | "invalid_arguments" => StatusCode::BAD_REQUEST,
        "unauthorized" => StatusCode::UNAUTHORIZED,
        "forbidden" => StatusCode::FORBIDDEN,
        "not_found" => StatusCode::NOT_FOUND,
        "conflict" => StatusCode::CONFLICT,
        "limit_exceeded" => StatusCode::PAYLOAD_TOO_LARGE,
        "idempotency_mismatch" => StatusCode::UNPROCESSABLE_ENTITY,
        "overloaded" | "quota_exceeded" | "max_parallel_runs_exceeded" => {
            StatusCode::TOO_MANY_REQUESTS
        }
        "unavailable" | "halted" => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::INTERNAL_SERVER_ERROR,
    };
    let title = status.canonical_reason().unwrap_or_default();
    let detail = if matches!(status, StatusCode::BAD_REQUEST | StatusCode::UNAUTHORIZED) {
        error.message()
    } else {
        eprintln!("the handler failed with {error}");
        title
    };
    let problem = serde_json::json!({
        "type": "about:blank",
        "title": title,
        "status": status.as_u16(),
        "code": error.code(),
        "detail": detail,
    });
    let mut response = typed("application/problem+json", problem.to_string());
    *response.status_mut() = status;
    response
}
