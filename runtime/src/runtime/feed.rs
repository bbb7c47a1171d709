//! A run's feed, through its handle. It can be read on any node.

use bytes::Bytes;
use futures_util::Stream;
use futures_util::stream::BoxStream;

use super::Run;
use crate::run::feed;
use crate::{FeedEvent, FeedOptions, LiveFrame, Result};

impl Run {
    /// What its models and tools do, and those of its children, live and in order. The stream ends
    /// when the run has.
    pub async fn feed(
        &self,
        options: &FeedOptions,
    ) -> Result<impl Stream<Item = Result<FeedEvent>> + Send + use<>> {
        feed::events(self.runs(), self.cell()?, options).await
    }

    /// Its feed as an HTTP response of server-sent events, in the format that `options` names.
    ///
    /// If the body yields an error, break the connection off. A client takes a clean end for the
    /// end of the answer.
    pub async fn feed_response(
        &self,
        options: FeedOptions,
    ) -> Result<http::Response<BoxStream<'static, Result<Bytes>>>> {
        feed::respond(self.runs(), self.cell()?, options).await
    }

    /// Only the text of its feed, without its children's, from frame `seq`; with 0, all of it.
    ///
    /// A `start` frame begins each attempt at a call, and voids the `text` of one that did not
    /// finish. A `gap` says that frame `seq` is gone, and that the whole text follows. The last is
    /// `end`, with the run's status.
    pub async fn tail_text(
        &self,
        seq: u64,
    ) -> Result<impl Stream<Item = Result<LiveFrame>> + Send + use<>> {
        feed::text_frames(self.runs(), self.cell()?, seq).await
    }
}
