//! Errors as RFC 9457 problem documents.

use axum::response::{IntoResponse, Response};
use http::header::{CONTENT_TYPE, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderValue, StatusCode};

use crate::store::record;
use crate::{Error, ErrorKind};

/// What went wrong.
#[derive(serde::Serialize, schemars::JsonSchema)]
pub struct Problem<'a> {
    r#type: &'a str,
    title: &'a str,
    status: u16,
    /// The error's stable code.
    code: &'a str,
    /// The cause and the fix.
    detail: &'a str,
    /// The JSON pointer of the member that does not fit a schema.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<&'a str>,
}

#[doc(hidden)]
impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.kind().http_status())
            .unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let problem = record::json(&Problem {
            r#type: "about:blank",
            title: status.canonical_reason().unwrap_or_default(),
            status: status.as_u16(),
            code: self.code(),
            detail: self.message(),
            field: self.field(),
        });
        let content_type = [(CONTENT_TYPE, "application/problem+json")];
        let mut response = (status, content_type, problem).into_response();
        if self.is_moved() {
            response.extensions_mut().insert(super::forward::Moved);
        }
        let headers = response.headers_mut();
        match self.kind() {
            ErrorKind::Halted
            | ErrorKind::Overloaded
            | ErrorKind::Unavailable
            | ErrorKind::MaxParallelRunsExceeded => {
                let seconds = self.retry_after().map_or(1, |delay| delay.as_secs());
                headers.insert(RETRY_AFTER, seconds.into());
            }
            ErrorKind::Unauthorized => {
                headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
            }
            _ => {}
        }
        response
    }
}
