//! Sockets and streams.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Hall {
    closed: Vec<(String, u16)>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    All(String),
    Tag(String, String),
    /// Sends to all and renames the socket, and then fails.
    Regret(String),
    Whoami,
    /// Starts a run, and sends its id.
    Start,
    Leave,
}

#[actor]
impl Hall {
    #[on_open]
    fn open(&self, socket: Socket, name: String, tag: Option<String>) -> Result<()> {
        socket.set_tags(tag)?;
        socket.set_attachment(&name)?;
        if name == "intruder" {
            Err(Error::new("unwelcome", "go away"))
        } else {
            Ok(())
        }
    }

    #[on_message]
    fn message(&self, ctx: &Context, socket: Socket, frame: Frame) -> Result<()> {
        if let Frame::Binary(bytes) = frame {
            return socket.send(bytes);
        }
        match frame.json()? {
            Order::All(text) => ctx.sockets().send(text),
            Order::Tag(tag, text) => ctx.sockets().tagged(&tag).send(text),
            Order::Regret(text) => {
                socket.set_attachment(&text)?;
                ctx.sockets().send(text)?;
                Err(Error::new("regret", "never mind"))
            }
            Order::Whoami => {
                socket.send_json((socket.attachment::<String>()?, socket.claims::<Value>()?))
            }
            Order::Start => {
                let run = ctx.spawn::<crate::jobs::Job>("a").script(Vec::new())?;
                socket.send(run.id().to_owned())
            }
            Order::Leave => {
                socket.send("bye")?;
                socket.close(4001, "as you wish")
            }
        }
    }

    #[on_close]
    fn close(&mut self, socket: Socket, closed: Closed) -> Result<()> {
        self.closed.push((socket.attachment()?, closed.code));
        Ok(())
    }

    pub fn shout(&self, ctx: &Context, bytes: usize) -> Result<()> {
        ctx.sockets().send("x".repeat(bytes))
    }
}

/// Sends `count` frames, and then echoes the client's until it sends `null`.
#[derive(Deserialize, JsonSchema)]
struct Echo {
    #[serde(default)]
    count: u32,
}

/// An echo that is aborted when its client detaches.
#[derive(Deserialize, JsonSchema)]
struct Fleeting(Echo);

impl Echo {
    fn talk(&self, client: &Attached) -> Result<u32> {
        for number in 1..=self.count {
            client.send_frame(number)?;
        }
        for echoed in 0.. {
            match client.receive_frame::<Value>(None)?.unwrap_or_default() {
                Value::Null => return Ok(echoed),
                frame if frame == "panic" => panic!("as told"),
                frame if frame == "deaf" => {
                    client.send_frame("spinning")?;
                    while std::hint::black_box(true) {}
                }
                other => client.send_frame(other)?,
            }
        }
        Ok(u32::MAX)
    }
}

fn settle(ending: Ending<u32>, turn: &Commit) -> Result<Value> {
    turn.ledger()
        .append_kind(&format!("stream.{}", ending.status()), ())?;
    Ok(if let Ending::Completed(echoed) = ending {
        json!(echoed)
    } else {
        Value::Null
    })
}

#[stream]
impl StreamHandler for Echo {
    type Output = u32;
    const ON_DETACH: OnDetach = OnDetach::Continue;

    fn serve(&self, client: &Attached) -> Result<u32> {
        self.talk(client)
    }

    fn commit(self, ending: Ending<u32>, turn: &Commit) -> Result<Value> {
        settle(ending, turn)
    }
}

#[stream]
impl StreamHandler for Fleeting {
    type Output = u32;
    const ON_DETACH: OnDetach = OnDetach::Abort;

    fn serve(&self, client: &Attached) -> Result<u32> {
        self.0.talk(client)
    }

    fn commit(self, ending: Ending<u32>, turn: &Commit) -> Result<Value> {
        settle(ending, turn)
    }
}
