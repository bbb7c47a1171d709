//! Attached streams. Each is an intent that is claimed from its start, and is never acquired twice.

use std::collections::{HashMap, VecDeque};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::Stream;
use parking_lot::Mutex;
use serde::Serialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::StreamClient;
use super::acquire::LiveScope;
use super::intent::{Intent, Outcome};
use super::native::Acquire;
use crate::actor::chains::{Chain, Chains};
use crate::actor::{Actors, Revocation, admin, checked_result, ledger};
use crate::app::{Class, StreamCode};
use crate::base::feed::Feed;
use crate::base::text;
use crate::cell::CellId;
use crate::sandbox::bindings;
use crate::{Error, ErrorKind, Limit, LiveFrame, OnDetach, Result};

/// How long a stream that aborts on a detach waits for its first client.
const ATTACH_PATIENCE: Duration = Duration::from_secs(10);
/// How many ended streams stay, for clients that come back for their last frames.
const MAX_ENDED: usize = 256;
const MIN_FRAME_BYTES: usize = 64;

pub struct Streams {
    slots: Chains,
    by_id: Mutex<HashMap<(CellId, u64), LiveStream>>,
    ended: Mutex<VecDeque<(CellId, u64)>>,
}

/// A stream that is being served, or has just ended.
#[derive(Clone)]
pub struct LiveStream(Arc<Live>, Revocation);

struct Live {
    id: u64,
    code: Arc<Class>,
    opener: StreamClient,
    feed: Feed,
    incoming: mpsc::UnboundedSender<(String, OwnedSemaphorePermit)>,
    /// A permit for each byte of the frames that the handler has yet to receive.
    room: Arc<Semaphore>,
    /// `cancelled` or `detached`.
    reason: OnceLock<&'static str>,
    stopped: CancellationToken,
}

/// The handler's end of a stream.
pub struct Serving {
    live: Arc<Live>,
    incoming: mpsc::UnboundedReceiver<(String, OwnedSemaphorePermit)>,
}

/// How a stream ended: for its commit, and then with that one's result for its client.
#[derive(Serialize)]
struct Ending {
    status: &'static str,
    output: Option<Box<RawValue>>,
    error: Option<Error>,
}

impl Ending {
    fn json(status: &'static str, result: Result<String>) -> String {
        let error = result.as_ref().err().cloned();
        let output = result.ok().map(text::raw_json);
        serde_json::to_string(&Self {
            status,
            output,
            error,
        })
        .unwrap_or_default()
    }
}

/// The outcome of a stream whose process went away.
pub fn interrupted() -> Outcome {
    Outcome::Output(json!({"status": "interrupted"}).to_string())
}

impl Streams {
    pub fn new(slots: usize) -> Self {
        Self {
            slots: Chains::new(slots),
            by_id: Mutex::default(),
            ended: Mutex::default(),
        }
    }

    fn retire(&self, key: (CellId, u64)) {
        let mut ended = self.ended.lock();
        ended.push_back(key);
        if ended.len() > MAX_ENDED {
            ended
                .pop_front()
                .map(|oldest| self.by_id.lock().remove(&oldest));
        }
    }
}

impl Live {
    fn stop(&self, reason: &'static str) {
        self.reason.get_or_init(|| reason);
        self.stopped.cancel();
    }

    fn check(&self, frame: &str) -> Result<String> {
        self.code
            .limits()
            .check(Limit::FrameBuffer, frame.len(), "the frame")?;
        text::payload(frame, "the frame", self.code.limits())
    }

    async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let stopped =
            || ErrorKind::Cancelled.error("the stream was cancelled, or its client has left");
        self.stopped
            .run_until_cancelled(work)
            .await
            .ok_or_else(stopped)
    }
}

impl LiveStream {
    /// Its id within its actor.
    pub fn id(&self) -> u64 {
        self.0.id
    }

    /// A handle for a client, which stops working when that client loses its access.
    pub(crate) fn until(self, revocation: Revocation) -> Self {
        Self(self.0, revocation)
    }

    /// Attaches a client until what is returned is dropped, from frame `seq` or with 0 from the oldest that is kept.
    ///
    /// Frames have the type `frame`. The last has `end`, and comes once the stream's commit is durable.
    pub fn attach(&self, seq: u64) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
        self.1.check()?;
        Ok(self.1.clone().cut_off(self.0.feed.attach(seq)?, Err))
    }

    /// Whether it has ended, with no frame from `seq` on.
    pub(crate) fn is_over_at(&self, seq: u64) -> bool {
        self.0.feed.is_over_at(seq)
    }

    /// Completes once it has ended, or this handle has lost its access.
    pub async fn ended(&self) {
        tokio::select! {
            () = self.0.feed.closed() => {}
            _ = self.1.clone().wait() => {}
        }
    }

    /// Gives its handler a frame of JSON. It waits while the handler is behind.
    pub async fn send_json(&self, frame: &str) -> Result<()> {
        let frame = self.0.check(frame)?;
        let limit = self.0.code.limits().get(Limit::FrameBuffer);
        let room = self
            .0
            .room
            .clone()
            .acquire_many_owned(limit.min(frame.len().max(MIN_FRAME_BYTES) as u64) as u32);
        let room = tokio::select! {
            biased;
            error = self.1.clone().wait() => return Err(error),
            room = room => room,
        };
        let sent = room
            .ok()
            .and_then(|room| self.0.incoming.send((frame, room)).ok());
        sent.ok_or_else(|| {
            ErrorKind::Conflict.error(format!("stream {} has ended; open another", self.0.id))
        })
    }

    /// Tells its handler to stop, and cuts that off after its `stop_grace`.
    pub fn cancel(&self) {
        if self.1.check().is_ok() {
            self.0.stop("cancelled");
        }
    }
}

impl Serving {
    pub fn claims(&self) -> Option<&Value> {
        self.live.opener.claims()
    }

    pub async fn is_stopped_within(&self, wait: Duration) -> bool {
        let stopped = &self.live.stopped;
        stopped.is_cancelled()
            || (!wait.is_zero()
                && tokio::time::timeout(wait, stopped.cancelled())
                    .await
                    .is_ok())
    }

    pub async fn send(&self, frame: &str) -> Result<()> {
        let frame = self.live.check(frame)?;
        self.live
            .unless_stopped(self.live.feed.room_for(&frame))
            .await?;
        self.live.feed.push("frame", frame);
        Ok(())
    }

    pub async fn receive(&mut self, timeout: Duration) -> Result<Option<String>> {
        let frame = self
            .live
            .unless_stopped(tokio::time::timeout(timeout, self.incoming.recv()))
            .await?;
        Ok(frame.ok().flatten().map(|(frame, _room)| frame))
    }
}

impl Actors {
    pub(in crate::actor) fn stop_streams(&self, is_of: impl Fn(&CellId) -> bool) {
        self.triggers
            .streams
            .by_id
            .lock()
            .iter()
            .filter(|((owner, _), _)| is_of(owner))
            .for_each(|(_, live)| live.cancel());
    }

    /// To a client that may not use it, a stream does not exist.
    pub fn stream(&self, actor: &CellId, id: u64, client: &StreamClient) -> Result<LiveStream> {
        let found = self
            .triggers
            .streams
            .by_id
            .lock()
            .get(&(actor.clone(), id))
            .cloned();
        found
            .filter(|live| client.finds_streams_of(&live.0.opener))
            .ok_or_else(|| {
                ErrorKind::NotFound.error(format!(
                    "{actor} has no stream {id}; if it has ended, see what it committed"
                ))
            })
    }

    /// Starts a handler, once it is durable that a commit is owed.
    pub async fn open_stream(
        self: &Arc<Self>,
        actor: CellId,
        handler: &str,
        input: &str,
        opener: StreamClient,
    ) -> Result<LiveStream> {
        let class = self.class_of(&actor)?;
        let stream = self.apps.current(actor.app())?.stream(handler)?.clone();
        let input = text::payload(input, "the input", stream.code.limits())?;
        stream.input.check_arguments(&input, "the input")?;
        self.isolation().check(&actor)?;
        self.cells.halts.check(&actor)?;
        let slot = self.triggers.streams.slots.try_begin(actor.app());
        let slot = slot.ok_or_else(|| {
            ErrorKind::Overloaded
                .error("all streams are in use; try again, or raise `--trigger-slots`")
        })?;
        let actors = self.clone();
        let open = async move {
            let mut turn = actors.cells.turn(&actor).await?;
            let limits = stream.code.limits();
            let mut intent = Intent::new(&turn, &stream.code.name, input, class.limits()).await?;
            intent.stream = true;
            intent.event = ledger::last_seq(&turn, "").await?;
            intent.claim(&actors.triggers.claimant(&turn), turn.now(), limits);
            intent.save(&mut turn).await?;
            admin::register(&mut turn).await?;
            let tenure = turn.tenure().clone();
            turn.commit().await?;

            let buffer = limits.get(Limit::FrameBuffer) as usize;
            let (sender, incoming) = mpsc::unbounded_channel();
            let live = Arc::new(Live {
                id: intent.id,
                code: stream.code.clone(),
                opener,
                feed: Feed::new(1, buffer),
                incoming: sender,
                room: Arc::new(Semaphore::new(buffer)),
                reason: OnceLock::new(),
                stopped: CancellationToken::new(),
            });
            let handle = LiveStream(live.clone(), Revocation::default());
            actors
                .triggers
                .streams
                .by_id
                .lock()
                .insert((actor.clone(), live.id), handle.clone());
            let work = Acquire {
                cells: actors.cells.clone(),
                actor,
                intent: Arc::new(intent),
                tenure,
            };
            let serving = Serving { live, incoming };
            actors
                .cells
                .tasks
                .spawn(actors.clone().serve_stream(work, stream, serving, slot));
            Ok(handle)
        };
        self.cells.tasks.serve(open).await
    }

    async fn serve_stream(
        self: Arc<Self>,
        work: Acquire,
        stream: Arc<StreamCode>,
        serving: Serving,
        _slot: Chain,
    ) -> Result<()> {
        let actor = work.actor.clone();
        let claimed = work.intent.clone();
        let live = serving.live.clone();
        let code = &stream.code;
        let handler = Box::pin(async {
            let mut instance = self
                .sandbox
                .instantiate(&code.component.code, &code.grants, &actor)
                .await?;
            let scope = LiveScope {
                work,
                code: code.clone(),
                stream: Some(serving),
            };
            let params = (claimed.handler.clone(), claimed.input.clone());
            checked_result(
                &instance
                    .call_in(scope, &bindings::SERVE_STREAM, params)
                    .await
                    .1?,
                code,
            )
        });
        let (status, result) = tokio::select! {
            result = handler => (*live.reason.get().unwrap_or(if result.is_ok() { &"completed" } else { &"failed" }), result),
            reason = self.grace_over(&live, &stream) => (reason, Err(ErrorKind::Cancelled.error("the handler was cut off"))),
            () = self.cells.tasks.draining() => ("interrupted", Err(Error::stopping())),
        };
        live.room.close();
        let committed = Box::pin(async {
            let (turn, chain) = self.begin(&actor).await?;
            let lost =
                || ErrorKind::Conflict.error("the stream's claim was lost, or its actor deleted");
            let intent = claimed.if_still_claimed(&turn).await?.ok_or_else(lost)?;
            let (committed, durable) = self
                .settle(
                    turn,
                    chain,
                    intent,
                    Outcome::Output(Ending::json(status, result.clone())),
                )
                .await?;
            durable.wait().await.and(committed)
        });
        // Only a guest's own words are meant for its clients.
        let told = |error: &Error| match error.kind() {
            ErrorKind::Guest => error.clone(),
            kind => {
                self.note(&actor, format_args!("stream {} failed: {error}", live.id));
                kind.error("the stream failed; the app's log says why")
            }
        };
        let end = match (committed.await, result.as_ref().err()) {
            (Err(error), _) => Ending::json("unsettled", Err(told(&error))),
            (Ok(_), Some(error)) if status == "failed" => Ending::json(status, Err(told(error))),
            (output, _) => Ending::json(status, output),
        };
        live.feed.push("end", end);
        live.feed.close();
        self.triggers.streams.retire((actor, live.id));
        Ok(())
    }

    /// Completes when the handler has been told to stop and has had its grace, with the reason.
    async fn grace_over(&self, live: &Live, stream: &StreamCode) -> &'static str {
        let clock = &self.cells.clock;
        let aborts = stream.info.on_detach == Some(OnDetach::Abort);
        tokio::select! {
            () = live.stopped.cancelled() => {}
            () = live.feed.deserted(clock.sleep(ATTACH_PATIENCE)), if aborts => live.stop("detached"),
        }
        clock
            .sleep(stream.code.limits().duration(Limit::StopGrace))
            .await;
        live.reason.get().unwrap_or(&"cancelled")
    }
}
