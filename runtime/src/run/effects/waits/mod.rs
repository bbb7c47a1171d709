//! Waits: a run suspends until any or all of some conditions hold.
//!
//! To add a kind of wait, add a variant to [`Condition`] in `condition.rs`. The compiler then asks
//! for each of these parts:
//!
//! - **Parse.** Serde reads the variant from the guest's JSON. `Condition::check` refuses bad ones.
//! - **Name.** `Condition::wake_name` is what the log shows the run to be suspended on. The names
//!   are made in `run/log/wake_names.rs`.
//! - **Evaluate.** `Condition::evaluate` says whether it holds, since when and with what value.
//!   The wait's answer is recorded, so a replay never evaluates it.
//! - **Wake.** A run wakes when `Condition::due` comes, or when an event with the condition's name
//!   reaches it: the turn that takes the event in passes that name to `Journal::wake_for`.
//!   `Condition::subscribe` asks another cell for such an event. A wake-up may be spurious, since
//!   all conditions are evaluated again after it.
//!
//! For a wait over the clock, or over events that already reach a run, that is all of the host's
//! part. A new kind of outside event must also be brought to the run:
//!
//! 1. Add a variant at the end of `Mail`, in `run/messages/mail.rs`.
//! 2. Mail it from the cell where the event happens, in the turn in which it happens. A cell in a
//!    layer before `run` cannot name `Mail`, and is given a function that makes it: `pools/mod.rs`
//!    has `grant_mail`, and `actor/inbox/run.rs` has `wake_mail`.
//! 3. Take it in, in `run/delivery.rs`: store what `Condition::evaluate` will read, and call
//!    `Journal::wake_for` with the event's name and a `WakeReason`.
//!
//! Guests need a function for any new condition, in each SDK: `src/run/wait.rs`,
//! `typescript/src/run/wait.ts` and `python/src/torpor/_waits.py` under `guest-sdk`. The conditions
//! are also listed in `wit/torpor.wit`.

mod condition;
mod request;

pub use self::condition::Condition;
pub use self::request::{Wait, WaitStatus};
use super::actors::reject_unsettled;
use super::{Answer, EffectRequest, EffectResult, Effects, refuse};

/// Performs the `wait` effect. `request` is a [`Wait`] as JSON.
pub async fn wait(effects: &mut Effects, request: &str) -> EffectResult<Answer> {
    let wait = Wait::parse(request, effects.context().limits()).map_err(refuse)?;
    let name = wait.name();
    let mut effect = effects
        .begin(EffectRequest::new("wait", &name, request))
        .await?;
    if let Err(error) = wait
        .subscribe(effects.context(), effect.journal_mut())
        .await
    {
        return effect.complete(effects, Err(error)).await;
    }
    if wait.takes_messages() {
        effect = reject_unsettled(effects, effect).await?;
    }
    loop {
        match wait.evaluate(effects.context(), effect.journal()).await? {
            WaitStatus::Over(answer, metadata) => {
                return effect.complete_with(effects, answer, *metadata).await;
            }
            WaitStatus::Blocked { on, needs, until } => {
                // Timers and the time-out count from this entry.
                if effect.journal().state().progress.open.is_none() {
                    effect.log_start().await?;
                }
                effect.journal_mut().set_needs(needs);
                effect = effect.suspend(effects, on, until).await?;
            }
        }
    }
}
