//! The command that queries and exports an actor's database.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};

use super::args::{ActorArg, read_text};
use super::client::Client;
use super::files::download;
use super::output::{elements, plain, print_line, print_table};

const LIST_SCHEMA: &str = "SELECT type, name, sql FROM sqlite_schema WHERE sql IS NOT NULL";

/// Query an actor's SQL database, or export it
#[derive(clap::Args)]
pub struct SqlCommand {
    #[command(flatten)]
    target: ActorArg,
    /// SQL; or @FILE to read a file; or - to read stdin. Without it, the schema is listed
    query: Option<String>,
    /// The value of the next `?`, as text. SQLite converts it to suit a column of numbers
    #[arg(
        long = "bind",
        value_name = "TEXT",
        requires = "query",
        allow_hyphen_values = true
    )]
    parameters: Vec<String>,
    /// Let the query change the database. That is audited
    #[arg(long, requires = "query")]
    write: bool,
    /// The most rows to show [default: 1000]
    #[arg(long, value_name = "N")]
    limit: Option<usize>,
    /// Write the database to a file that sqlite3 opens
    #[arg(long, value_name = "FILE", conflicts_with_all = ["query", "limit"])]
    export: Option<PathBuf>,
    #[command(flatten)]
    client: Client,
}

impl SqlCommand {
    pub async fn run(self) -> Result<()> {
        let client = &self.client;
        if let Some(file) = &self.export {
            let request = self.target.get(&["database"]);
            return download(client, request, file, |_| Ok(Vec::new())).await;
        }
        let query = match self.query {
            Some(query) => read_text(query, "put SQL in it")?,
            None => LIST_SCHEMA.into(),
        };
        let request = self.target.post(&["sql"]).json(json!({
            "query": query,
            "parameters": self.parameters,
            "write": self.write,
            "limit": self.limit,
        }));
        if client.json {
            return client.show(request).await;
        }
        print_answer(&client.value(request).await?, self.write)
    }
}

fn print_answer(answer: &Value, is_write: bool) -> Result<()> {
    let names: Vec<_> = elements(&answer["columns"]).iter().map(plain).collect();
    let pointers: Vec<_> = (0..names.len()).map(|at| format!("/{at}")).collect();
    let columns: Vec<_> = names
        .iter()
        .zip(&pointers)
        .map(|(name, at)| (&**name, &**at))
        .collect();
    if !columns.is_empty() {
        print_table(elements(&answer["rows"]), &columns)?;
    }
    if answer["truncated"] == true {
        eprintln!("There are more rows; narrow the query, raise --limit, or use --export");
    }
    if is_write {
        print_line(format_args!("Rows changed: {}", answer["changes"]))?;
    }
    Ok(())
}
