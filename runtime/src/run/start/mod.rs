//! Starting a run. However it is asked for, [`Start::new`] checks the input, and [`create`] applies
//! policy and writes entry 0.

pub(super) mod admission;
mod keyed;

use std::sync::Arc;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use self::keyed::{identify_by_key, identify_unless_stored};
use super::lifecycle::children;
use super::log::{AsTurn, Child, Head, Journal, Origin, Payload, Spec, StartOptions, cell};
use super::messages::{AdmissionRequest, Mail, Start, audit};
use super::query::RunInfo;
use super::{QueuePlace, Runs, exec};
use crate::Result;
use crate::actor::{fingerprint, key_reused};
use crate::base::text;
use crate::cell::{CellId, Request, Turn};
use crate::store::keys::Table;
use crate::telemetry::{AuditEvent, Provenance};

/// A start that a caller from outside asks for. Nothing in it has been checked.
pub struct StartRequest<'a> {
    pub app: &'a str,
    pub class: &'a str,
    pub name: &'a str,
    pub handler: &'a str,
    pub input: &'a str,
    pub options: &'a StartOptions,
    pub idempotency_key: Option<&'a str>,
    pub provenance: Provenance,
}

/// Starts a run for a caller from outside, and returns once the run is durable.
pub async fn start_run(runs: &Arc<Runs>, request: StartRequest<'_>) -> Result<RunInfo> {
    let StartRequest {
        app,
        class,
        name,
        handler,
        input,
        options,
        idempotency_key,
        provenance,
    } = request;
    let deployment = runs.apps.current(app)?;
    let (actor, class) = deployment.actor(class, name)?;
    let mut start = Start::new(&actor, class, handler, input, options, provenance)?;
    if let Some(key) = idempotency_key {
        text::check_name(key, "the idempotency key", class.limits())?;
        identify_by_key(runs, app, &mut start, &["key", actor.class(), name, key]).await?;
        start.spec.fingerprint = Some(hex::encode(fingerprint(handler, &start.input)));
    }
    create_once(runs, app, start).await
}

/// Creates the run. If the same request has created it before, returns it as it is now.
pub async fn create_once(runs: &Arc<Runs>, app: &str, start: Start) -> Result<RunInfo> {
    create_on_owner(runs, cell(app, &start.spec.id)?, Create(start)).await
}

/// Sends a request that creates `run` to the node that is to own the run. The work goes on even if
/// the caller goes away.
pub(super) async fn create_on_owner(
    runs: &Arc<Runs>,
    run: CellId,
    request: impl Request<Service = Arc<Runs>, Reply = Created>,
) -> Result<RunInfo> {
    let tasks = &runs.cells.tasks;
    let runs = runs.clone();
    let work = async move {
        match runs.cells.ask(&runs, &run, request).await? {
            Created::Now(head, queued) => Ok(RunInfo {
                queued,
                output: Some(Box::default()),
                ..runs.queries().info_of(run.app(), head)
            }),
            Created::Earlier(head) => runs.queries().info_with_output(&run, head).await,
        }
    };
    tasks.serve(work).await
}

/// Creates a run for a caller who waits for policy's decision.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Create(pub Start);

impl Request for Create {
    const NAME: &'static str = "run.create";
    type Service = Arc<Runs>;
    type Reply = Created;

    async fn answer(self, runs: &Arc<Runs>, run: &CellId) -> Result<Created> {
        let Self(start) = self;
        let turn = runs.cells.first_turn(run).await?;
        if let Some(head) = Head::read(&turn).await? {
            turn.commit().await?;
            return Created::earlier(head, &start.spec);
        }
        runs.check_room(run.app(), &start.spec)?;
        let journal = create(runs, turn, start, StartedBy::WaitingCaller).await?;
        commit_for_caller(journal).await
    }
}

/// The reply to a request that creates a run.
#[derive(Serialize, Deserialize)]
pub enum Created {
    /// The new run, and its position in the queue.
    Now(Head, Option<QueuePlace>),
    /// The same request has created this run before.
    Earlier(Head),
}

impl Created {
    /// The reply for a run that exists. Fails if the run came from another request than `wanted`.
    pub fn earlier(head: Head, wanted: &Spec) -> Result<Self> {
        let earlier = &head.state.spec;
        let has_same_options = wanted.fingerprint.is_none() || earlier.options == wanted.options;
        if earlier.fingerprint == wanted.fingerprint && has_same_options {
            Ok(Self::Earlier(head))
        } else {
            Err(key_reused())
        }
    }
}

/// How a start reached its run, which decides what a denial does.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StartedBy {
    /// A denial is the caller's error, and no run is created.
    WaitingCaller,
    /// Nobody waits, so a run that is denied is created, and fails at once.
    Mail,
}

/// Asks policy, and writes entry 0. If this fails with `Overloaded`, or with a denial for a caller,
/// nothing has been written.
pub(super) async fn create<T: AsTurn>(
    runs: &Arc<Runs>,
    turn: T,
    start: Start,
    started_by: StartedBy,
) -> Result<Journal<T>> {
    let has_caller = started_by == StartedBy::WaitingCaller;
    let borrowed: &Turn = turn.borrow();
    let request = AdmissionRequest::of(&start.spec, has_caller);
    let decision = admission::ask(runs, borrowed.id().app(), request).await?;
    let mut journal = begin_log(runs, turn, start).await?;
    admission::apply_decision(&mut journal, decision).await?;
    Ok(journal)
}

/// As [`create`], for a run that answers a chat's message in `conversation`.
///
/// One that is queued behind another answer does not ask policy yet. If it did, it could take the
/// room under `max_parallel_runs` that the answer before it needs.
pub(super) async fn create_answer<'a>(
    runs: &Arc<Runs>,
    turn: &'a mut Turn,
    start: Start,
    conversation: String,
    is_queued: bool,
) -> Result<Journal<&'a mut Turn>> {
    let request = AdmissionRequest::of(&start.spec, false);
    let decision = if is_queued {
        None
    } else {
        Some(admission::ask(runs, turn.id().app(), request).await?)
    };
    let mut journal = begin_log(runs, turn, start).await?;
    journal
        .turn()
        .put_json(Table::Answering, b"", &conversation);
    match decision {
        Some(decision) => admission::apply_decision(&mut journal, decision).await?,
        None => admission::hold_as_queued(&mut journal).await?,
    }
    Ok(journal)
}

/// Writes entry 0, and the rows that the run takes over from one that it continues.
async fn begin_log<T: AsTurn>(runs: &Arc<Runs>, mut turn: T, start: Start) -> Result<Journal<T>> {
    let borrowed: &mut Turn = turn.borrow_mut();
    let input = Payload::store(&runs.cells, borrowed.id().app(), start.input).await?;
    for watcher in &start.watchers {
        watcher.save(borrowed);
    }
    for child in &start.children {
        borrowed.put_record(Table::Children, child.as_bytes(), &Child::OWNED);
        children::watch(borrowed, child).await?;
    }
    let now = borrowed.now();
    let records_io = true;
    Journal::create(runs, turn, start.spec, input, records_io, now)
}

/// Commits a new run that a caller asked for, with the audit entries and the mail that it calls
/// for.
pub(super) async fn commit_for_caller(mut journal: Journal) -> Result<Created> {
    if let Some(origin) = journal.spec().origin.clone() {
        let spec = journal.spec();
        let details = json!({
            "run": spec.id,
            "of": origin.run,
            "by": origin.by,
            "from": spec.replay_from,
        });
        let event = AuditEvent::new(spec.provenance.rerun_by(), "run.rerun", "done", details);
        audit(journal.turn(), event).await?;
        if !origin.is_fork() {
            supersede(&mut journal, &origin).await?;
        }
    }
    let spec = journal.spec();
    if spec.provenance.is_fired_by_hand() {
        let details = json!({"source": spec.provenance.source, "run": spec.id});
        let event = AuditEvent::new(&spec.provenance.principal, "source.fire", "done", details);
        audit(journal.turn(), event).await?;
    }
    let head = journal.head().clone();
    let queued = exec::commit_new(journal).boxed().await?;
    Ok(Created::Now(head, queued))
}

/// Tells the run of `origin` that the new run replaces it. A restart also cancels it, if active.
async fn supersede(journal: &mut Journal, origin: &Origin) -> Result<()> {
    if origin.is_restart() {
        let old_run = cell(journal.app(), &origin.run)?;
        let old_head = journal.runs().queries().find_head(&old_run).await?;
        if old_head.is_some_and(|head| head.state.outcome.is_none()) {
            Mail::Cancel.post(journal.turn(), &origin.run).await?;
        }
    }
    let by = journal.spec().id.clone();
    Mail::Superseded { by }
        .post(journal.turn(), &origin.run)
        .await
}
