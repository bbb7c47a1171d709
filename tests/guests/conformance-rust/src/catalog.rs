//! SQL.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct Catalog {}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Book {
    id: i64,
    title: String,
    is_lent: bool,
    embedding: Option<Vec<f32>>,
}

#[actor]
impl Catalog {
    pub fn add(&self, ctx: &Context, title: String, embedding: Option<Vec<f32>>) -> Result<i64> {
        let insert = "INSERT INTO books (title, embedding) VALUES (?, ?)";
        let sql = ctx.storage().sql();
        Ok(sql.exec(insert, (title, embedding))?.last_row_id())
    }

    pub fn add_then_refuse(&self, ctx: &Context, title: String) -> Result<()> {
        self.add(ctx, title, None)?;
        Err(Error::new("refused", "after an insert"))
    }

    pub fn lend(&self, ctx: &Context, pattern: String) -> Result<u64> {
        let update = "UPDATE books SET is_lent = :is_lent WHERE title LIKE :pattern";
        let sql = ctx.storage().sql();
        let cursor = sql.exec_named(update, &[("pattern", &pattern), ("is_lent", &true)])?;
        Ok(cursor.rows_written())
    }

    pub fn books(&self, ctx: &Context) -> Result<Vec<Book>> {
        let sql = ctx.storage().sql();
        sql.exec("SELECT * FROM books ORDER BY id", ())?.to_vec()
    }

    pub fn nearest(&self, ctx: &Context, to: Vec<f32>) -> Result<Vec<String>> {
        let select = "SELECT title FROM books ORDER BY vec_distance_cosine(embedding, ?) LIMIT 2";
        ctx.storage().sql().exec(select, [to])?.to_vec()
    }

    /// The text of the only row, whose one column is `text`.
    pub fn one(&self, ctx: &Context, query: String) -> Result<String> {
        ctx.storage().sql().exec(&query, ())?.one()
    }

    /// An integer in decimal, as SQLite saw it and as it came back.
    pub fn echo_integer(&self, ctx: &Context, digits: String) -> Result<Vec<String>> {
        let integer: i64 = digits.parse()?;
        let sql = ctx.storage().sql();
        let cursor = sql.exec("SELECT quote(?1), ?1", [integer])?;
        let (seen, back): (String, i64) = cursor.one()?;
        Ok(vec![seen, back.to_string()])
    }

    /// The types that SQLite saw, and the values that came back.
    pub fn echo(&self, ctx: &Context, text: String, bytes: Vec<u8>, real: f64) -> Result<Value> {
        let select = "SELECT concat_ws(' ', typeof(?1), typeof(?2), typeof(?3), typeof(?4)), \
                      ?1, ?2, ?3, ?4";
        let sql = ctx.storage().sql();
        let cursor = sql.exec(select, (text, bytes, real, None::<i64>))?;
        let row: (String, String, Vec<u8>, f64, Option<i64>) = cursor.one()?;
        Ok(json!(row))
    }

    /// Reads two long results in step, after giving up many others.
    pub fn read_side_by_side(&self, ctx: &Context, query: String) -> Result<Value> {
        let sql = ctx.storage().sql();
        for _ in 0..100 {
            sql.exec(&query, ())?.first::<(i64, i64)>()?;
        }
        let left = sql.exec(&query, ())?;
        let right = sql.exec(&query, ())?;
        let columns = left.column_names().to_vec();
        let mut sum = 0;
        for (left, right) in left.rows::<(i64, i64)>().zip(right.rows::<(i64, i64)>()) {
            sum += left?.0 + right?.1;
        }
        Ok(json!({"columns": columns, "sum": sum}))
    }

    /// Writes a row and a key at each of three levels, and fails in the transaction that is named.
    pub fn nest(&self, ctx: &Context, failing: String) -> Result<Vec<String>> {
        let storage = ctx.storage();
        let write = |level: &str| {
            self.add(ctx, level.into(), None)?;
            storage.put_many([("last", level), (level, level)])
        };
        let end = |level: &str| match level == failing {
            true => Err(Error::new("undone", level)),
            false => Ok(()),
        };
        write("turn")?;
        let _ = storage.transaction(|| {
            write("outer")?;
            let _ = storage.transaction(|| {
                write("inner")?;
                storage.delete("turn")?;
                end("inner")
            });
            end("outer")
        });
        let entries = storage.list::<String>(Range::all())?.into_iter();
        Ok(entries
            .map(|(key, value)| format!("{key}={value}"))
            .collect())
    }

    pub fn clear_in_transaction(&self, ctx: &Context) -> Result<()> {
        ctx.storage().transaction(|| ctx.storage().delete_all())
    }

    pub fn size(&self, ctx: &Context) -> Result<u64> {
        ctx.storage().sql().database_size()
    }

    #[run]
    fn index(run: &Run, title: String) -> Result<i64> {
        let embedding = run.embed([&title])?.vectors.pop();
        run.own::<Self>().add(title, embedding)
    }
}
