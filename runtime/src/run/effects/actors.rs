//! Effects that reach actors: calls, sends, and settling the messages that an inbox run holds.

use serde_json::json;

use super::{Answer, EffectRequest, EffectResult, Effects, OpenEffect, refuse};
use crate::actor::{self, OutgoingMessage};
use crate::run::lifecycle::call_receipts;
use crate::run::log::EffectMetadata;
use crate::sandbox::bindings::Address;
use crate::{Error, ErrorKind};

fn effect_name(to: &Address, method: &str) -> String {
    format!("{}/{} {method}", to.class_name, to.name)
}

/// The callee keeps its answer under the effect's id until the run has durably recorded it.
pub async fn call(
    effects: &mut Effects,
    to: &Address,
    method: &str,
    arguments: &str,
) -> EffectResult<Answer> {
    let name = effect_name(to, method);
    let mut effect = effects
        .begin(EffectRequest::new("call", &name, arguments))
        .await?;
    let context = effects.context();
    let actors = &context.runs.actors;
    let prepared = actors.prepare(
        &*actors.apps.current(context.app())?,
        &to.class_name,
        &to.name,
        method,
        arguments,
    );
    let id = effect.id().to_owned();
    let call = match prepared {
        Ok(call) => call
            .into_effect(&id, context.actor())
            .caused_by(context.provenance(None)),
        Err(error) => return effect.complete(effects, Err(error)).await,
    };
    let callee = call.actor().clone();

    // Only the earlier entries must be durable before the call. The note of the call is needed no
    // sooner than the callee's answer.
    let earlier_entries = effects.barrier()?;
    call_receipts::note_call(effect.journal_mut().turn(), &callee, &id);
    let pending = effect.submit().await?;
    earlier_entries.wait().await?;
    let answer = actors.call(call).await;

    let mut effect = pending.resume(effects).await?;
    if answer.is_ok() {
        call_receipts::note_answered(effect.journal_mut().turn(), &callee, &id).await?;
    } else {
        call_receipts::note_failed(effect.journal_mut().turn(), &id);
    }
    effect.complete(effects, answer).await
}

pub async fn send(
    effects: &mut Effects,
    to: &Address,
    method: &str,
    arguments: &str,
    options: &str,
) -> EffectResult<Answer> {
    let name = effect_name(to, method);
    let request = EffectRequest::new("send", &name, arguments).with_options(options);
    let mut effect = effects.begin(request).await?;
    let context = effects.context();
    let deployment = context.runs.apps.current(context.app())?;
    let message = OutgoingMessage::from_guest(
        &deployment,
        &context.actor(),
        to,
        method,
        arguments,
        options,
    );
    let message = match context.check_isolation().and(message) {
        Ok(message) => message.caused_by(context.provenance(None)),
        Err(error) => return effect.complete(effects, Err(error)).await,
    };
    message
        .post(effect.journal_mut().turn(), context.limits())
        .await?;
    effect.complete(effects, Ok("null".into())).await
}

/// Acknowledges a message that the run holds, or rejects it with `error`. The inbox ignores
/// repeats.
pub async fn settle_message(
    effects: &mut Effects,
    seq: u64,
    error: Option<Error>,
) -> EffectResult<Answer> {
    if !effects.context().spec.inbox {
        let message = "only the run that drains the actor's inbox has messages";
        return Err(refuse(ErrorKind::Forbidden.error(message)));
    }
    // A replay compares only what decides the message's fate. An error's text can hold a stack
    // trace, which any other build changes.
    let options = error
        .as_ref()
        .map(|error| json!({"code": error.code(), "permanent": error.is_permanent()}).to_string());
    let name = format!("message {seq}");
    let request = match &options {
        Some(options) => EffectRequest::new("reject", &name, "null").with_options(options),
        None => EffectRequest::new("acknowledge", &name, "null"),
    };
    let effect = effects.begin(request).await?;
    let held = effect
        .journal()
        .state()
        .messages
        .clone()
        .unwrap_or_default();
    let (settled, rest): (Vec<_>, _) = held.into_iter().partition(|delivery| delivery.seq == seq);
    let pending = effect.commit().await?;

    let context = effects.context();
    let inboxes = &context.runs.actors.inboxes;
    inboxes.settle(&context.actor(), &settled, error).await?;
    let metadata = EffectMetadata {
        messages: Some(rest),
        ..EffectMetadata::default()
    };
    let effect = pending.resume(effects).await?;
    effect
        .complete_with(effects, Ok("null".into()), metadata)
        .await
}

/// Rejects the messages that the run still holds of its last batch, before it gets another.
pub async fn reject_unsettled(
    effects: &mut Effects,
    effect: OpenEffect,
) -> EffectResult<OpenEffect> {
    let held = effect
        .journal()
        .state()
        .messages
        .clone()
        .unwrap_or_default();
    if held.is_empty() {
        return Ok(effect);
    }
    let pending = effect.commit().await?;
    let context = effects.context();
    let inboxes = &context.runs.actors.inboxes;
    inboxes
        .settle(&context.actor(), &held, Some(actor::unsettled()))
        .await?;
    let effect = pending.resume(effects).await?;
    effect.check_interrupt(effects).await
}
