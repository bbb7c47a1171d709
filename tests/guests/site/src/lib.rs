//! An app with an HTTP handler that uses all that a handler can reach.

use std::sync::atomic::{AtomicU64, Ordering};

use torpor_sdk::prelude::*;
use torpor_sdk::web::{self, Body, FeedFormat, Request, Response, StatusCode, TokenOptions, Web};

#[derive(Default, Serialize, Deserialize)]
struct Room {
    count: u64,
}

#[actor]
impl Room {
    pub fn increment(&mut self) -> u64 {
        self.count += 1;
        self.count
    }

    pub fn follow(&self, ctx: &Context) -> Result<()> {
        ctx.topic("news").follow("increment")
    }

    #[run]
    fn listen(run: &Run) -> Result<Value> {
        run.signal("word")
    }

    #[run]
    fn confirm(run: &Run) -> Result<bool> {
        Ok(run.user_approval("sure?", "tea", None)?.approved)
    }

    #[on_open]
    fn greet(&self, socket: Socket, mood: String) -> Result<()> {
        if mood == "rude" {
            return Err(Error::new("rude", "not in this room"));
        }
        let claims: Value = socket.claims()?;
        socket.send(format!("{mood} {}", claims["sub"]))
    }

    #[on_message]
    fn echo(&self, socket: Socket, frame: Frame) -> Result<()> {
        socket.send(frame)
    }
}

/// How many requests this instance has had.
static REQUESTS: AtomicU64 = AtomicU64::new(0);

#[web]
fn handle(web: &Web, request: Request) -> Result<Response> {
    let served = REQUESTS.fetch_add(1, Ordering::Relaxed) + 1;
    let (head, body) = request.into_parts();
    let path: Vec<&str> = head.uri.path().split('/').skip(1).collect();
    let query = head.uri.query().unwrap_or_default();
    match path[..] {
        ["served"] => web::json(&served),
        ["about"] => web::json(&json!({
            "app": web.app(),
            "method": head.method.as_str(),
            "url": head.uri.to_string(),
            "address": web.client_address(),
            "headers": format!("{:?}", head.headers),
            "user": web.user().ok(),
        })),
        ["echo"] => Ok(Response::new(body)),
        ["length"] => web::json(&body.bytes()?.len()),
        ["panic"] => panic!("a secret of the app"),
        ["spin"] => loop {
            std::hint::black_box(());
        },
        ["half"] => {
            let chunks = [1, 0]
                .into_iter()
                .map(|divisor| Ok((1 / divisor).to_string()));
            Ok(Response::new(Body::from_chunks(chunks)))
        }
        ["fetch"] => Ok(web::text(http::get(query).send()?.text())),
        ["guest"] => web::json(&web.issue_token(TokenOptions::default().subject(query))?),
        ["rooms", name, action] => room(web, name, action, query),
        ["runs", id, action] => run(web, id, action, query),
        ["approvals"] => web::json(&web.approvals(None)?),
        ["approvals", id] => web::json(&web.approve(id, "")?),
        ["news"] => web::json(&web.topic("news").emit(())?),
        ["relay"] => Ok(Response::builder()
            .header("torpor-handover", query)
            .body("relayed".into())?),
        _ => Ok(web::status(StatusCode::NOT_FOUND)),
    }
}

fn room(web: &Web, name: &str, action: &str, query: &str) -> Result<Response> {
    match action {
        "call" => web::json(&web.actor::<Room>(name).increment()?),
        "send" => web::json(&web.send::<Room>(name).increment()?),
        "listen" => {
            let options = StartOptions::default().idempotency_key(query);
            web::json(web.spawn_with::<Room>(name, options).listen()?.id())
        }
        "confirm" => web::json(web.spawn::<Room>(name).confirm()?.id()),
        _ => with_cookie(web.hand_over_to_socket::<Room>(name, json!({"mood": query}))?),
    }
}

fn run(web: &Web, id: &str, action: &str, query: &str) -> Result<Response> {
    match action {
        "signal" => web::json(&web.run::<()>(id).signal("word", query)?),
        "signal-other" => web::json(&web.run::<()>(id).signal("other", ())?),
        "cancel" => web::json(&web.run::<()>(id).cancel()?),
        "feed" => with_cookie(web.hand_over_to_feed(id, FeedFormat::AiSdk)?),
        _ => {
            let state = web.wait_for_run(id, Duration::from_secs(50))?;
            let status = state.status().to_owned();
            web::json(&(status, state.output::<Value>().ok()))
        }
    }
}

/// What middleware might do to a handover.
fn with_cookie(mut response: Response) -> Result<Response> {
    let headers = response.headers_mut();
    headers.append("set-cookie", "a=1".parse()?);
    headers.append("set-cookie", "b=2".parse()?);
    Ok(response)
}
