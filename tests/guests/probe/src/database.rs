//! An actor that runs whatever SQL it is given.

use serde_json::json;
use torpor_sdk::prelude::*;
use torpor_sdk::sql::SqlValue;

#[derive(Default, Serialize, Deserialize)]
struct Database {
    turns: u64,
}

#[actor]
impl Database {
    /// Runs the queries in one turn, and gives the rows of the last. The first error fails the turn.
    pub fn run(&mut self, ctx: &Context, queries: Vec<String>) -> Result<Value> {
        self.turns += 1;
        let mut last = Value::Null;
        for query in queries {
            last = rows(ctx, &query)?;
        }
        Ok(last)
    }

    /// Goes on after errors, and gives each query's rows or its error's code.
    pub fn attempt(&mut self, ctx: &Context, queries: Vec<String>, fail: bool) -> Result<Value> {
        self.turns += 1;
        let results = queries
            .iter()
            .map(|query| rows(ctx, query).unwrap_or_else(|error| json!(error.code())));
        let results = results.collect();
        if fail {
            return Err(Error::new("failed", "as asked"));
        }
        Ok(results)
    }

    /// Reads only the first row of each of `count` results.
    pub fn peek(&self, ctx: &Context, query: String, count: u32) -> Result<Vec<i64>> {
        let mut firsts = Vec::new();
        for _ in 0..count {
            let mut rows = ctx.storage().sql().exec(&query, ())?.rows::<i64>();
            firsts.extend(rows.next().transpose()?);
            std::mem::forget(rows);
        }
        Ok(firsts)
    }

    /// Adds a row of `bytes` random bytes, and counts it in the fields and in storage too.
    pub fn append(&mut self, ctx: &Context, bytes: u32) -> Result<u64> {
        self.turns += 1;
        ctx.storage().put("turns", &self.turns)?;
        let sql = ctx.storage().sql();
        sql.exec(
            "CREATE TABLE IF NOT EXISTS log (turn INTEGER PRIMARY KEY, tag TEXT UNIQUE, body BLOB);
             INSERT INTO log VALUES (?, hex(randomblob(12)), randomblob(?))",
            (self.turns, bytes),
        )?;
        sql.exec(
            "UPDATE log SET body = NULL WHERE turn = ? - 5",
            [self.turns],
        )?;
        Ok(self.turns)
    }

    /// The three counts that `append` keeps.
    pub fn counts(&self, ctx: &Context) -> Result<[u64; 3]> {
        let rows = ctx.storage().sql().exec("SELECT count(*) FROM log", ())?;
        let stored = ctx.storage().get("turns")?.unwrap_or_default();
        Ok([self.turns, stored, rows.one()?])
    }
}

fn rows(ctx: &Context, query: &str) -> Result<Value> {
    let plain = |value: SqlValue| match value {
        SqlValue::Null => Value::Null,
        SqlValue::Integer(number) => json!(number),
        SqlValue::Real(number) => json!(number),
        SqlValue::Text(text) => json!(text),
        SqlValue::Blob(bytes) => json!({"bytes": bytes.len()}),
    };
    let rows = ctx.storage().sql().exec(query, ())?.raw();
    rows.map(|row| Ok(row?.into_iter().map(plain).collect::<Value>()))
        .collect()
}
