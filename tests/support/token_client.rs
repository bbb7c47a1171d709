//! A client with a token of the probe app.

use futures_util::StreamExt;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::client::IntoClientRequest;

use super::{Client, Value, json};

pub type WebSocket =
    tokio_tungstenite::WebSocketStream<tokio_tungstenite::MaybeTlsStream<tokio::net::TcpStream>>;

/// A client that acts as one principal, with a token of the probe app.
#[derive(Clone)]
pub struct TokenClient {
    pub client: Client,
    pub token: String,
    pub token_id: String,
}

impl TokenClient {
    /// Creates a token that lasts an hour. The grant is written as on the command line.
    pub async fn new(client: &Client, principal: &str, grant: &str) -> Self {
        let grant: torpor_runtime::Grant = grant.parse().unwrap();
        let wanted = json!({"principal": principal, "grants": [grant], "lifetime": "1h"});
        let made = client.ok("POST", "probe/tokens", wanted).await;
        let text = |member: &str| made[member].as_str().unwrap().to_owned();
        Self {
            client: client.clone(),
            token: text("token"),
            token_id: text("id"),
        }
    }

    /// A request for a path in the app.
    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let url = format!("{}/v1/apps/probe/{path}", self.client.url);
        self.client
            .http
            .request(method.parse().unwrap(), url)
            .bearer_auth(&self.token)
    }

    pub async fn ask(&self, method: &str, path: &str, body: Value) -> (u16, Value) {
        Client::answer(self.request(method, path).body(body.to_string()))
            .await
            .unwrap()
    }

    pub async fn get(&self, path: &str) -> (u16, Value) {
        Client::answer(self.request("GET", path)).await.unwrap()
    }

    /// Makes a POST that must succeed.
    pub async fn post(&self, path: &str, body: Value) -> Value {
        let (status, answer) = self.ask("POST", path, body).await;
        assert!((200..300).contains(&status), "{path}: {answer}");
        answer
    }

    /// Starts a script on the actor `job/a`, and returns its id.
    pub async fn launch(&self, query: &str, ops: Value) -> String {
        let run = self
            .post(
                &format!("actors/job/a/runs/script?{query}"),
                json!({"ops": ops}),
            )
            .await;
        run["id"].as_str().unwrap().into()
    }

    pub async fn ticket(&self, actor: &str, claims: Value) -> String {
        let made = self
            .post(
                &format!("actors/{actor}/tickets"),
                json!({"claims": claims}),
            )
            .await;
        made["ticket"].as_str().unwrap().into()
    }

    /// Opens a WebSocket. The request carries the token unless the path has a ticket.
    pub async fn connect(
        &self,
        path: &str,
    ) -> Result<WebSocket, tokio_tungstenite::tungstenite::Error> {
        let url = format!(
            "{}/v1/apps/probe/{path}",
            self.client.url.replace("http", "ws")
        );
        let mut request = url.into_client_request().unwrap();
        if !path.contains("ticket=") {
            request.headers_mut().insert(
                "authorization",
                format!("Bearer {}", self.token).parse().unwrap(),
            );
        }
        Ok(tokio_tungstenite::connect_async(request).await?.0)
    }

    /// Follows server-sent events.
    pub async fn follow(&self, method: &str, path: &str) -> reqwest::Response {
        let response = self
            .request(method, path)
            .header("accept", "text/event-stream")
            .send()
            .await
            .unwrap();
        assert_eq!(response.status(), 200, "{path}");
        response
    }

    pub async fn revoke(&self) {
        self.client
            .ok(
                "DELETE",
                &format!("probe/tokens/{}", self.token_id),
                Value::Null,
            )
            .await;
    }
}

/// Waits for something that is due at once, and fails instead of hanging if it never comes.
pub async fn soon<T>(what: &str, work: impl Future<Output = T>) -> T {
    tokio::time::timeout(60 * super::SECOND, work)
        .await
        .unwrap_or_else(|_| panic!("never happened: {what}"))
}

/// The code with which the server closes a socket.
pub async fn close_code(socket: &mut WebSocket) -> u16 {
    loop {
        if let Message::Close(close) = soon("the socket closes", socket.next())
            .await
            .unwrap()
            .unwrap()
        {
            return close.unwrap().code.into();
        }
    }
}

/// The code of the error with which a stream of events ends.
pub async fn last_error(events: reqwest::Response) -> String {
    let text = soon("the events end", events.text()).await.unwrap();
    let (_, data) = text
        .split_once("event: error\ndata: ")
        .unwrap_or_else(|| panic!("no error in {text}"));
    let error: Value = serde_json::from_str(data.lines().next().unwrap()).unwrap();
    error["code"].as_str().unwrap().into()
}
