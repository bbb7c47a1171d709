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
    /// Its stable name.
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
        let title = status.canonical_reason().unwrap_or_default();
        let code = self.code();
        let detail = self.message();
        let field = self.field();
        let problem = record::json(&Problem {
            r#type: "about:blank",
            title,
            status: status.as_u16(),
            code,
            detail,
            field,
        });
        let mut response = (
            status,
            [(CONTENT_TYPE, "application/problem+json")],
            problem,
        )
            .into_response();
        if self.is_moved() {
            response.extensions_mut().insert(super::forward::Moved);
        }
        let headers = response.headers_mut();
        match self.kind() {
            ErrorKind::Halted
            | ErrorKind::Overloaded
            | ErrorKind::Unavailable
            | ErrorKind::MaxParallelRunsExceeded => headers.insert(
                RETRY_AFTER,
                self.retry_after().map_or(1, |delay| delay.as_secs()).into(),
            ),
            ErrorKind::Unauthorized => {
                headers.insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            _ => None,
        };
        response
    }
}
