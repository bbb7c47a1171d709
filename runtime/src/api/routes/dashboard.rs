//! The dashboard's files, which are embedded in the binary.
//!
//! The page sends its token as a bearer token and the server sets no cookie, so no other site can
//! act through a browser that is signed in.

use axum::response::{IntoResponse, Response};
use http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};

use crate::api::access::Guard;
use crate::api::extract::Path;
use crate::api::router::Routes;
use crate::{ErrorKind, Result};

const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/dashboard.rs"));
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
                      connect-src 'self'; base-uri 'none'; form-action 'none'; \
                      frame-ancestors 'none'; require-trusted-types-for 'script'";

pub fn add(routes: &mut Routes) {
    routes.get("/", Guard::Public, "Open the dashboard", async || {
        file("index.html")
    });
    routes.get(
        "/dashboard/{file}",
        Guard::Public,
        "Fetch a file of the dashboard",
        async |Path(name): Path<String>| file(&name),
    );
}

fn file(name: &str) -> Result<Response> {
    let (_, bytes) = FILES
        .iter()
        .find(|(path, _)| *path == name)
        .ok_or_else(|| ErrorKind::NotFound.error("the dashboard has no such file"))?;
    let content_type = match name.rsplit('.').next() {
        Some("html") => "text/html; charset=utf-8",
        Some("css") => "text/css; charset=utf-8",
        Some("js") => "text/javascript; charset=utf-8",
        Some("svg") => "image/svg+xml",
        _ => "application/octet-stream",
    };
    let headers = [
        (CONTENT_TYPE, content_type),
        (CACHE_CONTROL, "no-cache"),
        (CONTENT_SECURITY_POLICY, POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (REFERRER_POLICY, "no-referrer"),
    ];
    Ok((headers, *bytes).into_response())
}
