//! The bodies that stream to and from a handler: bounds on the one, and a true end for the other.

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, Empty, Full, StreamBody};
use hyper::body::{Body, Frame, Incoming};
use wasmtime_wasi_http::{Error as WasiError, WasiBody};

use crate::base::clock::Clock;
use crate::base::limits::Unit;
use crate::{Error, ErrorKind, Result};

/// A client may keep the server waiting this long for a body, and a second more for each 10 kB.
const PATIENCE: Duration = Duration::from_secs(20);
/// A body that is declared to be no longer is read whole before it takes an instance.
const READ_AHEAD_BYTES: u64 = 64 << 10;

/// Why a body broke off, if it has.
pub type Fault = Arc<OnceLock<Error>>;

/// A request's body, within bounds on its size and on the time spent waiting for it.
pub struct RequestBody {
    body: Incoming,
    max_bytes: u64,
    received_bytes: u64,
    waited: Duration,
    clock: Clock,
}

impl RequestBody {
    /// Fails if the body is declared to be too large.
    pub fn new(body: Incoming, max_bytes: u64, clock: Clock) -> Result<Self> {
        let body = Self {
            body,
            max_bytes,
            received_bytes: 0,
            waited: Duration::ZERO,
            clock,
        };
        body.check_size(body.body.size_hint().lower())?;
        Ok(body)
    }

    fn check_size(&self, bytes: u64) -> Result<()> {
        if bytes <= self.max_bytes {
            return Ok(());
        }
        Err(ErrorKind::LimitExceeded.error(format!(
            "the request's body is over the app's `max_body` of {}; send less",
            Unit::Size.show(self.max_bytes)
        )))
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>> {
        let allowed = PATIENCE + Duration::from_millis(self.received_bytes / 10);
        let began = self.clock.monotonic();
        let deadline = began + allowed.saturating_sub(self.waited);
        let frame = tokio::select! {
            biased;
            frame = self.body.frame() => frame,
            () = self.clock.sleep_until_monotonic(deadline) => {
                return Err(ErrorKind::InvalidRequest.error("the request's body came too slowly"));
            }
        };
        self.waited += self.clock.monotonic().saturating_sub(began);
        let frame = frame.transpose().map_err(|error| {
            ErrorKind::InvalidRequest.error(format!("the request's body broke off: {error}"))
        })?;
        // Trailers are the last frame, and are dropped.
        let Some(Ok(chunk)) = frame.map(Frame::into_data) else {
            return Ok(None);
        };
        self.received_bytes += chunk.len() as u64;
        self.check_size(self.received_bytes)?;
        Ok(Some(chunk))
    }

    /// The body as a guest reads it. If it breaks off after this returns, `fault` says why.
    pub async fn for_guest(mut self, fault: &Fault) -> Result<WasiBody> {
        match self.body.size_hint().exact() {
            Some(0) => Ok(Empty::new().map_err(|never| match never {}).boxed_unsync()),
            Some(size) if size <= READ_AHEAD_BYTES => {
                let mut whole = Vec::new();
                while let Some(chunk) = self.next_chunk().await? {
                    whole.extend_from_slice(&chunk);
                }
                let whole = Full::new(Bytes::from(whole));
                Ok(whole.map_err(|never| match never {}).boxed_unsync())
            }
            _ => Ok(self.streamed(fault.clone())),
        }
    }

    fn streamed(self, fault: Fault) -> WasiBody {
        let frames = stream::try_unfold((self, fault), |(mut body, fault)| async move {
            match body.next_chunk().await {
                Ok(chunk) => Ok(chunk.map(|chunk| (Frame::data(chunk), (body, fault)))),
                Err(error) => {
                    let message = fault.get_or_init(|| error).to_string();
                    Err(WasiError::InternalError(Some(message)))
                }
            }
        });
        StreamBody::new(frames).boxed_unsync()
    }
}

/// A response's body that fails at its end if its guest did not finish it. The connection is then
/// cut, so that the client cannot take a part for the whole.
pub struct ResponseBody {
    pub body: WasiBody,
    /// Set before the guest's instance is dropped.
    pub fault: Fault,
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>>>> {
        Poll::Ready(match ready!(Pin::new(&mut self.body).poll_frame(context)) {
            Some(Ok(frame)) => Some(Ok(frame)),
            Some(Err(_)) => Some(Err(unfinished())),
            None => self.fault.get().cloned().map(Err),
        })
    }
}

pub fn unfinished() -> Error {
    ErrorKind::Trap.error("the handler did not finish its response")
}
