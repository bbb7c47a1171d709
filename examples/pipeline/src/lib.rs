//! Durable runs: steps, requests, signals and children. Kill the server at any point, and they go
//! on.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Worker {
    /// The last announcement that it heard.
    news: Option<String>,
}

#[actor]
impl Worker {
    /// Does that many steps, and returns their number.
    #[run]
    fn steps(run: &Run, steps: u64) -> Result<u64> {
        let mut done = 0;
        for _ in 0..steps {
            done = run.step("count", |_| Ok(done + 1))?;
        }
        Ok(done)
    }

    /// Gets `{target_url}/0`, `{target_url}/1` and so on, a step each, and returns their number.
    #[run]
    fn fetch(run: &Run, count: u64) -> Result<u64> {
        let target = run.var("target_url")?;
        for page in 0..count {
            let url = format!("{}/{page}", target.trim_end_matches('/'));
            run.step("get", |step| {
                let request = http::get(&url).header("Idempotency-Key", step.id());
                Ok(request.send()?.error_for_status()?.status())
            })?;
        }
        Ok(count)
    }

    /// Waits for the signal once for each time-out, and returns the payloads, with null for a
    /// time-out.
    #[run]
    fn wait(run: &Run, signal: String, timeouts_ms: Vec<u64>) -> Result<Vec<Option<Value>>> {
        timeouts_ms
            .into_iter()
            .map(|ms| run.signal_within(&signal, Duration::from_millis(ms)))
            .collect()
    }

    /// Spawns that many children, joins them, and returns their number.
    #[run]
    fn fan_out(run: &Run, children: u64) -> Result<u64> {
        let spawned = (0..children)
            .map(|_| run.spawn::<Worker>(run.name()).steps(1))
            .collect::<Result<Vec<_>>>()?;
        Ok(run.join_all(&spawned)?.into_iter().sum())
    }

    /// Follows a topic, whose announcements then call `hear`.
    pub fn follow(&self, ctx: &Context, topic: String) -> Result<()> {
        ctx.topic(&topic).follow("hear")
    }

    /// Sends an announcement to every follower of a topic.
    pub fn announce(&self, ctx: &Context, topic: String, text: String) -> Result<()> {
        ctx.topic(&topic).emit(json!({"text": text}))
    }

    /// Takes an announcement.
    pub fn hear(&mut self, text: String) {
        self.news = Some(text);
    }

    /// The last announcement that it heard.
    pub fn news(&self) -> Option<String> {
        self.news.clone()
    }
}
