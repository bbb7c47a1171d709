//! A request to a server's HTTP API, as a command builds it.

use bytes::Bytes;
use http::Method;
use serde_json::Value;

/// A request to a path under `/v1`. It holds no address or token: the `Client` adds those.
#[derive(Clone)]
pub struct Request {
    pub method: Method,
    /// The path's segments after `/v1`, not yet percent-encoded.
    pub path: Vec<String>,
    pub query: Vec<(String, String)>,
    pub idempotency_key: Option<String>,
    pub body: Bytes,
}

impl Request {
    /// A request to a path directly under `/v1`.
    pub fn for_server(method: Method, path: &[&str]) -> Self {
        Self {
            method,
            path: path.iter().map(|segment| (*segment).into()).collect(),
            query: Vec::new(),
            idempotency_key: None,
            body: Bytes::new(),
        }
    }

    /// A request to a path under `/v1/apps`.
    pub fn new(method: Method, path: &[&str]) -> Self {
        Self::for_server(method, &[&["apps"], path].concat())
    }

    pub fn get(path: &[&str]) -> Self {
        Self::new(Method::GET, path)
    }

    pub fn post(path: &[&str]) -> Self {
        Self::new(Method::POST, path)
    }

    /// Adds a query parameter, unless its value is `None`.
    pub fn query(mut self, name: &str, value: Option<impl ToString>) -> Self {
        if let Some(value) = value {
            self.query.push((name.into(), value.to_string()));
        }
        self
    }

    pub fn idempotency_key(mut self, key: Option<String>) -> Self {
        self.idempotency_key = key;
        self
    }

    pub fn body(mut self, body: impl Into<Bytes>) -> Self {
        self.body = body.into();
        self
    }

    pub fn json(self, body: Value) -> Self {
        self.body(body.to_string())
    }
}
