//! A durable agent. Kill the server in mid-conversation, and no finished call is made or charged
//! again.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Assistant {
    notes: Vec<String>,
}

#[actor]
impl Assistant {
    /// Answers a prompt, with the help of tools.
    #[run]
    fn chat(run: &Run, prompt: String) -> Result<String> {
        let notes = run.own::<Self>().notes()?;
        let system = format!("Be brief. Your notes from earlier chats: {notes:?}");
        match run.submit(Prompt::new(prompt).system(system)) {
            // The run still ends at its limit. This text becomes its summary.
            Err(error) if error.code() == "limit_exceeded" => {
                Ok(format!("I had to stop: {}", error.message()))
            }
            answer => Ok(answer?.text),
        }
    }

    /// Adds two numbers.
    #[tool(read_only)]
    fn add(a: f64, b: f64) -> String {
        (a + b).to_string()
    }

    /// Keeps a note for later chats.
    #[tool]
    fn remember(&mut self, note: String) {
        self.notes.push(note);
    }

    /// The notes that it has kept.
    pub fn notes(&self) -> Vec<String> {
        self.notes.clone()
    }
}
