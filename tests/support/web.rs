//! A visitor of apps' own routes.

use serde_json::Value;
use torpor_runtime::api::{self, Listeners, WebOptions};
use torpor_runtime::{Bundle, Runtime};

use super::{Client, SECOND, component};

/// The test guest that has an HTTP handler, as the app `site`, with users of its own.
pub fn site(manifest: &str) -> Bundle {
    Bundle::new("site", format!("{manifest}\n[users.guest]\nown = true"))
        .component("build/app.wasm", component("tests/guests/site"))
}

#[derive(Clone)]
pub struct Visitor {
    client: Client,
    /// What each of its requests has.
    headers: Vec<(&'static str, String)>,
}

impl Visitor {
    pub fn new(url: &str) -> Self {
        Self {
            client: Client::new(url.into()),
            headers: Vec::new(),
        }
    }

    /// Serves the routes of a runtime of this process, until the test ends.
    pub async fn of(runtime: &Runtime, options: WebOptions) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let listeners = Listeners::default().web(listener, options);
        let never = std::future::pending();
        tokio::spawn(api::serve_on(runtime.clone(), listeners, never, SECOND));
        Self::new(&url)
    }

    /// As in `127.0.0.1:7421`.
    pub fn address(&self) -> &str {
        self.client.url.trim_start_matches("http://")
    }

    pub fn with(&self, name: &'static str, value: impl Into<String>) -> Self {
        let mut visitor = self.clone();
        visitor.headers.push((name, value.into()));
        visitor
    }

    /// A visitor with a token that the app `site` has issued for this subject.
    pub async fn signed_in(&self, subject: &str) -> Self {
        let issued = self.json(&format!("/guest?{subject}")).await;
        let token = issued["token"].as_str().unwrap();
        self.with("authorization", format!("Bearer {token}"))
    }

    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let url = format!("{}{path}", self.client.url);
        let mut request = self.client.http.request(method.parse().unwrap(), url);
        for (name, value) in &self.headers {
            request = request.header(*name, value);
        }
        request
    }

    pub async fn get(&self, path: &str) -> reqwest::Response {
        self.request("GET", path).send().await.unwrap()
    }

    pub async fn status(&self, path: &str) -> u16 {
        self.get(path).await.status().as_u16()
    }

    pub async fn text(&self, path: &str) -> (u16, String) {
        let response = self.get(path).await;
        (response.status().as_u16(), response.text().await.unwrap())
    }

    /// The JSON of a response that must succeed.
    pub async fn json(&self, path: &str) -> Value {
        let (status, text) = self.text(path).await;
        assert_eq!(status, 200, "{path}: {text}");
        serde_json::from_str(&text).unwrap()
    }

    /// A request that opens a WebSocket.
    pub fn handshake(&self, path: &str) -> http::Request<()> {
        use tokio_tungstenite::tungstenite::client::IntoClientRequest;
        let url = format!("ws://{}{path}", self.address());
        let mut request = url.into_client_request().unwrap();
        for (name, value) in &self.headers {
            request.headers_mut().insert(*name, value.parse().unwrap());
        }
        request
    }
}
