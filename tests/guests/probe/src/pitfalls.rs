//! Ordinary code whose result is easy to get wrong: text from the web, hash maps in a run, and
//! subprotocols.

use std::cell::Cell;
use std::collections::{BTreeMap, HashMap, HashSet};

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Pitfalls {}

#[actor(name = "habits")]
impl Pitfalls {
    /// Makes a request, and returns the response as the SDK decodes it.
    pub fn read(
        &self,
        ctx: &Context,
        url: String,
        method: Option<String>,
        secret: Option<String>,
    ) -> Result<Value> {
        let mut request = http::request(method.as_deref().unwrap_or("GET"), url);
        if let Some(secret) = secret {
            request = request.bearer(&ctx.secret(&secret));
        }
        let response = request.send()?;
        Ok(json!({
            "url": response.url(),
            "text": response.text(),
            "bytes": response.bytes(),
            "json": response.json::<Value>().ok(),
            "coding": response.header("content-encoding"),
        }))
    }

    /// The code and message with which a host function fails.
    pub fn catch_host(&self, ctx: &Context, function: String) -> Option<String> {
        ctx.call_host::<Value>(&function, ())
            .err()
            .map(|error| error.to_string())
    }

    /// Squares some numbers, in steps of one name and in a hash map's order. Earlier steps make
    /// maps of their own.
    #[run]
    fn squares(run: &Run) -> Result<BTreeMap<u32, u32>> {
        let retried = StepOptions::default()
            .attempts(2)
            .back_off(Duration::ZERO, Duration::ZERO);
        run.step_with("second try", retried, |step| {
            let attempts = HashSet::from([step.attempt()]);
            if attempts.contains(&1) {
                Err(Error::msg("not yet"))
            } else {
                Ok(())
            }
        })?;
        let failed = run.step("failure", |_| {
            Err::<(), _>(Error::msg(format!("{:?}", HashSet::from([1]))))
        });
        assert!(failed.is_err());
        run.step("no map", |_| Ok(()))?;
        let mut squares: HashMap<u32, u32> = (0..20).map(|number| (number, 0)).collect();
        for (number, square) in &mut squares {
            *square = run.step("square", |_| Ok(number * number))?;
        }
        run.signal::<Value>("go")?;
        Ok(squares.into_iter().collect())
    }

    /// Changes local state inside a step, which `Fn` cannot rule out. It returns 500 only if it is
    /// never replayed.
    #[run]
    fn smuggle(run: &Run) -> Result<u32> {
        let total = Cell::new(0);
        run.step("price", |_| Ok(total.replace(500)))?;
        run.sleep(Duration::from_millis(200))?;
        Ok(total.get())
    }

    /// Submits messages or makes tool calls as they are given, and gives any error after the signal
    /// `go`.
    #[run]
    fn pass_on(
        run: &Run,
        messages: Vec<ChatMessage>,
        calls: Vec<torpor_sdk::ToolCall>,
    ) -> Result<Option<String>> {
        let error = if calls.is_empty() {
            run.submit(Prompt::default().after(messages)).err()
        } else {
            run.call_tools(&calls).err()
        };
        run.signal::<Value>("go")?;
        Ok(error.map(|error| error.to_string()))
    }

    /// Tells the client what it offered, and chooses the subprotocol `choice`.
    #[on_open]
    fn open(&self, socket: Socket, choice: Option<String>) -> Result<()> {
        if let Some(choice) = choice {
            assert!(choice != "panic", "a private detail");
            socket.set_protocol(&choice)?;
        }
        socket.send_json(socket.offered_protocols()?)
    }

    /// Tells the client its subprotocol, and whether that could still be changed.
    #[on_message]
    fn message(&self, socket: Socket) -> Result<()> {
        let could_change = socket.set_protocol("notes.v1").is_ok();
        socket.send_json((socket.protocol()?, could_change))
    }
}
