//! Storage, rollback and the alarm.

use std::collections::BTreeMap;

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Store {
    writes: u64,
}

#[actor]
impl Store {
    pub fn put(&mut self, ctx: &Context, entries: BTreeMap<String, Value>) -> Result<()> {
        self.writes += 1;
        ctx.storage().put_many(entries)
    }

    pub fn get(&self, ctx: &Context, keys: Vec<String>) -> Result<Vec<Option<Value>>> {
        ctx.storage().get_many(keys)
    }

    pub fn delete(&self, ctx: &Context, keys: Vec<String>) -> Result<u32> {
        ctx.storage().delete_many(keys)
    }

    /// Deletes all, puts one key, and lists, in one turn.
    pub fn start_over(&self, ctx: &Context, key: String) -> Result<Vec<String>> {
        ctx.storage().delete_all()?;
        ctx.storage().put(&key, &0)?;
        self.list(ctx, None)
    }

    pub fn list(
        &self,
        ctx: &Context,
        range: Option<BTreeMap<String, Value>>,
    ) -> Result<Vec<String>> {
        let mut narrowed = Range::all();
        for (option, value) in range.unwrap_or_default() {
            let text = value.as_str().unwrap_or_default();
            narrowed = match &*option {
                "start" => narrowed.start(text),
                "start_after" => narrowed.start_after(text),
                "end" => narrowed.end(text),
                "prefix" => narrowed.prefix(text),
                "reverse" => narrowed.reverse(),
                _ => narrowed.limit(value.as_u64().unwrap() as u32),
            };
        }
        let entries = ctx.storage().list_bytes(narrowed)?;
        Ok(entries.into_iter().map(|(key, _)| key).collect())
    }

    /// Writes `count` values of `size` bytes, and returns the size of the first as read back.
    pub fn fill(&self, ctx: &Context, count: u32, size: usize) -> Result<usize> {
        for key in 0..count {
            ctx.storage()
                .put_bytes(&key.to_string(), vec![0xff; size])?;
        }
        Ok(ctx.storage().get_bytes("0")?.unwrap().len())
    }

    /// Changes all that a turn can change, and then fails in the given way.
    pub fn spoil(&mut self, ctx: &Context, how: String) -> Result<()> {
        self.writes += 100;
        ctx.storage().delete_all()?;
        ctx.storage().put("spoiled", &true)?;
        ctx.alarm().set_after(Duration::ZERO)?;
        ctx.send::<crate::Counter>("witness").increment()?;
        assert_ne!(how, "panic");
        Err(Error::new("spoiled", "on purpose"))
    }

    /// Adds one to the field and to two keys, the second of which carries `padding` bytes.
    pub fn step(&mut self, ctx: &Context, padding: usize) -> Result<u64> {
        let [left, right, field] = self.steps(ctx)?;
        ctx.storage().put("left", &(left + 1))?;
        ctx.storage()
            .put("right", &(right + 1, "x".repeat(padding)))?;
        self.writes = field + 1;
        Ok(self.writes)
    }

    pub fn steps(&self, ctx: &Context) -> Result<[u64; 3]> {
        let (right, _): (u64, String) = ctx.storage().get("right")?.unwrap_or_default();
        Ok([ctx.storage().get("left")?.unwrap_or(0), right, self.writes])
    }

    #[alarm]
    fn ring(&mut self) {
        self.writes += 1000;
    }
}

#[derive(Default, Serialize, Deserialize)]
struct Bell {
    rings: u32,
    repeats: u32,
    failures: u32,
}

#[actor]
impl Bell {
    pub fn arm(
        &mut self,
        ctx: &Context,
        ms: u64,
        repeats: Option<u32>,
        failures: Option<u32>,
    ) -> Result<bool> {
        self.repeats = repeats.unwrap_or(0);
        self.failures = failures.unwrap_or(0);
        let was_set = ctx.alarm().get()?.is_some();
        ctx.alarm().set_after(Duration::from_millis(ms))?;
        Ok(was_set)
    }

    pub fn disarm(&self, ctx: &Context) -> Result<()> {
        ctx.alarm().delete()
    }

    pub fn mend(&mut self) {
        self.failures = 0;
    }

    #[alarm]
    fn ring(&mut self, ctx: &Context) -> Result<()> {
        assert_eq!(ctx.alarm().get()?, None);
        self.rings += 1;
        if ctx.attempt() <= self.failures {
            return Err(Error::new(
                "cracked",
                format_args!("attempt {}", ctx.attempt()),
            ));
        }
        if self.rings < self.repeats {
            ctx.alarm().set(SystemTime::now())
        } else {
            Ok(())
        }
    }
}
