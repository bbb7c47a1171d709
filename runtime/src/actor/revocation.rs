//! The end of a client's access, for whatever that client holds open.

use futures_util::future::{BoxFuture, FutureExt, Shared};
use futures_util::{Stream, StreamExt, stream};

use crate::{Error, Result};

/// The moment at which a client loses its access, with the reason. The default never comes.
#[derive(Clone, Default)]
pub struct Revocation(Option<Shared<BoxFuture<'static, Error>>>);

impl Revocation {
    pub fn when(lost: impl Future<Output = Error> + Send + 'static) -> Self {
        Self(Some(lost.boxed().shared()))
    }

    pub fn can_come(&self) -> bool {
        self.0.is_some()
    }

    /// Fails if it has come.
    pub fn check(&self) -> Result<()> {
        self.0
            .clone()
            .and_then(FutureExt::now_or_never)
            .map_or(Ok(()), Err)
    }

    pub async fn wait(self) -> Error {
        match self.0 {
            Some(lost) => lost.await,
            None => std::future::pending().await,
        }
    }

    /// Passes `items` on until it comes, and then ends with what `last` makes of the reason.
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
