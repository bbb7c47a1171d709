//! Responses that axum's own types cannot describe.

use std::marker::PhantomData;

use axum::response::{IntoResponse, Response};
use http::HeaderValue;
use http::header::CONTENT_TYPE;

use super::openapi::{Described, Operation};

/// A response that is JSON text already.
pub struct RawJson(pub String);

impl Described for RawJson {
    fn describe(operation: &mut Operation) {
        operation.returns_any_json();
    }
}

impl IntoResponse for RawJson {
    fn into_response(self) -> Response {
        let content_type = HeaderValue::from_static("application/json");
        ([(CONTENT_TYPE, content_type)], self.0).into_response()
    }
}

/// A response with a status or headers of its own, or a stream of events. The OpenAPI description
/// gives its body as a `T`.
pub struct CustomResponse<T>(Response, PhantomData<fn() -> T>);

impl<T> CustomResponse<T> {
    pub fn new(response: impl IntoResponse) -> Self {
        Self(response.into_response(), PhantomData)
    }
}

impl<T: schemars::JsonSchema> Described for CustomResponse<T> {
    fn describe(operation: &mut Operation) {
        operation.returns_json::<T>();
    }
}

impl<T> IntoResponse for CustomResponse<T> {
    fn into_response(self) -> Response {
        self.0
    }
}
