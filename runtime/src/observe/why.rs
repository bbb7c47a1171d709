//! Causal replay: from a run, an effect or an outside job back to the first trigger and principal.

use schemars::JsonSchema;
use serde::Serialize;

use crate::run::report::causes;
use crate::run::{self, Head, Runs};
use crate::{ErrorKind, Result, Timestamp};

const MAX_LINKS: usize = 1000;

/// One link of a causal chain.
#[derive(Clone, Debug, Serialize, JsonSchema)]
#[non_exhaustive]
pub struct Link {
    /// `job`, `effect`, `run`, `actor`, `schedule`, `webhook`, `subscription`, `evaluator` or `principal`.
    pub kind: String,
    /// Its id or its name.
    pub id: String,
    /// What it is, in words.
    pub detail: String,
    /// When it happened.
    pub at: Option<Timestamp>,
}

/// The chain, from the thing asked about to its first cause.
pub async fn why(runs: &Runs, app: &str, id: &str) -> Result<Vec<Link>> {
    let head = async |id: &str| match run::cell(app, id) {
        Ok(run) => Head::read(&runs.cells.view(&run).await?).await,
        Err(_) => Ok(None),
    };
    let link = |kind: &str, id: &str, detail: String, at| Link {
        kind: kind.into(),
        id: id.into(),
        detail,
        at,
    };
    let mut chain = Vec::new();
    let mut next = Some(id.to_owned());
    if head(id).await?.is_none() {
        next = Some(match causes::find(&runs.cells, app, id).await? {
            Some(caused) => {
                chain.push(link(
                    &caused.kind,
                    id,
                    format!("made by `{}`", caused.name),
                    Some(caused.at),
                ));
                caused.run
            }
            None => {
                let unknown = format!(
                    "app `{app}` has no run, no effect that reached outside, and no job with the id {id:.80?}"
                );
                let found = runs.queries().run_of_job(app, id).await;
                found
                    .map_err(|error| {
                        if error.is_host_fault() {
                            error
                        } else {
                            ErrorKind::NotFound.error(unknown)
                        }
                    })?
                    .name()
                    .into()
            }
        });
    }
    while let Some(id) = next.take().filter(|_| chain.len() < MAX_LINKS) {
        let Some(Head { state, .. }) = head(&id).await? else {
            chain.push(link("run", &id, "removed by retention".into(), None));
            break;
        };
        let spec = &state.spec;
        let cause = &state.spec.provenance;
        let made = spec
            .origin
            .as_ref()
            .map(|origin| format!(", a {} by {}", origin.by, cause.principal))
            .unwrap_or_default();
        let detail = format!(
            "{} {}, {}{made}",
            spec.actor_path(),
            spec.handler,
            state.shown_status().name()
        );
        chain.push(link("run", &id, detail, Some(state.created_at)));
        // A continuation has the cause of the first run, however many came between.
        next = spec
            .origin
            .as_ref()
            .filter(|origin| origin.by != "continue")
            .map(|origin| origin.run.clone());
        if next.is_none() {
            let occasion = cause.occasion.clone().unwrap_or_default();
            chain.extend(
                cause
                    .source
                    .split_once(':')
                    .map(|(kind, name)| link(kind, name, occasion, None)),
            );
            next.clone_from(&cause.run);
        }
        let for_whom = spec
            .options
            .on_behalf_of
            .as_ref()
            .map(|user| format!("on behalf of {user}"))
            .unwrap_or_default();
        chain.extend(
            next.is_none()
                .then(|| link("principal", &cause.principal, for_whom, None)),
        );
        let emitter = cause.emitter.as_ref().filter(|_| next.is_none());
        chain.extend(
            emitter.map(|first| link("principal", first, "emitted the message".into(), None)),
        );
    }
    Ok(chain)
}
