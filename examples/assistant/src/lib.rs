//! A durable agent. Kill the server in mid-conversation, and no finished call is made or charged
//! again.

use torpor_sdk::prelude::*;

const RECALL: &str = "
    SELECT text FROM (SELECT text FROM notes WHERE notes MATCH ? ORDER BY rank LIMIT 10)
    UNION SELECT text FROM (SELECT text FROM notes ORDER BY rowid DESC LIMIT 3)";

#[derive(Default, Serialize, Deserialize)]
struct Assistant {}

#[actor]
impl Assistant {
    /// Answers a prompt, with the help of tools.
    #[run]
    fn chat(run: &Run, prompt: String) -> Result<String> {
        let notes = run.own::<Self>().recall(prompt.clone())?;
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
    fn remember(&self, ctx: &Context, note: String) -> Result<()> {
        let sql = ctx.storage().sql();
        sql.exec("INSERT INTO notes (text) VALUES (?)", [note])?;
        Ok(())
    }

    /// The notes that best match a text, and the newest few.
    pub fn recall(&self, ctx: &Context, text: String) -> Result<Vec<String>> {
        let words: Vec<&str> = text
            .split(|character: char| !character.is_alphanumeric())
            .filter(|word| !word.is_empty())
            .take(100)
            .collect();
        // In quotes, no word is taken for FTS5's syntax.
        let any_word = format!("\"{}\"", words.join("\" OR \""));
        ctx.storage().sql().exec(RECALL, [any_word])?.to_vec()
    }

    /// The notes that it has kept.
    pub fn notes(&self, ctx: &Context) -> Result<Vec<String>> {
        let sql = ctx.storage().sql();
        sql.exec("SELECT text FROM notes ORDER BY rowid", ())?
            .to_vec()
    }
}
