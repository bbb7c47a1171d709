//! Fields, storage, the alarm, errors, variables and HTTP.

use std::collections::BTreeMap;

use torpor_sdk::prelude::*;

use crate::{Draw, draw, explode, millis, unix_ms};

#[derive(Default, Serialize, Deserialize)]
pub struct Shelf {
    count: i64,
    rings: u32,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Size {
    Small,
    Large,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Item {
    pub label: String,
    pub size: Size,
    pub weights: Vec<f64>,
    pub note: Option<String>,
}

#[actor]
impl Shelf {
    /// Adds to the count.
    pub fn add(&mut self, amount: i64) -> i64 {
        self.count += amount;
        self.count
    }

    pub fn get(&self) -> i64 {
        self.count
    }

    pub fn echo_item(&self, item: Item, new_label: Option<String>) -> Item {
        Item {
            label: new_label.unwrap_or(item.label),
            ..item
        }
    }

    pub fn write_then_refuse(&mut self, ctx: &Context) -> Result<()> {
        self.count += 100;
        ctx.storage().put("doomed", &true)?;
        Err(Error::new("out_of_stock", "too few left"))
    }

    pub fn write_then_crash(&mut self) {
        self.count += 100;
        explode();
    }

    pub fn say(&self, text: String) {
        println!("{text}");
    }

    pub fn identity(&self, ctx: &Context) -> Value {
        let caller = ctx
            .caller()
            .map(|caller| format!("{}/{}", caller.class, caller.name));
        json!({"app": ctx.app(), "class": ctx.class(), "name": ctx.name(), "caller": caller})
    }

    pub fn variable(&self, ctx: &Context, name: String) -> Result<String> {
        ctx.var(&name)
    }

    pub fn draw(&self) -> Draw {
        draw()
    }

    pub fn put(&self, ctx: &Context, entries: BTreeMap<String, Value>) -> Result<()> {
        ctx.storage().put_many(entries)
    }

    /// The value of a key, or null.
    pub fn read(&self, ctx: &Context, key: String) -> Result<Value> {
        Ok(ctx.storage().get(&key)?.unwrap_or_default())
    }

    pub fn remove(&self, ctx: &Context, key: String) -> Result<bool> {
        ctx.storage().delete(&key)
    }

    pub fn clear(&self, ctx: &Context) -> Result<()> {
        ctx.storage().delete_all()
    }

    /// Pairs of a key and its value.
    pub fn scan(
        &self,
        ctx: &Context,
        prefix: String,
        reverse: bool,
        limit: u32,
    ) -> Result<Vec<(String, Value)>> {
        let range = Range::all().prefix(prefix).limit(limit);
        ctx.storage()
            .list(if reverse { range.reverse() } else { range })
    }

    /// Passes bytes through the key `raw`, and then through an artifact.
    pub fn keep_bytes(&self, ctx: &Context, octets: Vec<u8>) -> Result<Value> {
        ctx.storage().put_bytes("raw", octets)?;
        let digest = ctx.put_artifact(&ctx.storage().get_bytes("raw")?.unwrap_or_default())?;
        Ok(json!({"digest": digest, "octets": ctx.artifact(&digest)?}))
    }

    /// Sets the alarm, and returns when it is due.
    pub fn ring_in(&self, ctx: &Context, ms: u64) -> Result<Option<u64>> {
        ctx.alarm().set_after(millis(ms))?;
        Ok(ctx.alarm().get()?.map(unix_ms))
    }

    /// Unsets the alarm, and returns when it is due.
    pub fn silence(&self, ctx: &Context) -> Result<Option<u64>> {
        ctx.alarm().delete()?;
        Ok(ctx.alarm().get()?.map(unix_ms))
    }

    pub fn ring_count(&self) -> u32 {
        self.rings
    }

    #[alarm]
    fn ring(&mut self) {
        self.rings += 1;
    }

    /// POSTs JSON with a query and the secret `api-key`.
    pub fn post(&self, ctx: &Context, url: String, body: Value) -> Result<Value> {
        let response = http::post(url)
            .query("q", "a&b")
            .bearer(&ctx.secret("api-key"))
            .json(&body)
            .send()?;
        let body: Value = response.json()?;
        Ok(json!({"status": response.status(), "mock": response.header("X-Mock"), "body": body}))
    }

    pub fn browse(&self, url: String) -> Result<Value> {
        let response = http::get(url).send()?;
        let json: Value = response.json()?;
        Ok(json!({"url": response.url(), "text": response.text(), "json": json}))
    }

    /// GETs text, and fails for a status outside 2xx.
    pub fn download(&self, url: String, timeout_ms: u64) -> Result<String> {
        Ok(http::get(url)
            .timeout(millis(timeout_ms))
            .send()?
            .error_for_status()?
            .text())
    }
}
