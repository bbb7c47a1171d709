//! Runs whose requests follow the app's variables, so that a deployment changes what they ask for.

use torpor_sdk::prelude::*;

#[derive(Default, Serialize, Deserialize)]
struct Payer {}

fn number(run: &Run, name: &str) -> u64 {
    run.var(name)
        .ok()
        .and_then(|value| value.parse().ok())
        .unwrap_or(5)
}

#[actor]
impl Payer {
    /// Asks for approval of `cents`, and then GETs each URL in a step, with the step's id as the
    /// key.
    #[run]
    fn pay(run: &Run, urls: Vec<String>) -> Result<bool> {
        let timeout = Duration::from_secs(3600 * number(run, "hours"));
        let subject = json!({"cents": number(run, "cents")});
        if !run.approval("Pay?", subject, Some(timeout))?.approved {
            return Ok(false);
        }
        for url in urls {
            run.step("get", |step| {
                http::get(&url)
                    .header("Idempotency-Key", step.id())
                    .send()?
                    .error_for_status()
                    .map(drop)
            })?;
        }
        Ok(true)
    }

    /// Sends a message after `delay`, starts a child within `seconds`, and waits for the signal
    /// `go`.
    #[run]
    fn remind(run: &Run) -> Result<()> {
        let later = SendOptions::default().delay(Duration::from_secs(number(run, "delay")));
        run.send_with::<crate::mail::Peer>("ear", later)
            .hear("due".into())?;
        let limited =
            StartOptions::default().max_duration(Duration::from_secs(number(run, "seconds")));
        run.spawn_with::<crate::jobs::Job>("child", limited)
            .script(Vec::new())?;
        run.signal("go")
    }
}
