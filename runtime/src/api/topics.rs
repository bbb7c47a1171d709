//! Routes for topics.

use axum::Json;
use axum::extract::{FromRequestParts, State};
use http::StatusCode;
use http::request::Parts;
use serde::Deserialize;

use super::Api;
use super::extract::{Body, Of, Path, Query, Text, idempotency_key};
use super::routes::Routes;
use crate::Capability::*;
use crate::{Error, Follower, Page, Paging, Result, Topic, TopicDeadLetter, TopicSummary};

pub fn add(routes: &mut Routes) {
    routes.get(
        "A/topics/{topic}",
        ActorsRead,
        "Show a topic",
        async |Named(topic)| topic.info().await.map(Json),
    );
    routes.post("A/topics/{topic}/emit", TopicsEmit, "Emit to a topic", emit);
    routes.get(
        "A/topics/{topic}/followers",
        ActorsRead,
        "List followers",
        followers,
    );
    routes.post(
        "A/topics/{topic}/followers",
        ActorsManage,
        "Add followers",
        follow,
    );
    routes.delete(
        "A/topics/{topic}/followers/{class}/{name}",
        ActorsManage,
        "Remove a follower",
        unfollow,
    );
    routes.get(
        "A/topics/{topic}/dead-letters",
        ActorsRead,
        "List a topic's dead letters",
        dead_letters,
    );
    routes.delete(
        "A/topics/{topic}/dead-letters/{seq}",
        ActorsManage,
        "Discard a topic's dead letter",
        discard,
    );
    routes.post(
        "A/topics/{topic}/dead-letters/{seq}/redrive",
        ActorsManage,
        "Redrive a topic's dead letter",
        redrive,
    );
    routes.get(
        "A/dead-letters/topics",
        ActorsRead,
        "List the topics that have dead letters",
        with_dead_letters,
    );
}

/// The topic that the path names, with the request's idempotency key.
struct Named(Topic);

impl super::openapi::Described for Named {}

impl FromRequestParts<Api> for Named {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, api: &Api) -> Result<Self> {
        let Of(app, name, _) = Of::from_request_parts(parts, api).await?;
        let topic = app.topic(name);
        Ok(Self(
            idempotency_key(parts)?
                .into_iter()
                .fold(topic, |topic, key| topic.idempotency_key(key)),
        ))
    }
}

#[derive(serde::Serialize, schemars::JsonSchema)]
struct Emitted {
    /// The message's number in its topic.
    seq: u64,
}

async fn emit(Named(topic): Named, body: Text) -> Result<(StatusCode, Json<Emitted>)> {
    Ok((
        StatusCode::ACCEPTED,
        Json(Emitted {
            seq: topic.emit_json(&body.text).await?,
        }),
    ))
}

async fn followers(
    Named(topic): Named,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<Follower>>> {
    topic.followers(&paging).await.map(Json)
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewFollowers {
    followers: Vec<Follower>,
}

async fn follow(
    Named(topic): Named,
    Body(NewFollowers { followers }): Body<NewFollowers>,
) -> Result<StatusCode> {
    topic
        .follow(followers)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}

async fn with_dead_letters(
    Of(app, ..): Of,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<TopicSummary>>> {
    app.topics_with_dead_letters(&paging).await.map(Json)
}

async fn dead_letters(
    Named(topic): Named,
    Query(paging): Query<Paging>,
) -> Result<Json<Page<TopicDeadLetter>>> {
    topic.dead_letters(&paging).await.map(Json)
}

#[derive(serde::Serialize, schemars::JsonSchema)]
struct Redriven {
    /// The id of the run that was started.
    run: String,
}

async fn redrive(
    Named(topic): Named,
    Path((_, _, seq)): Path<(String, String, u64)>,
) -> Result<Json<Redriven>> {
    Ok(Json(Redriven {
        run: topic.redrive(seq).await?.id().into(),
    }))
}

async fn discard(
    Named(topic): Named,
    Path((_, _, seq)): Path<(String, String, u64)>,
) -> Result<StatusCode> {
    topic.discard(seq).await.map(|()| StatusCode::NO_CONTENT)
}

async fn unfollow(
    State(api): State<Api>,
    Path((app, topic, class, name)): Path<(String, String, String, String)>,
) -> Result<StatusCode> {
    api.runtime
        .app(app)
        .topic(topic)
        .unfollow(&class, &name)
        .await
        .map(|()| StatusCode::NO_CONTENT)
}
