//! A chat room. Its sockets stay open while it sleeps, and what is said is in its ledger.

use torpor_sdk::prelude::*;
use torpor_sdk::web::{self, Request, Response, StatusCode, Web};

const MAX_TEXT_BYTES: usize = 4000;

#[fact("chat.said")]
#[derive(Serialize, Deserialize, JsonSchema)]
struct Said {
    name: String,
    text: String,
}

impl Said {
    /// Sends the line to everyone, and appends it to the ledger. Its size as JSON is limited, so
    /// that the last 20 lines always fit in a new socket's buffer.
    fn publish(&self, turn: &torpor_sdk::Turn) -> Result<u64> {
        let line = json!(self).to_string();
        if line.len() > 2 * MAX_TEXT_BYTES {
            return Err(Error::new("too_long", "say it in fewer words").permanent());
        }
        turn.sockets().send(line)?;
        turn.ledger().append(self)
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Room {}

#[actor(facts(Said))]
impl Room {
    /// Takes the name from the URL, and sends the last 20 lines.
    #[on_open]
    fn join(&self, ctx: &Context, socket: Socket, name: Option<String>) -> Result<()> {
        let name = name.as_deref().unwrap_or("guest");
        socket.set_attachment(name.chars().take(40).collect::<String>())?;
        let recent = ctx.ledger().read(Facts::of::<Said>().reverse().limit(20))?;
        for fact in recent.iter().rev() {
            socket.send_json(fact.payload::<Said>()?)?;
        }
        Ok(())
    }

    #[on_message]
    fn hear(&self, ctx: &Context, socket: Socket, frame: Frame) -> Result<()> {
        match frame {
            Frame::Text(text) if text.len() <= MAX_TEXT_BYTES => {
                self.say(ctx, socket.attachment()?, text)?;
                Ok(())
            }
            _ => {
                let error = format!("send text of up to {MAX_TEXT_BYTES} bytes");
                socket.send_json(json!({"error": error}))
            }
        }
    }

    /// Says something to everyone in the room, and returns the number of its fact.
    pub fn say(&self, ctx: &Context, name: String, text: String) -> Result<u64> {
        Said { name, text }.publish(ctx)
    }

    /// The names of everyone in the room.
    pub fn present(&self, ctx: &Context) -> Result<Vec<String>> {
        let sockets = ctx.sockets().list()?;
        sockets.iter().map(Socket::attachment).collect()
    }
}

/// Connects the page's socket to the room. The page itself is a static file, in public/.
#[web]
fn handle(web: &Web, request: Request) -> Result<Response> {
    if request.uri().path() != "/socket" {
        return Ok(web::status(StatusCode::NOT_FOUND));
    }
    let query = request.uri().query().unwrap_or_default();
    let name = form_urlencoded::parse(query.as_bytes())
        .find(|(key, _)| key == "name")
        .map(|(_, name)| name);
    web.hand_over_to_socket::<Room>("lobby", json!({"name": name}))
}

/// Dictates a line a word at a time. Only the whole line becomes a fact.
#[derive(Deserialize, JsonSchema)]
struct Dictate {
    name: String,
}

#[stream]
impl StreamHandler for Dictate {
    type Output = String;
    const ON_DETACH: OnDetach = OnDetach::Continue;

    /// Answers each word with the line so far. A full stop, or a minute of silence, ends it.
    fn serve(&self, client: &Attached) -> Result<String> {
        let mut line = String::new();
        while let Some(word) = client.receive_frame::<String>(Some(Duration::from_secs(60)))? {
            line = format!("{line} {word}").trim().into();
            client.send_frame(&line)?;
            if word.ends_with('.') || line.len() > MAX_TEXT_BYTES {
                break;
            }
        }
        Ok(line)
    }

    fn commit(self, ending: Ending<String>, turn: &Commit) -> Result<Value> {
        let Ending::Completed(text) = ending else {
            return Ok(Value::Null);
        };
        let name = self.name;
        let said = Said { name, text };
        match said.publish(turn) {
            Err(error) if error.code() == "too_long" => Ok(json!({"error": error.message()})),
            seq => Ok(json!({"seq": seq?})),
        }
    }
}
