//! An end user's client. The official ones are tested in `tests/browser`.

use reqwest::Method;

use super::user_message;
use crate::support::*;

#[derive(Clone)]
pub struct Customer {
    pub id: String,
    token: String,
    http: reqwest::Client,
    origin: String,
    mount: &'static str,
}

/// A response with server-sent events, and those that have been read.
pub struct Answer {
    response: reqwest::Response,
    unparsed: Vec<u8>,
    pub chunks: Vec<Value>,
}

impl Customer {
    pub async fn sign_in(server: &Server, path: &str, mount: &'static str) -> Self {
        let origin = server.web_url.clone().unwrap();
        let response = server.http.post(format!("{origin}{path}")).send().await;
        let issued = json_of(response.unwrap()).await;
        Self {
            id: issued["user"].as_str().unwrap_or_default().into(),
            token: issued["token"].as_str().unwrap().into(),
            http: server.http.clone(),
            origin,
            mount,
        }
    }

    /// The same user, with the chat under another path.
    pub fn at(&self, mount: &'static str) -> Self {
        Self {
            mount,
            ..self.clone()
        }
    }

    /// The same user, at another server.
    pub fn on(&self, server: &Server) -> Self {
        Self {
            origin: server.web_url.clone().unwrap(),
            ..self.clone()
        }
    }

    pub async fn request(&self, method: Method, path: &str, body: String) -> reqwest::Response {
        let url = format!("{}{}{path}", self.origin, self.mount);
        let request = self.http.request(method, url).bearer_auth(&self.token);
        request.body(body).send().await.unwrap()
    }

    pub async fn get(&self, path: &str) -> reqwest::Response {
        self.request(Method::GET, path, String::new()).await
    }

    pub async fn post(&self, body: Value) -> Answer {
        Answer::of(self.request(Method::POST, "", body.to_string()).await).await
    }

    /// Posts what must be refused, and returns the status and the error's message.
    pub async fn refused(&self, body: impl ToString) -> (u16, String) {
        let response = self.request(Method::POST, "", body.to_string()).await;
        let status = response.status().as_u16();
        assert!(status >= 400, "{:.200} was taken", body.to_string());
        (
            status,
            json_of(response).await["error"]["message"].to_string(),
        )
    }

    /// Sends a message to the chat `main`.
    pub async fn send(&self, id: &str, text: &str) -> Answer {
        let messages = [user_message(id, text)];
        let body = json!({"id": "main", "messages": messages, "trigger": "submit-message"});
        self.post(body).await
    }

    pub async fn resume(&self, query: &str) -> Answer {
        Answer::of(self.get(&format!("/main/stream{query}")).await).await
    }

    pub async fn stop(&self) {
        let response = self
            .request(Method::POST, "/main/stop", String::new())
            .await;
        assert_eq!(response.status(), 204);
    }

    pub async fn history(&self, query: &str) -> Value {
        let response = self.get(&format!("/main/messages{query}")).await;
        assert_eq!(response.status(), 200);
        json_of(response).await
    }

    /// The history, as `ROLE: ` and then each part's text, or else its type.
    pub async fn lines(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for message in self.history("").await.as_array().unwrap() {
            let parts = message["parts"].as_array().unwrap().iter();
            let shown: Vec<_> = parts
                .filter(|part| part["type"] != "step-start")
                .map(|part| part["text"].as_str().or(part["type"].as_str()).unwrap())
                .collect();
            let role = message["role"].as_str().unwrap();
            lines.push(format!("{role}: {}", shown.join(" | ")));
        }
        lines
    }
}

async fn json_of(response: reqwest::Response) -> Value {
    serde_json::from_slice(&response.bytes().await.unwrap()).unwrap()
}

impl Answer {
    async fn of(response: reqwest::Response) -> Self {
        if response.status() != 200 {
            panic!("{}: {:?}", response.status(), response.text().await);
        }
        Self {
            response,
            unparsed: Vec::new(),
            chunks: Vec::new(),
        }
    }

    /// Returns whether there was more.
    async fn read_more(&mut self) -> bool {
        let chunk = tokio::time::timeout(60 * SECOND, self.response.chunk()).await;
        let Some(bytes) = chunk.expect("the answer stalls").unwrap() else {
            return false;
        };
        self.unparsed.extend(bytes);
        while let Some(end) = self.unparsed.iter().position(|byte| *byte == b'\n') {
            let line: Vec<u8> = self.unparsed.drain(..=end).collect();
            if let Some(data) = line.strip_prefix(b"data:") {
                self.chunks.extend(serde_json::from_slice::<Value>(data));
            }
        }
        true
    }

    /// Reads until some text has come.
    pub async fn begun(mut self) -> Self {
        while self.text().is_empty() {
            assert!(self.read_more().await, "no text in {:?}", self.chunks);
        }
        self
    }

    pub async fn ended(mut self) -> Self {
        while self.read_more().await {}
        self
    }

    pub fn text(&self) -> String {
        let is_text = |chunk: &&Value| {
            chunk["type"] == "text-delta" || chunk["type"] == "TEXT_MESSAGE_CONTENT"
        };
        let pieces = self.chunks.iter().filter(is_text);
        pieces
            .map(|chunk| chunk["delta"].as_str().unwrap())
            .collect()
    }

    pub fn find(&self, kind: &str) -> Option<&Value> {
        self.chunks.iter().find(|chunk| chunk["type"] == kind)
    }

    /// The id of the assistant's message.
    pub fn id(&self) -> &str {
        self.find("start").unwrap()["messageId"].as_str().unwrap()
    }
}
