//! The two ends of a stream in memory: the client's [`LiveStream`] and the [`HandlerEnd`].

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures_util::Stream;
use serde::Serialize;
use serde_json::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::CancellationToken;

use super::StreamClient;
use crate::actor::Revocation;
use crate::app::{Class, StreamCode};
use crate::base::clock::Clock;
use crate::base::feed::Feed;
use crate::base::text;
use crate::{ErrorKind, Limit, LiveFrame, OnDetach, Result};

/// How long a stream that aborts on a detach waits for its first client.
const ATTACH_TIMEOUT: Duration = Duration::from_secs(10);
/// The least that a client's frame counts against the buffer, so that tiny frames are bounded too.
const MIN_FRAME_BYTES: usize = 64;

/// A frame from the client, with the part of the buffer that it holds until the handler takes it.
type IncomingFrame = (String, OwnedSemaphorePermit);

/// How a stream ended.
#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    Completed,
    Failed,
    Cancelled,
    /// Its client left, and its handler is declared to abort then.
    Detached,
    /// The server stopped.
    Interrupted,
    /// Its commit failed. Only the client is told this.
    Unsettled,
}

/// What the two ends share.
pub struct Channel {
    id: u64,
    code: Arc<Class>,
    opener: StreamClient,
    outgoing: Feed,
    incoming: mpsc::UnboundedSender<IncomingFrame>,
    /// A permit for each free byte of the buffer for incoming frames.
    incoming_buffer: Arc<Semaphore>,
    /// Why the handler was first told to stop: [`Status::Cancelled`] or [`Status::Detached`].
    stop_reason: OnceLock<Status>,
    stopped: CancellationToken,
}

/// A stream that is being served, or has just ended.
#[derive(Clone)]
pub struct LiveStream {
    channel: Arc<Channel>,
    revocation: Revocation,
}

/// The handler's end of a stream.
pub struct HandlerEnd {
    channel: Arc<Channel>,
    incoming: mpsc::UnboundedReceiver<IncomingFrame>,
}

/// Makes the two ends of a new stream.
pub fn pair(id: u64, code: Arc<Class>, opener: StreamClient) -> (LiveStream, HandlerEnd) {
    let buffer_bytes = code.limits().get(Limit::FrameBuffer) as usize;
    let (sender, incoming) = mpsc::unbounded_channel();
    let channel = Arc::new(Channel {
        id,
        code,
        opener,
        outgoing: Feed::new(1, buffer_bytes),
        incoming: sender,
        incoming_buffer: Arc::new(Semaphore::new(buffer_bytes)),
        stop_reason: OnceLock::new(),
        stopped: CancellationToken::new(),
    });
    let stream = LiveStream {
        channel: channel.clone(),
        revocation: Revocation::default(),
    };
    (stream, HandlerEnd { channel, incoming })
}

impl Channel {
    fn stop(&self, reason: Status) {
        self.stop_reason.get_or_init(|| reason);
        self.stopped.cancel();
    }

    pub fn stop_reason(&self) -> Option<Status> {
        self.stop_reason.get().copied()
    }

    /// Completes, with the reason, once the handler has been told to stop and its `stop_grace` has
    /// passed. It is also what stops a stream whose client has left.
    pub async fn grace_expired(&self, clock: &Clock, stream: &StreamCode) -> Status {
        let aborts = stream.info.on_detach == Some(OnDetach::Abort);
        tokio::select! {
            () = self.stopped.cancelled() => {}
            () = self.outgoing.wait_for_no_readers(clock.sleep(ATTACH_TIMEOUT)), if aborts => {
                self.stop(Status::Detached);
            }
        }
        let grace = self.code.limits().duration(Limit::StopGrace);
        clock.sleep(grace).await;
        self.stop_reason().unwrap_or(Status::Cancelled)
    }

    /// Refuses further frames from the client.
    pub fn close_incoming(&self) {
        self.incoming_buffer.close();
    }

    /// Sends the client its last frame.
    pub fn end(&self, ending: String) {
        self.outgoing.push("end", ending);
        self.outgoing.close();
    }

    fn check_frame(&self, frame: &str) -> Result<String> {
        let limits = self.code.limits();
        limits.check(Limit::FrameBuffer, frame.len(), "the frame")?;
        text::payload(frame, "the frame", limits)
    }

    async fn unless_stopped<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let output = self.stopped.run_until_cancelled(work).await;
        output.ok_or_else(|| {
            ErrorKind::Cancelled.error("the stream was cancelled, or its client has left")
        })
    }
}

impl LiveStream {
    /// Its id within its actor.
    pub fn id(&self) -> u64 {
        self.channel.id
    }

    pub(super) fn opener(&self) -> &StreamClient {
        &self.channel.opener
    }

    /// A handle for a client, which stops working when that client loses its access.
    pub(crate) fn until(self, revocation: Revocation) -> Self {
        Self { revocation, ..self }
    }

    /// Attaches a client until the result is dropped. It begins at frame `seq`, or with 0 at the
    /// oldest frame that is kept.
    ///
    /// Frames have the type `frame`. The last has `end`, and comes once the stream's commit is
    /// durable.
    pub fn attach(&self, seq: u64) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
        self.revocation.check()?;
        let frames = self.channel.outgoing.attach(seq)?;
        Ok(self.revocation.clone().cut_off(frames, Err))
    }

    /// Whether it has ended, with no frame from `seq` on.
    pub(crate) fn is_over_at(&self, seq: u64) -> bool {
        self.channel.outgoing.is_over_at(seq)
    }

    /// Completes once it has ended, or this handle has lost its access.
    pub async fn ended(&self) {
        tokio::select! {
            () = self.channel.outgoing.closed() => {}
            _ = self.revocation.clone().wait() => {}
        }
    }

    /// Gives its handler a frame of JSON. It waits while the handler is behind.
    pub async fn send_json(&self, frame: &str) -> Result<()> {
        let channel = &self.channel;
        let frame = channel.check_frame(frame)?;
        let buffer_bytes = channel.code.limits().get(Limit::FrameBuffer);
        let bytes = buffer_bytes.min(frame.len().max(MIN_FRAME_BYTES) as u64);
        let buffer = channel.incoming_buffer.clone();
        let permit = tokio::select! {
            biased;
            error = self.revocation.clone().wait() => return Err(error),
            permit = buffer.acquire_many_owned(bytes as u32) => permit,
        };
        let ended =
            || ErrorKind::Conflict.error(format!("stream {} has ended; open another", channel.id));
        let permit = permit.map_err(|_| ended())?;
        channel.incoming.send((frame, permit)).map_err(|_| ended())
    }

    /// Tells its handler to stop, and cuts the handler off after its `stop_grace`.
    pub fn cancel(&self) {
        if self.revocation.check().is_ok() {
            self.channel.stop(Status::Cancelled);
        }
    }
}

impl HandlerEnd {
    pub fn channel(&self) -> Arc<Channel> {
        self.channel.clone()
    }

    /// The claims of the ticket with which the stream was opened.
    pub fn claims(&self) -> Option<&Value> {
        self.channel.opener.claims()
    }

    pub async fn is_stopped_within(&self, wait: Duration) -> bool {
        let stopped = &self.channel.stopped;
        if stopped.is_cancelled() {
            return true;
        }
        let later = stopped.cancelled();
        !wait.is_zero() && tokio::time::timeout(wait, later).await.is_ok()
    }

    /// Sends the client a frame. It waits while the client is behind.
    pub async fn send(&self, frame: &str) -> Result<()> {
        let channel = &self.channel;
        let frame = channel.check_frame(frame)?;
        let has_room = channel.outgoing.room_for(&frame);
        channel.unless_stopped(has_room).await?;
        channel.outgoing.push("frame", frame);
        Ok(())
    }

    /// The client's next frame, or `None` after `timeout`.
    pub async fn receive(&mut self, timeout: Duration) -> Result<Option<String>> {
        let next = tokio::time::timeout(timeout, self.incoming.recv());
        match self.channel.unless_stopped(next).await? {
            Ok(Some((frame, _permit))) => Ok(Some(frame)),
            Ok(None) | Err(_) => Ok(None),
        }
    }
}
