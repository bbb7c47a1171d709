//! Extractors for the head of a request. What is malformed gives a problem document.

use std::sync::Arc;

use axum::extract::FromRequestParts;
use http::request::Parts;
use serde::de::DeserializeOwned;

use super::Api;
use super::openapi::{Described, Operation};
use crate::access::Principal;
use crate::{Error, ErrorKind, Result};

pub fn malformed(message: impl Into<String>) -> Error {
    ErrorKind::InvalidRequest.error(message)
}

/// The parameters of the path.
pub struct Path<T>(pub T);

impl<T> Described for Path<T> {}

impl<T: DeserializeOwned + Send> FromRequestParts<Api> for Path<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        match axum::extract::Path::from_request_parts(parts, api).await {
            Ok(path) => Ok(Self(path.0)),
            Err(rejection) => Err(malformed(rejection.body_text())),
        }
    }
}

/// The parameters of the query string.
pub struct Query<T>(pub T);

impl<T: schemars::JsonSchema> Described for Query<T> {
    fn describe(operation: &mut Operation) {
        operation.query::<T>();
    }
}

impl<T: DeserializeOwned> FromRequestParts<Api> for Query<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        match axum::extract::Query::try_from_uri(&parts.uri) {
            Ok(query) => Ok(Self(query.0)),
            Err(rejection) => Err(malformed(rejection.body_text())),
        }
    }
}

/// The request's principal.
pub struct Caller(pub Arc<Principal>);

impl Described for Caller {}

impl FromRequestParts<Api> for Caller {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        Ok(Self(principal(parts)))
    }
}

/// The request's principal. A request that a ticket or a signature authorises has no token, and
/// gets a principal without any permits.
pub fn principal(parts: &Parts) -> Arc<Principal> {
    let without_permits = || {
        Arc::new(Principal {
            name: "ticket".into(),
            app: Some(String::new()),
            token_id: None,
            permits: Vec::new(),
        })
    };
    parts
        .extensions
        .get()
        .cloned()
        .unwrap_or_else(without_permits)
}

/// The request's `Idempotency-Key`.
pub struct IdempotencyKey(pub Option<String>);

impl Described for IdempotencyKey {}

impl FromRequestParts<Api> for IdempotencyKey {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self> {
        Ok(Self(idempotency_key(parts)?.map(Into::into)))
    }
}

pub fn idempotency_key(parts: &Parts) -> Result<Option<&str>> {
    let Some(key) = parts.headers.get("idempotency-key") else {
        return Ok(None);
    };
    let key = str::from_utf8(key.as_bytes())
        .map_err(|_| malformed("the Idempotency-Key must be UTF-8"))?;
    Ok(Some(key))
}
