//! A stream from start to end: storing its intent, running its handler, and committing.

use std::sync::Arc;

use futures_util::FutureExt;
use serde::Serialize;
use serde_json::value::RawValue;

use super::import::StreamScope;
use super::live::{self, HandlerEnd, Status};
use super::{LiveStream, StreamClient};
use crate::actor::lookup::{class_of, log};
use crate::actor::trigger::{self, Acquire, AcquireScope, Intent, Outcome};
use crate::actor::{Actors, checked_result, index, ledger};
use crate::app::{Class, StreamCode};
use crate::base::shares::Permit;
use crate::base::text;
use crate::cell::CellId;
use crate::sandbox::bindings;
use crate::{Error, ErrorKind, Result};

/// How a stream ended. Its commit gets this with the handler's result, and its client then gets it
/// with the commit's result.
#[derive(Serialize)]
struct Ending {
    status: Status,
    output: Option<Box<RawValue>>,
    error: Option<Error>,
}

fn ending_json(status: Status, result: Result<String>) -> String {
    let ending = Ending {
        status,
        error: result.as_ref().err().cloned(),
        output: result.ok().map(text::raw_json),
    };
    serde_json::to_string(&ending).unwrap_or_default()
}

/// Opens a stream. The handler starts only once the stream's intent is durable, so that a commit
/// follows even after a crash.
pub async fn open(
    actors: &Arc<Actors>,
    actor: CellId,
    handler: &str,
    input: &str,
    opener: StreamClient,
) -> Result<LiveStream> {
    let class = class_of(&actors.apps, &actor)?;
    let stream = actors.apps.current(actor.app())?.stream(handler)?.clone();
    let input = text::payload(input, "the input", stream.code.limits())?;
    stream.input.check_arguments(&input, "the input")?;
    actors.isolation().check(&actor)?;
    actors.cells.halts.check(&actor)?;
    let slot = actors.streams.take_slot(actor.app())?;
    let tasks = &actors.cells.tasks;
    let actors = actors.clone();
    let work = async move {
        let mut turn = actors.cells.turn(&actor).await?;
        let mut intent = Intent::new(&turn, &stream.code.name, input, class.limits()).await?;
        intent.stream = true;
        intent.event = ledger::last_seq(&turn).await?;
        let claimant = actors.triggers.claimant(&turn);
        intent.claim(&claimant, turn.now(), stream.code.limits());
        intent.save(&mut turn).await?;
        index::register(&mut turn).await?;
        let tenure = turn.tenure().clone();
        turn.commit().await?;

        let (handle, end) = live::pair(intent.id, stream.code.clone(), opener);
        actors.streams.insert(actor.clone(), handle.clone());
        let attempt = Acquire::new(
            actors.cells.clone(),
            actor.clone(),
            Arc::new(intent),
            tenure,
        );
        let serving = serve(actors.clone(), actor, attempt, stream, end, slot);
        actors.cells.tasks.spawn(serving);
        Ok(handle)
    };
    tasks.serve(work).await
}

/// Runs the handler until it ends or is cut off, commits, and sends the client the last frame.
async fn serve(
    actors: Arc<Actors>,
    actor: CellId,
    attempt: Acquire,
    stream: Arc<StreamCode>,
    end: HandlerEnd,
    _slot: Permit,
) -> Result<()> {
    let claimed = attempt.intent.clone();
    let id = claimed.id;
    let channel = end.channel();
    let handler = call_handler(&actors, &actor, attempt, &stream.code, end).boxed();
    let (status, result) = tokio::select! {
        result = handler => {
            let unstopped = if result.is_ok() { Status::Completed } else { Status::Failed };
            (channel.stop_reason().unwrap_or(unstopped), result)
        }
        reason = channel.grace_expired(&actors.cells.clock, &stream) => {
            (reason, Err(ErrorKind::Cancelled.error("the handler was cut off")))
        }
        () = actors.cells.tasks.draining() => (Status::Interrupted, Err(Error::stopping())),
    };
    channel.close_incoming();

    let ending = ending_json(status, result.clone());
    let committed = commit(&actors, &actor, &claimed, ending).boxed().await;

    // Only a guest's own errors are meant for its clients. Any other goes to the app's log.
    let for_client = |error: Error| match error.kind() {
        ErrorKind::Guest => error,
        kind => {
            log(&actors.apps, &actor, format!("stream {id} failed: {error}"));
            kind.error("the stream failed; the app's log says why")
        }
    };
    channel.end(match (committed, result) {
        (Err(error), _) => ending_json(Status::Unsettled, Err(for_client(error))),
        (Ok(_), Err(error)) if status == Status::Failed => {
            ending_json(status, Err(for_client(error)))
        }
        (Ok(output), _) => ending_json(status, Ok(output)),
    });
    actors.streams.retire(actor, id);
    Ok(())
}

async fn call_handler(
    actors: &Actors,
    actor: &CellId,
    work: Acquire,
    code: &Arc<Class>,
    end: HandlerEnd,
) -> Result<String> {
    let mut instance = actors
        .sandbox
        .instantiate(&code.component.code, &code.grants, actor)
        .await?;
    let params = (work.intent.handler.clone(), work.intent.input.clone());
    let acquire = AcquireScope {
        work,
        code: code.clone(),
    };
    let scope = StreamScope { acquire, end };
    let (_, output) = instance
        .call_in(scope, &bindings::SERVE_STREAM, params)
        .await;
    checked_result(&output?, code)
}

/// Settles the stream's intent, and returns the commit's result once that is durable.
async fn commit(
    actors: &Arc<Actors>,
    actor: &CellId,
    claimed: &Intent,
    ending: String,
) -> Result<String> {
    let (turn, chain) = actors.begin_turn(actor).await?;
    let Some(intent) = claimed.if_still_claimed(&turn).await? else {
        return Err(ErrorKind::Conflict.error("the stream's claim was lost, or its actor deleted"));
    };
    let submitted = trigger::settle(actors, turn, chain, intent, Outcome::Output(ending)).await?;
    submitted.durable.wait().await?;
    submitted.result
}
