//! Chats, through the real binary, the guest `concierge` and a mock provider.

mod client;
mod order;
mod protocol;
mod stopping;
mod template;

use self::client::Answer;
pub use self::client::Customer;
use crate::support::model::{self, ModelRequest, calls, says};
use crate::support::*;

/// What the model is to say to `slow`. It stalls halfway.
const SLOW: &str = "one two three four";

/// A server with the app `concierge`, and its model.
struct Scene {
    server: Server,
    provider: Mock,
    data: tempfile::TempDir,
}

impl Scene {
    async fn start() -> Self {
        Self::start_with(&[]).await
    }

    /// `options` are the server's.
    async fn start_with(options: &[&str]) -> Self {
        let provider = model::start(converse).await;
        let data = tempfile::tempdir().unwrap();
        Self {
            server: serve(&data, &provider, options),
            provider,
            data,
        }
    }

    /// Kills the server with SIGKILL, and starts another on its store.
    fn restart(self) -> Self {
        drop(self.server);
        Self {
            server: serve(&self.data, &self.provider, &[]),
            ..self
        }
    }

    async fn customer(&self) -> Customer {
        Customer::sign_in(&self.server, "/guest", "/chat").await
    }

    /// Each message of the model's last request, as `ROLE: CONTENT`.
    fn last_sent(&self) -> Vec<String> {
        let body = ModelRequest::of(self.provider.requests().last().unwrap()).body;
        let line = |message: &Value| {
            let role = message["role"].as_str().unwrap();
            format!("{role}: {}", text_of(message))
        };
        body["messages"]
            .as_array()
            .unwrap()
            .iter()
            .map(line)
            .collect()
    }

    fn call(&self, customer: &Customer, method: &str, arguments: Value) -> Value {
        let actor = format!("concierge/desk/{}", customer.id);
        let output = self
            .server
            .cli(&["call", &actor, method, &arguments.to_string()]);
        serde_json::from_str(&output.unwrap()).unwrap_or_default()
    }
}

fn serve(data: &tempfile::TempDir, provider: &Mock, options: &[&str]) -> Server {
    let app = built("tests/guests/concierge");
    let model_url = format!("model_url={}/v1", provider.url);
    let arguments = [
        "--app",
        app.to_str().unwrap(),
        "--web-listen",
        "127.0.0.1:0",
        "--var",
        &model_url,
    ];
    Server::start(data.path(), &[&arguments[..], options].concat())
}

fn text_of(message: &Value) -> String {
    match &message["content"] {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        parts => parts.to_string(),
    }
}

/// A model that answers `re: ` and the last line of the user's last message.
///
/// - To `add` it calls that tool and then gives the result, and likewise to `refund`.
/// - To `slow`, and to the result of `add slowly`, it stalls until the mock is released.
/// - It refuses a request with a GIF.
pub fn converse(asked: &ModelRequest) -> Reply {
    if asked.body.to_string().contains("data:image/gif") {
        let error = json!({"error": {"message": "the image is damaged"}});
        return Reply::Full(model::response(400, &[], error));
    }
    let messages = asked.body["messages"].as_array().unwrap();
    let last = messages.last().unwrap();
    let prompt = messages.iter().rfind(|message| message["role"] == "user");
    let prompt = text_of(prompt.unwrap());
    let prompt = prompt.lines().last().unwrap_or_default();
    let said = match (prompt, last["role"] == "tool") {
        ("slow", _) | ("add slowly", true) => return asked.stall(&says(SLOW)),
        (_, true) => says(format!("got {}", text_of(last))),
        ("add" | "add slowly", _) => calls(&[("add", json!({"a": 2, "b": 3}))]),
        ("refund", _) => calls(&[("refund", json!({"cents": 500}))]),
        _ => says(format!("re: {prompt:.20}")),
    };
    asked.answer(&said)
}

/// A message as `useChat` sends it.
fn user_message(id: &str, text: &str) -> Value {
    json!({"id": id, "role": "user", "parts": [{"type": "text", "text": text}]})
}
