//! Starting a child run. Its start is mail, which is committed with the entry that records it.

use serde_json::Value;

use super::{Answer, EffectRequest, EffectResult, Effects, RunContext};
use crate::base::text;
use crate::run::cell;
use crate::run::log::{EffectMetadata, StartOptions};
use crate::run::messages::{Start, Watcher};
use crate::run::spending::{CountSpawn, count_spawn};
use crate::sandbox::bindings::Address;
use crate::telemetry::{Provenance, Trace};
use crate::{ErrorKind, Limit, Result};

/// A child run to start.
pub struct ChildRequest<'a> {
    pub actor: &'a Address,
    pub handler: &'a str,
    pub input: &'a str,
    /// [`StartOptions`] as JSON.
    pub options: &'a str,
    /// Whether the child counts towards `max_recursion_depth`, as an agent called as a tool does.
    pub is_nested: bool,
    /// `None` for the parent run's own span.
    pub parent_span: Option<&'a Trace>,
}

/// Starts a child, and answers with its id. That id derives from the effect's, so no replay or
/// crash can make a second child.
pub async fn spawn_child(effects: &mut Effects, child: ChildRequest<'_>) -> EffectResult<Answer> {
    let name = format!(
        "{}/{} {}",
        child.actor.class_name, child.actor.name, child.handler
    );
    let request = EffectRequest::new("spawn", &name, child.input).with_options(child.options);
    let mut effect = effects.begin(request).await?;
    let context = effects.context();
    let start = match start_of(context, effect.id(), &child) {
        Ok(start) => start,
        Err(error) => {
            return effect
                .complete(effects, Err(error.with_permanent(true)))
                .await;
        }
    };

    let counted = if context.spec.root == context.spec.id {
        count_spawn(effect.journal_mut().turn(), &start.spec.id).await?
    } else {
        // A worker never holds two runs' turns at once.
        let pending = effect.submit().await?;
        effects.barrier()?.wait().await?;
        let root = cell(context.app(), &context.spec.root)?;
        let request = CountSpawn {
            child: start.spec.id.clone(),
        };
        let counted = context
            .runs
            .cells
            .ask(&context.runs, &root, request)
            .await?;
        effect = pending.resume(effects).await?;
        effect = effect.check_interrupt(effects).await?;
        counted
    };
    let context = effects.context();
    if let Err(max) = counted {
        let limits = context.limits().with(Limit::MaxSpawns, max);
        let what = format!("the tree of run {}", context.spec.root);
        let error = limits.exceeded_as(ErrorKind::SpawnDenied, Limit::MaxSpawns, what);
        return effect.complete(effects, Err(error)).await;
    }

    let (child, mail) = start.into_mail(context.app())?;
    effect.journal_mut().turn().send(&child, mail).await?;
    let answer = Value::from(child.name()).to_string();
    let metadata = EffectMetadata {
        child: Some(child.name().into()),
        ..EffectMetadata::default()
    };
    effect.complete_with(effects, Ok(answer), metadata).await
}

/// The child runs on its parent's version, whose types the parent was compiled against.
fn start_of(context: &RunContext, effect_id: &str, child: &ChildRequest) -> Result<Start> {
    context.check_isolation()?;
    let parent = &context.spec;
    let (actor, class) = context
        .deployment
        .actor(&child.actor.class_name, &child.actor.name)?;
    let mut options: StartOptions = text::options(child.options)?;
    options.priority.get_or_insert(parent.priority);
    let provenance = Provenance {
        budgets: context.budgets().clone().handed_on(),
        ..context.provenance(child.parent_span)
    };
    let mut start = Start::new(
        &actor,
        class,
        child.handler,
        child.input,
        &options,
        provenance,
    )?;
    start.identify(&["child", &parent.id, effect_id]);
    start.spec.parent = Some(parent.id.clone());
    start.spec.descend_from(parent);
    start.spec.depth += u64::from(child.is_nested);
    start.watchers = vec![Watcher {
        run: parent.id.clone(),
        known_as: start.spec.id.clone(),
    }];
    Ok(start)
}
