//! Tells a client's open sockets and streams that the client has lost its access.

use futures_util::future::{BoxFuture, FutureExt, Shared};
use futures_util::{Stream, StreamExt, stream};

use crate::{Error, Result};

/// Completes, with the reason, when a client loses its access. The default never completes.
#[derive(Clone, Default)]
pub struct Revocation(Option<Shared<BoxFuture<'static, Error>>>);

impl Revocation {
    pub fn when(lost: impl Future<Output = Error> + Send + 'static) -> Self {
        Self(Some(lost.boxed().shared()))
    }

    /// Whether the access can be revoked at all.
    pub fn is_possible(&self) -> bool {
        self.0.is_some()
    }

    /// Fails if the access has been revoked.
    pub fn check(&self) -> Result<()> {
        match self.0.clone().and_then(FutureExt::now_or_never) {
            Some(reason) => Err(reason),
            None => Ok(()),
        }
    }

    pub async fn wait(self) -> Error {
        match self.0 {
            Some(lost) => lost.await,
            None => std::future::pending().await,
        }
    }

    /// Passes `items` on until the access is revoked, and then ends with the item `last(reason)`.
    pub fn cut_off<S: Stream>(
        self,
        items: S,
        last: fn(Error) -> S::Item,
    ) -> impl Stream<Item = S::Item> {
        let allowed = items.take_until(self.clone().wait());
        let reason = stream::once(async move { self.check().err() }).flat_map(stream::iter);
        allowed.chain(reason.map(last))
    }
}
