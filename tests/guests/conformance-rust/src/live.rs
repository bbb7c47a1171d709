//! Sockets and streams.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Room {
    departures: Vec<String>,
}

#[actor]
impl Room {
    #[on_open]
    fn join(&self, socket: Socket, nick: String) -> Result<()> {
        if nick == "banned" {
            return Err(Error::new("unwelcome", "not you"));
        }
        let offered = socket.offered_protocols()?;
        if let Some(last) = offered.last() {
            socket.set_protocol(last)?;
            socket.send_json((&offered, socket.protocol()?))?;
        }
        socket.set_tags([&nick])?;
        socket.set_attachment(nick)?;
        socket.send_json(json!({"tags": socket.tags()?, "claims": socket.claims::<Value>()?}))
    }

    /// Bytes come back reversed, `bye` closes the socket, and other text goes to all.
    #[on_message]
    fn hear(&self, ctx: &Context, socket: Socket, frame: Frame) -> Result<()> {
        match frame {
            Frame::Binary(bytes) => socket.send(bytes.into_iter().rev().collect::<Vec<_>>()),
            Frame::Text(text) if text == "bye" => socket.close(4001, "as asked"),
            Frame::Text(text) => ctx
                .sockets()
                .send(format!("{}: {text}", socket.attachment::<String>()?)),
        }
    }

    #[on_close]
    fn leave(&mut self, socket: Socket, closed: Closed) -> Result<()> {
        self.departures.push(format!(
            "{} {} {}",
            socket.attachment::<String>()?,
            closed.code,
            closed.reason
        ));
        Ok(())
    }

    /// Sends text to the sockets with a tag, and returns how many those are.
    pub fn whisper(&self, ctx: &Context, tag: String, text: String) -> Result<usize> {
        let sockets = ctx.sockets().tagged(&tag);
        sockets.send(text)?;
        Ok(sockets.list()?.len())
    }

    pub fn departed(&self) -> Vec<String> {
        self.departures.clone()
    }
}

/// Sends back each frame after a prefix, until `end` or `fail`. Its output is how many it sent.
#[derive(Deserialize, JsonSchema)]
struct Echo {
    prefix: String,
}

#[stream]
impl StreamHandler for Echo {
    type Output = u32;
    const ON_DETACH: OnDetach = OnDetach::Abort;

    fn serve(&self, client: &Attached) -> Result<u32> {
        let mut sent = 0;
        loop {
            match client.receive_frame::<String>(None)?.as_deref() {
                None | Some("end") => return Ok(sent),
                Some("fail") => return Err(Error::new("garbled", "as asked")),
                Some(text) => client.send_frame(format!("{}{text}", self.prefix))?,
            }
            sent += 1;
        }
    }

    fn commit(self, ending: Ending<u32>, turn: &Commit) -> Result<Value> {
        let (sent, code) = match &ending {
            Ending::Completed(sent) => (Some(*sent), None),
            Ending::Failed(error) => (None, Some(error.code())),
            _ => (None, None),
        };
        let summary = json!({"status": ending.status(), "sent": sent, "code": code});
        turn.ledger().append_kind("echo.ended", &summary)?;
        Ok(summary)
    }
}
