//! Calls, messages, topics and inbox runs.

use torpor_sdk::prelude::*;

use crate::millis;
use crate::shelf::{Item, Shelf};
use crate::worker::Worker;

#[derive(Default, Serialize, Deserialize)]
pub struct Relay {
    notes: Vec<Value>,
}

#[actor]
impl Relay {
    pub fn add_to(&self, ctx: &Context, shelf: String, amount: i64) -> Result<i64> {
        ctx.actor::<Shelf>(&shelf).add(amount)
    }

    pub fn relabel(&self, ctx: &Context, shelf: String, item: Item) -> Result<Item> {
        ctx.actor::<Shelf>(&shelf)
            .echo_item(item, Some("relayed".into()))
    }

    /// Calls a shelf's method by its name, and passes on any error.
    pub fn forward(
        &self,
        ctx: &Context,
        shelf: String,
        method: String,
        payload: Value,
    ) -> Result<Value> {
        ctx.remote("shelf", &shelf).call(&method, payload)
    }

    /// Catches the error of `write-then-refuse`, and returns its code.
    pub fn refusal(&self, ctx: &Context, shelf: String) -> Option<String> {
        ctx.actor::<Shelf>(&shelf)
            .write_then_refuse()
            .err()
            .map(|error| error.code().into())
    }

    pub fn tell(
        &self,
        ctx: &Context,
        to: String,
        text: String,
        id: String,
        delay_ms: u64,
    ) -> Result<()> {
        ctx.send_with::<Relay>(&to, SendOptions::default().id(id).delay(millis(delay_ms)))
            .hear(text)
    }

    pub fn hear(&mut self, ctx: &Context, text: String) {
        let topic = ctx
            .topic_message()
            .map(|topic| format!("{}#{}", topic.name, topic.seq));
        self.notes.push(
            json!({"text": text, "sender": ctx.sender(), "id": ctx.message_id(), "topic": topic}),
        );
    }

    pub fn heard(&self) -> Vec<Value> {
        self.notes.clone()
    }

    pub fn follow(&self, ctx: &Context, topic: String) -> Result<()> {
        ctx.topic(&topic).follow("hear")
    }

    pub fn unfollow(&self, ctx: &Context, topic: String) -> Result<()> {
        ctx.topic(&topic).unfollow()
    }

    pub fn emit(&self, ctx: &Context, topic: String, text: String) -> Result<()> {
        ctx.topic(&topic).emit(json!({"text": text}))
    }

    /// Starts the run `await-signal` of a worker, and returns its id.
    pub fn launch(&self, ctx: &Context, worker: String) -> Result<String> {
        Ok(ctx.spawn::<Worker>(&worker).await_signal()?.id().into())
    }

    /// Sends a run the signal `go`.
    pub fn nudge(&self, ctx: &Context, id: String, text: String) -> Result<()> {
        ctx.run::<Value>(&id).signal("go", text)
    }
}

#[derive(Default, Serialize, Deserialize)]
pub struct Clerk {
    files: Vec<String>,
}

#[actor]
impl Clerk {
    /// Files each message as `NAME:PAYLOAD`, but rejects for good one named `junk`.
    #[run(inbox)]
    fn drain(run: &Run) -> Result<()> {
        loop {
            let batch = run.receive(10, Some(millis(200)))?;
            if batch.is_empty() {
                return Ok(());
            }
            for message in batch {
                if message.name == "junk" {
                    message.reject(Error::new("unwanted", "no junk").permanent())?;
                } else {
                    run.own::<Self>().file(format!(
                        "{}:{}",
                        message.name,
                        message.payload::<String>()?
                    ))?;
                    message.acknowledge()?;
                }
            }
        }
    }

    pub fn file(&mut self, text: String) {
        self.files.push(text);
    }

    pub fn filed(&self) -> Vec<String> {
        self.files.clone()
    }
}
