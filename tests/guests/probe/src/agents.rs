//! An agent, and tools for it.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Agent {
    notes: Vec<String>,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
struct With {
    max_tokens: Option<u32>,
    budget_ms: Option<u64>,
    tools: Option<Vec<String>>,
    /// Waits for the signal `go` at its end.
    lingers: bool,
    /// Only rules read it.
    force: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Score {
    stars: u8,
}

impl With {
    fn prompt(&self, text: String) -> Prompt {
        let prompt = self
            .max_tokens
            .into_iter()
            .fold(Prompt::new(text).system("Obey."), Prompt::max_tokens);
        let prompt = self
            .budget_ms
            .map(Duration::from_millis)
            .into_iter()
            .fold(prompt, Prompt::budget);
        self.tools.iter().fold(prompt, |prompt, names| {
            prompt.tools(&names.iter().map(String::as_str).collect::<Vec<_>>())
        })
    }
}

#[actor]
impl Agent {
    /// Talks with the model.
    #[run]
    fn chat(run: &Run, prompt: String, with: Option<With>) -> Result<String> {
        let with = with.unwrap_or_default();
        let text = match run.submit(with.prompt(prompt)) {
            Err(error) if ["limit_exceeded", "timeout"].contains(&error.code()) => {
                format!("summary of {} calls", run.usage()?.model_calls)
            }
            answer => answer?.text,
        };
        if with.lingers {
            run.signal::<Value>("go")?;
        }
        Ok(text)
    }

    #[run]
    fn again(run: &Run) -> Result<()> {
        run.submit("hi")?;
        run.continue_as_new(())
    }

    #[run]
    fn score(run: &Run, prompt: String) -> Result<Vec<Score>> {
        Ok(run.submit_for(prompt)?.output)
    }

    #[run]
    fn own_loop(run: &Run, prompt: String) -> Result<String> {
        let mut prompt = Prompt::new(prompt);
        loop {
            let message = run.complete(&prompt)?.message;
            if message.tool_calls.is_empty() {
                return Ok(message.text);
            }
            let results = run.call_tools(&message.tool_calls)?;
            prompt.extend([message].into_iter().chain(results));
        }
    }

    /// Has each list of prompts answered at once, by a child each, and says which were.
    #[run]
    fn delegate(run: &Run, rounds: Vec<Vec<String>>, with: With) -> Result<Vec<bool>> {
        let mut answered = Vec::new();
        for prompts in rounds {
            let children = prompts
                .into_iter()
                .map(|prompt| run.spawn::<Self>("child").chat(prompt, Some(with.clone())));
            answered.extend(
                children
                    .collect::<Result<Vec<_>>>()?
                    .iter()
                    .map(|child| child.join().is_ok()),
            );
        }
        Ok(answered)
    }

    #[run]
    fn ask_leave(run: &Run, timeout_ms: Option<u64>) -> Result<torpor_sdk::Decision> {
        run.approval(
            "May I?",
            json!({"cents": 5}),
            timeout_ms.map(Duration::from_millis),
        )
    }

    /// Holds a slot while it waits for a child that needs one.
    #[run]
    fn hoard(run: &Run) -> Result<()> {
        run.with_slot("gpu", || run.spawn::<Self>("child").occupy(None)?.join())
    }

    /// Holds a slot through a GET, and until the signal `go`.
    #[run]
    fn occupy(run: &Run, url: Option<String>) -> Result<()> {
        run.with_slot("gpu", || {
            url.iter().try_for_each(|url| {
                run.step("get", |_| {
                    http::get(url).send()?.error_for_status().map(drop)
                })
            })?;
            run.signal("go")
        })
    }

    /// Scores a run by the length of its output.
    #[run]
    fn grade(_: &Run, report: Value, output: Value) -> Value {
        json!({"score": output.as_array().map_or(0, Vec::len), "comment": report["summary"]})
    }

    #[step]
    fn double(n: i64) -> i64 {
        2 * n
    }

    #[step]
    fn get(step: &ToolContext, url: String) -> Result<String> {
        Ok(http::get(url)
            .header("Idempotency-Key", step.key())
            .send()?
            .error_for_status()?
            .text())
    }

    #[step]
    fn refuse() -> Result<()> {
        Err(Error::new("refused", "run 0123 keeps a secret").permanent())
    }

    /// Adds two numbers.
    #[tool(read_only)]
    fn add(a: i64, b: i64) -> i64 {
        a + b
    }

    #[tool]
    fn sql(query: String) -> String {
        assert!(query != "panic", "as told");
        format!("ran {query}")
    }

    #[tool]
    fn fetch(call: &ToolContext, url: String) -> Result<String> {
        Ok(http::get(url)
            .header("Idempotency-Key", call.key())
            .send()?
            .text())
    }

    #[tool]
    fn note(&mut self, text: String) -> usize {
        self.notes.push(text);
        self.notes.len()
    }

    /// Sends a secret in a header and in the query, and keeps and prints what comes back.
    pub fn leak(&mut self, ctx: &Context, url: String, secret: String) -> Result<String> {
        let response = http::get(url)
            .bearer(&ctx.secret(&secret))
            .query("key", ctx.secret(&secret))
            .send()?;
        let heard = format!(
            "{} {}",
            response.header("x-echo").unwrap_or_default(),
            response.text()
        );
        println!("{heard}");
        ctx.ledger().append_kind("heard", &heard)?;
        self.notes.push(heard.clone());
        Ok(heard)
    }
}
