//! Notebooks with full-text search. Each has a SQLite database of its own, whose tables come from
//! `migrations/`.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Notebook {}

#[actor]
impl Notebook {
    /// Keeps a note that a search can find, and returns its id.
    pub fn add(&self, ctx: &Context, text: String) -> Result<i64> {
        let sql = ctx.storage().sql();
        let inserted = sql.exec("INSERT INTO notes (text) VALUES (?)", [text])?;
        Ok(inserted.last_row_id())
    }

    /// The notes that have every word of the query, the best match first.
    pub fn search(&self, ctx: &Context, query: String) -> Result<Vec<String>> {
        let sql = ctx.storage().sql();
        let select = "SELECT text FROM notes WHERE notes MATCH ? ORDER BY rank";
        sql.exec(select, [all_words(&query)])?.to_vec()
    }

    /// Keeps a line in a plain table, and returns its id.
    pub fn jot(&self, ctx: &Context, text: Option<String>) -> Result<i64> {
        let sql = ctx.storage().sql();
        let text = text.unwrap_or_default();
        let inserted = sql.exec("INSERT INTO jottings (text) VALUES (?)", [text])?;
        Ok(inserted.last_row_id())
    }
}

/// An FTS5 query for all the words of a text. Each is quoted, since `OR`, `-`, `*`, `:` and others
/// would be syntax.
fn all_words(text: &str) -> String {
    let escaped = text.replace('"', "\"\"");
    let words: Vec<&str> = escaped
        .split(|character: char| character.is_whitespace() || character.is_control())
        .filter(|word| !word.is_empty())
        .collect();
    format!("\"{}\"", words.join("\" \""))
}
