//! Calls and messages between actors.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct Peer {
    heard: Vec<String>,
    healed: bool,
}

#[actor]
impl Peer {
    /// Calls along `path`, after a GET of `pause` if there is one. Returns the names on the way.
    pub fn relay(
        &self,
        ctx: &Context,
        path: Vec<String>,
        pause: Option<String>,
    ) -> Result<Vec<String>> {
        if let Some(url) = pause {
            http::get(url).send()?;
        }
        let mut names = vec![ctx.name().to_owned()];
        if let Some((next, rest)) = path.split_first() {
            names.extend(ctx.actor::<Peer>(next).relay(rest.into(), None)?);
        }
        Ok(names)
    }

    pub fn bump(&self, ctx: &Context, counter: String, then_fail: Option<bool>) -> Result<u64> {
        let count = ctx.actor::<crate::Counter>(&counter).increment()?;
        if then_fail == Some(true) {
            Err(Error::msg("on purpose"))
        } else {
            Ok(count)
        }
    }

    pub fn call_any(
        &self,
        ctx: &Context,
        class: String,
        method: String,
        arguments: Value,
    ) -> Result<Value> {
        ctx.remote(&class, "other").call(&method, arguments)
    }

    pub fn tell(
        &self,
        ctx: &Context,
        to: String,
        texts: Vec<String>,
        delay_ms: Option<u64>,
        id: Option<String>,
    ) -> Result<()> {
        let delay = Duration::from_millis(delay_ms.unwrap_or(0));
        let mut options = SendOptions::default().delay(delay);
        if let Some(id) = id {
            options = options.id(id);
        }
        let peer = ctx.send_with::<Peer>(&to, options);
        for text in texts {
            peer.hear(text)?;
        }
        Ok(())
    }

    /// Fails on `flaky` twice, and on `poison` and `fatal` until it is healed.
    pub fn hear(&mut self, ctx: &Context, text: String) -> Result<()> {
        match &*text {
            "flaky" if ctx.attempt() < 3 => return Err(Error::msg("not yet")),
            "poison" if !self.healed => panic!("poisoned"),
            "fatal" if !self.healed => return Err(Error::new("fatal", "never").permanent()),
            _ => self.heard.push(text),
        }
        Ok(())
    }

    pub fn follow(&self, ctx: &Context, topic: String, on: bool) -> Result<()> {
        if on {
            ctx.topic(&topic).follow("hear-numbered")
        } else {
            ctx.topic(&topic).unfollow()
        }
    }

    pub fn hear_numbered(&mut self, ctx: &Context, text: String) {
        if let Some(message) = ctx.topic_message() {
            self.heard.push(format!("{}:{text}", message.seq));
        }
    }

    pub fn heal(&mut self) {
        self.healed = true;
    }

    pub fn whoami(&self, ctx: &Context) -> Value {
        json!([
            ctx.app(),
            ctx.version(),
            ctx.class(),
            ctx.name(),
            ctx.caller(),
            ctx.var("greeting").ok()
        ])
    }
}
