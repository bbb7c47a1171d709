//! Waiting for permission to go on: a person's approval, or a slot of a resource pool.

use super::{Answer, EffectRequest, EffectResult, Effects, refuse};
use crate::ErrorKind;
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::pools::holds;
use crate::run::approval::{self, Question};
use crate::run::log::{Asker, EffectMetadata, wake_names};

const MAX_REASON_BYTES: usize = 1024;
const MAX_SLOTS: usize = 64;

pub(super) fn approval_options(timeout_ms: Option<u64>, for_user: bool) -> String {
    let mut options = serde_json::json!({"timeout_ms": timeout_ms});
    if for_user {
        options["for_user"] = true.into();
    }
    options.to_string()
}

/// Asks a reviewer, and answers with the [`Decision`](crate::Decision). The question's subject need
/// not have been checked. A question for the end user goes to an operator if the run has no user.
pub async fn ask_reviewer(effects: &mut Effects, mut question: Question) -> EffectResult<Answer> {
    let reason_bytes = question.reason.floor_char_boundary(MAX_REASON_BYTES);
    question.reason.truncate(reason_bytes);
    question.for_user &= effects.context().spec.provenance.user().is_some();
    let options = approval_options(question.timeout.map(whole_ms), question.for_user);
    let request = EffectRequest::new("approval", &question.reason, &question.subject);
    let mut effect = effects.begin(request.with_options(&options)).await?;
    let limits = effects.context().limits();
    question.subject = text::payload(&question.subject, "the subject", limits)?;
    loop {
        let awaited = approval::poll(effect.journal_mut(), &Asker::Effect, &question).await?;
        if let Some(decision) = awaited.decision {
            let metadata = EffectMetadata {
                approval: Some(awaited.seq),
                ..EffectMetadata::default()
            };
            return effect
                .complete_with(effects, text::to_json(decision), metadata)
                .await;
        }
        effect = effect
            .suspend(effects, vec![wake_names::APPROVAL.into()], awaited.deadline)
            .await?;
    }
}

/// Takes a slot of `pool`, and answers with its claim. Until the slot is released, no effect is
/// performed without it, not even in a retry or a fork.
pub(super) async fn acquire_slot(effects: &mut Effects, pool: &str) -> EffectResult<Answer> {
    let deployment = &effects.context().deployment;
    deployment
        .find(&deployment.registry.pools, "pool", pool)
        .map_err(|error| refuse(error.with_permanent(true)))?;
    if effects.required_slots() >= MAX_SLOTS || !effects.is_outside_steps() {
        return Err(refuse(ErrorKind::Forbidden.error(format!(
            "a run can hold {MAX_SLOTS} slots, and takes them outside its steps"
        ))));
    }
    let claim = effects.require_slot(pool);
    effects
        .record(
            EffectRequest::new("slot", pool, "null"),
            Ok(claim.to_string()),
        )
        .await
}

/// Gives a slot back. This is no effect: if it were, a failure before it would count as handled,
/// and would never be retried.
pub(super) async fn release_slot(effects: &mut Effects, claim: u64) -> EffectResult<Answer> {
    if let Some(pool) = effects.stop_requiring_slot(claim)
        && !effects.is_trial()
        && !effects.is_replaying()
    {
        let mut journal = effects.turn().await?;
        holds::release(journal.turn(), &pool, &claim.to_string()).await?;
        drop(journal.submit().await?);
    }
    Ok(Ok(String::new()))
}
