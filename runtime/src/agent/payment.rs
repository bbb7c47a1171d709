//! Charging for tool calls, whose cost is known before they are made.

use futures_util::FutureExt;

use super::guardrails::CheckedCall;
use crate::Error;
use crate::base::text;
use crate::metering::{Amounts, Need, Usage};
use crate::run::{
    Answer, Denial, EffectRequest, EffectResult, Effects, OpenEffect, PlannedCall, Reservation,
    reserve_call, result_of,
};

/// Charges the tool's price and the class's quotas, and returns the call. The inner error is an
/// account's refusal, for the model.
pub async fn pay_for_tool_call(
    effects: &mut Effects,
    call: CheckedCall,
) -> EffectResult<Result<CheckedCall, String>> {
    let has_quotas = !effects.context().class.agent.quotas.is_empty();
    if !has_quotas && call.tool.declared.cost.nanos() == 0 {
        return Ok(Ok(call));
    }
    let refusal: Option<String> = result_of(record_payment(effects, &call).await)?;
    Ok(refusal.map_or(Ok(call), Err))
}

/// Performs the `tool-grant` effect, and answers with `null` or with why an account refuses.
async fn record_payment(effects: &mut Effects, call: &CheckedCall) -> EffectResult<Answer> {
    let tool = &call.tool;
    let effect = effects
        .begin(EffectRequest::new("tool-grant", &tool.name, "null"))
        .await?;
    let price = Amounts {
        usage: Usage {
            cost_nanousd: tool.declared.cost.nanos(),
            ..Usage::default()
        },
        admitted_tool_calls: 1,
        ..Amounts::default()
    };
    let (effect, refusal) = spend(effects, effect, format!("tool:{}", tool.name), price).await?;
    let refusal = refusal.map(|refusal| refusal.to_string());
    effect.complete(effects, text::to_json(refusal)).await
}

/// Charges `amounts` in the turn of the effect that is returned, or returns an account's refusal.
pub async fn spend(
    effects: &mut Effects,
    mut effect: OpenEffect,
    source: String,
    amounts: Amounts,
) -> EffectResult<(OpenEffect, Option<Error>)> {
    loop {
        let plan = PlannedCall {
            source: source.clone(),
            need: Need {
                fixed: amounts,
                ..Need::default()
            },
            ..PlannedCall::default()
        };
        let (pending, Reservation { call, outcome }) =
            reserve_call(effects, effect, plan).boxed().await?;
        let used = if outcome.is_ok() {
            amounts
        } else {
            Amounts::default()
        };
        effect = pending.resume(effects).await?;
        effect.charge(call, used).await?;
        match outcome {
            Ok(_) => return Ok((effect, None)),
            Err(Denial::Refused(refusal)) => return Ok((effect, Some(refusal))),
            Err(Denial::Limit(limit, error)) => {
                return Err(effect.stop_at_limit(effects, limit, error).await);
            }
            Err(Denial::Interrupted | Denial::OutOfTime) => {
                effect = effect.check_interrupt(effects).await?;
            }
        }
    }
}
