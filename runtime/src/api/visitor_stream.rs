//! A visitor's connection, which counts for as long as it is open, and closes without a reset.
//!
//! A request can be refused before its body is read. Closing a socket that has unread bytes resets
//! it, and a client that is still sending would get that in place of the response. So the rest is
//! read and dropped for a while, as RFC 9112 advises in section 9.6.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::Sleep;
use tokio_util::sync::CancellationToken;

use crate::base::shares::Permit;

/// How long a client may go on sending after the last response.
const LINGER: Duration = Duration::from_secs(5);

pub struct VisitorStream {
    socket: TcpStream,
    /// Of its address's share of the connections. A WebSocket takes the stream, and so keeps this.
    _permit: Permit,
    /// A server that is stopping does not linger.
    draining: CancellationToken,
    /// Set once the server's side is closed.
    linger: Option<Pin<Box<Sleep>>>,
}

impl VisitorStream {
    pub fn new(socket: TcpStream, permit: Permit, draining: CancellationToken) -> Self {
        Self {
            socket,
            _permit: permit,
            draining,
            linger: None,
        }
    }

    /// Drops what the client sends, until it closes its side or the time is up.
    fn poll_discard(&mut self, context: &mut Context<'_>) -> Poll<()> {
        let mut bytes = [0; 16 << 10];
        while let Some(linger) = &mut self.linger
            && linger.as_mut().poll(context).is_pending()
            && !self.draining.is_cancelled()
        {
            let mut buffer = ReadBuf::new(&mut bytes);
            let read = ready!(Pin::new(&mut self.socket).poll_read(context, &mut buffer));
            if read.is_err() || buffer.filled().is_empty() {
                break;
            }
        }
        Poll::Ready(())
    }
}

impl AsyncRead for VisitorStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, buffer)
    }
}

impl AsyncWrite for VisitorStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.linger.is_none() {
            ready!(Pin::new(&mut self.socket).poll_shutdown(context))?;
            self.linger = Some(Box::pin(tokio::time::sleep(LINGER)));
        }
        self.poll_discard(context).map(Ok)
    }
}
