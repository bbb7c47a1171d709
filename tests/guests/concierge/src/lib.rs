//! A chat agent, served under several paths with different handlers and options.

use torpor_sdk::Role;
use torpor_sdk::prelude::*;
use torpor_sdk::web::{self, ChatOptions, Request, Response, StatusCode, TokenOptions, Web};

#[derive(Default, Serialize, Deserialize)]
struct Desk {
    refunds: Vec<u64>,
}

#[actor]
impl Desk {
    #[run]
    fn reply(
        run: &Run,
        conversation: String,
        text: String,
        tone: Option<String>,
    ) -> Result<String> {
        let tone = tone.as_deref().unwrap_or("plain");
        let system = format!("Be {tone}. They wrote {} bytes.", text.len());
        let prompt = Prompt::continuing(conversation).system(system);
        Ok(run.submit(prompt)?.text)
    }

    /// Calls the model as a library would, and stores nothing.
    #[run]
    fn own(run: &Run, conversation: String) -> Result<()> {
        let mut messages = Vec::new();
        for message in run.history(&conversation, 100)? {
            let role = if message.role == Role::User {
                "user"
            } else {
                "assistant"
            };
            let files = message.parts.iter().filter_map(|part| part.data.as_deref());
            let content = files.fold(message.text.clone(), |text, data| format!("{text} {data}"));
            messages.push(json!({"role": role, "content": content}));
        }
        let url = format!("{}/chat/completions", run.var("model_url")?);
        let body = json!({"model": "m", "messages": messages, "stream": true});
        http::post(&url).json(&body).send()?.error_for_status()?;
        Ok(())
    }

    #[run]
    fn misfit(_run: &Run, prompt: String) -> Result<String> {
        Ok(prompt)
    }

    /// Adds two numbers.
    #[tool(read_only)]
    fn add(a: u64, b: u64) -> u64 {
        a + b
    }

    /// Refunds an amount.
    #[tool(confirm)]
    fn refund(&mut self, cents: u64) -> String {
        self.refunds.push(cents);
        "refunded".into()
    }

    pub fn refunds(&self) -> Vec<u64> {
        self.refunds.clone()
    }

    pub fn append(&self, ctx: &Context, conversation: String, text: String) -> Result<()> {
        let message = ChatMessage::assistant(text);
        ctx.conversation(&conversation).append([message])
    }
}

#[web]
fn handle(web: &Web, request: Request) -> Result<Response> {
    let mount = request.uri().path().split('/').nth(1).unwrap_or_default();
    let handler = match mount {
        "guest" => return web::json(&web.issue_token(TokenOptions::default())?),
        "quiet" => {
            let options = ChatOptions::default()
                .hide(&["tools"])
                .input("tone", "terse");
            return web.chat_with(request, "desk", &web.user()?.id, "reply", options);
        }
        "private" | "mistyped" => {
            let hidden = if mount == "private" {
                "model:main"
            } else {
                "model:mian"
            };
            let options = ChatOptions::default().hide(&[hidden]);
            return web.chat_with(request, "desk", &web.user()?.id, "own", options);
        }
        "chat" => "reply",
        "own" => "own",
        "misfit" => "misfit",
        _ => return Ok(web::status(StatusCode::NOT_FOUND)),
    };
    web.chat::<Desk>(request, &web.user()?.id, handler)
}
