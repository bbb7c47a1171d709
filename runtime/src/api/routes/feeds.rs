//! Routes for a run's feed.

use axum::body::Body;
use axum::extract::State;
use axum::response::Response;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderMap;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::Value;

use crate::Capability::RunsRead;
use crate::api::body::JsonBody;
use crate::api::extract::Query;
use crate::api::response::CustomResponse;
use crate::api::router::Routes;
use crate::api::sse::Position;
use crate::api::target::RunTarget;
use crate::api::{Api, sse};
use crate::{Error, FeedEvent, FeedFormat, FeedOptions, Result, Run};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/runs/{run}/feed",
        RunsRead,
        "Follow a run's feed",
        feed,
    );
    routes.post(
        "/v1/apps/{app}/runs/{run}/feed",
        RunsRead,
        "Follow a run's feed as an AG-UI agent",
        feed_as_agent,
    );
    routes.get(
        "/v1/apps/{app}/runs/{run}/text",
        RunsRead,
        "Follow what a run's models write",
        text,
    );
}

#[derive(Deserialize, JsonSchema)]
struct FeedQuery {
    /// The protocol; `torpor` for a GET and `ag-ui` for a POST, unless it is given.
    format: Option<FeedFormat>,
    /// Begin after the event with this position, or after the request for this approval.
    /// `Last-Event-ID` overrides it.
    after: Option<String>,
    /// What to leave out, with commas between: `text`, `reasoning`, `tools`, `children`,
    /// `model:NAME`.
    hide: Option<String>,
    /// Whether to show errors' messages and reviewers' reasons; by default, only in the format
    /// `torpor`.
    details: Option<bool>,
}

/// The members of AG-UI's `RunAgentInput` that a feed uses.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct AgentInput {
    thread_id: Option<String>,
    run_id: Option<String>,
    messages: Option<Vec<Value>>,
}

impl FeedQuery {
    fn into_options(self, headers: &HeaderMap, default_format: FeedFormat) -> FeedOptions {
        let last_event = headers.get("last-event-id");
        let last_event = last_event.map(|id| String::from_utf8_lossy(id.as_bytes()).into_owned());
        let format = self.format.unwrap_or(default_format);
        FeedOptions {
            format,
            after: last_event.or(self.after),
            hide: self.hide,
            details: self.details.unwrap_or(format == FeedFormat::Torpor),
            ..FeedOptions::default()
        }
    }
}

async fn feed(
    State(api): State<Api>,
    RunTarget(run, _): RunTarget,
    Query(query): Query<FeedQuery>,
    headers: HeaderMap,
) -> Result<CustomResponse<FeedEvent>> {
    let options = query.into_options(&headers, FeedFormat::Torpor);
    respond(api, &run, options).await.map(CustomResponse::new)
}

async fn feed_as_agent(
    State(api): State<Api>,
    RunTarget(run, _): RunTarget,
    Query(query): Query<FeedQuery>,
    headers: HeaderMap,
    JsonBody(input): JsonBody<AgentInput>,
) -> Result<Response> {
    let options = FeedOptions {
        thread_id: input.thread_id,
        run_id: input.run_id,
        messages: input.messages,
        ..query.into_options(&headers, FeedFormat::AgUi)
    };
    respond(api, &run, options).await
}

/// A server that stops breaks the connection off, so that the client knows to resume.
async fn respond(api: Api, run: &Run, options: FeedOptions) -> Result<Response> {
    let draining = api.draining.clone();
    let response = run.feed_response(options).await?;
    Ok(response.map(|chunks| {
        let chunks = chunks.take_until(Box::pin(draining.cancelled_owned()));
        Body::from_stream(stream::unfold(chunks, |mut chunks| async move {
            let chunk = match chunks.next().await {
                Some(chunk) => chunk,
                None => chunks.take_result().map(|()| Err(Error::stopping()))?,
            };
            Some((chunk, chunks))
        }))
    }))
}

async fn text(
    State(api): State<Api>,
    RunTarget(run, _): RunTarget,
    Position { from, .. }: Position,
) -> Result<Response> {
    let frames = run.tail_text(from).await?;
    let events = frames.map_ok(|frame| ((frame.seq > 0).then_some(frame.seq), frame));
    Ok(sse::respond(&api, events))
}
