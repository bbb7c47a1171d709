//! Traces a run, an effect or an outside job back to its first trigger and principal.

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
    /// `job`, `effect`, `run`, `actor`, `schedule`, `webhook`, `subscription`, `evaluator` or
    /// `principal`.
    pub kind: String,
    /// Its id or its name.
    pub id: String,
    /// What it is, in words.
    pub detail: String,
    /// When it happened.
    pub at: Option<Timestamp>,
}

impl Link {
    fn new(kind: &str, id: &str, detail: String, at: Option<Timestamp>) -> Self {
        Self {
            kind: kind.into(),
            id: id.into(),
            detail,
            at,
        }
    }

    fn of_run(state: &run::State) -> Self {
        let spec = &state.spec;
        let origin = match &spec.origin {
            Some(origin) => format!(", a {} by {}", origin.by, spec.provenance.rerun_by()),
            None => String::new(),
        };
        let status = state.shown_status().name();
        let detail = format!("{} {}, {status}{origin}", spec.actor_path(), spec.handler);
        Self::new("run", &spec.id, detail, Some(state.created_at))
    }
}

/// The causal chain, from the run, effect or job with that id to its first cause.
pub async fn why(runs: &Runs, app: &str, id: &str) -> Result<Vec<Link>> {
    let mut chain = Vec::new();
    let mut run_id = if read_head(runs, app, id).await?.is_some() {
        id.to_owned()
    } else if let Some(caused) = causes::find(&runs.cells, app, id).await? {
        let detail = format!("made by `{}`", caused.name);
        chain.push(Link::new(&caused.kind, id, detail, Some(caused.at)));
        caused.run
    } else {
        run_of_job(runs, app, id).await?
    };
    while chain.len() < MAX_LINKS {
        let Some(head) = read_head(runs, app, &run_id).await? else {
            chain.push(Link::new(
                "run",
                &run_id,
                "removed by retention".into(),
                None,
            ));
            break;
        };
        chain.push(Link::of_run(&head.state));
        match push_causes(&mut chain, &head.state) {
            Some(earlier) => run_id = earlier,
            None => break,
        }
    }
    Ok(chain)
}

/// Adds the links that led to a run. Returns the id of the run before those, if there is one.
fn push_causes(chain: &mut Vec<Link>, state: &run::State) -> Option<String> {
    let spec = &state.spec;
    // A continuation has the cause of the first run, however many came between.
    if let Some(origin) = &spec.origin
        && !origin.is_continuation()
    {
        return Some(origin.run.clone());
    }
    let cause = &spec.provenance;
    if let Some((kind, name)) = cause.source.split_once(':') {
        let event_id = cause.event_id.clone().unwrap_or_default();
        chain.push(Link::new(kind, name, event_id, None));
    }
    if cause.run.is_some() {
        return cause.run.clone();
    }
    let for_whom = match &spec.options.on_behalf_of {
        Some(user) => format!("on behalf of {user}"),
        None => String::new(),
    };
    chain.push(Link::new("principal", &cause.principal, for_whom, None));
    if let Some(emitter) = &cause.emitter {
        chain.push(Link::new(
            "principal",
            emitter,
            "emitted the message".into(),
            None,
        ));
    }
    None
}

/// `None` if there is no such run, or `id` is not a run's id at all.
async fn read_head(runs: &Runs, app: &str, id: &str) -> Result<Option<Head>> {
    let Ok(run) = run::cell(app, id) else {
        return Ok(None);
    };
    Head::read(&runs.cells.view(&run).await?).await
}

async fn run_of_job(runs: &Runs, app: &str, id: &str) -> Result<String> {
    match runs.queries().run_of_job(app, id).await {
        Ok(run) => Ok(run.name().into()),
        Err(error) if error.is_host_fault() => Err(error),
        Err(_) => Err(ErrorKind::NotFound.error(format!(
            "app `{app}` has no run, no effect that reached outside, \
             and no job with the id {id:.80?}"
        ))),
    }
}
