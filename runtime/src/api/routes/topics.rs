//! Routes for topics.

use axum::Json;
use axum::extract::State;
use http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::Capability::{ActorsManage, ActorsRead, TopicsEmit};
use crate::api::Api;
use crate::api::body::{JsonBody, TextBody};
use crate::api::extract::{Path, Query};
use crate::api::router::Routes;
use crate::api::target::{AppTarget, TopicTarget};
use crate::{Follower, Page, Paging, Result, TopicDeadLetter, TopicSummary};

pub fn add(routes: &mut Routes) {
    routes.get(
        "/v1/apps/{app}/topics/{topic}",
        ActorsRead,
        "Show a topic",
        async |TopicTarget(topic)| topic.info().await.map(Json),
    );
    routes.post(
        "/v1/apps/{app}/topics/{topic}/emit",
        TopicsEmit,
        "Emit to a topic",
        emit,
    );
    routes.get(
        "/v1/apps/{app}/topics/{topic}/followers",
        ActorsRead,
        "List followers",
        followers,
    );
    routes.post(
        "/v1/apps/{app}/topics/{topic}/followers",
        ActorsManage,
        "Add followers",
        follow,
    );
    routes.delete(
        "/v1/apps/{app}/topics/{topic}/followers/{class}/{name}",
        ActorsManage,
        "Remove a follower",
        unfollow,
    );
    routes.get(
        "/v1/apps/{app}/topics/{topic}/dead-letters",
        ActorsRead,
        "List a topic's dead letters",
        dead_letters,
    );
    routes.delete(
        "/v1/apps/{app}/topics/{topic}/dead-letters/{seq}",
        ActorsManage,
        "Discard a topic's dead letter",
        discard,
    );
    routes.post(
        "/v1/apps/{app}/topics/{topic}/dead-letters/{seq}/redrive",
        ActorsManage,
        "Redrive a topic's dead letter",
        redrive,
    );
    routes.get(
        "/v1/apps/{app}/dead-letters/topics",
        ActorsRead,
        "List the topics that have dead letters",
        with_dead_letters,
    );
}

#[derive(Serialize, JsonSchema)]
struct Emitted {
    /// The message's number in its topic.
    seq: u64,
}

async fn emit(
    TopicTarget(topic): TopicTarget,
    body: TextBody,
) -> Result<(StatusCode, Json<Emitted>)> {
    let seq = topic.emit_json(&body.text).await?;
    Ok((StatusCode::ACCEPTED, Json(Emitted { seq })))
}

async fn followers(
    TopicTarget(topic): TopicTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Follower>>> {
    topic.followers(&paging).await.map(Json)
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewFollowers {
    followers: Vec<Follower>,
}

async fn follow(
    TopicTarget(topic): TopicTarget,
    JsonBody(NewFollowers { followers }): JsonBody<NewFollowers>,
) -> Result<StatusCode> {
    topic.follow(followers).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn with_dead_letters(
    AppTarget(app, ..): AppTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<TopicSummary>>> {
    app.topics_with_dead_letters(&paging).await.map(Json)
}

async fn dead_letters(
    TopicTarget(topic): TopicTarget,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<TopicDeadLetter>>> {
    topic.dead_letters(&paging).await.map(Json)
}

#[derive(Serialize, JsonSchema)]
struct Redriven {
    /// The id of the run that was started.
    run: String,
}

async fn redrive(
    TopicTarget(topic): TopicTarget,
    Path((_, _, seq)): Path<(String, String, u64)>,
) -> Result<Json<Redriven>> {
    let run = topic.redrive(seq).await?;
    Ok(Json(Redriven {
        run: run.id().into(),
    }))
}

async fn discard(
    TopicTarget(topic): TopicTarget,
    Path((_, _, seq)): Path<(String, String, u64)>,
) -> Result<StatusCode> {
    topic.discard(seq).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn unfollow(
    State(api): State<Api>,
    Path((app, topic, class, name)): Path<(String, String, String, String)>,
) -> Result<StatusCode> {
    let topic = api.runtime.app(app).topic(topic);
    topic.unfollow(&class, &name).await?;
    Ok(StatusCode::NO_CONTENT)
}
