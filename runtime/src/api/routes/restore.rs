//! Routes for going back in time, and for an app's disk use.

use axum::Json;
use http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use crate::Capability::{ActorsManage, ActorsRead};
use crate::api::body::{JsonBody, TextBody};
use crate::api::extract::{Path, malformed};
use crate::api::router::Routes;
use crate::api::target::{ActorTarget, AppTarget};
use crate::{Bookmark, ClassRestore, DiskUsage, RestorePoint, Restored, Result, Timestamp};

pub fn add(routes: &mut Routes) {
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/bookmarks",
        ActorsManage,
        "Bookmark an actor's present state",
        bookmark,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/restore",
        ActorsManage,
        "Restore an actor to an earlier state",
        restore,
    );
    routes.post(
        "/v1/apps/{app}/actors/{class}/{name}/copy",
        ActorsManage,
        "Copy an actor, as it is or was, under a new name",
        copy,
    );
    routes.post(
        "/v1/apps/{app}/classes/{class}/restore",
        ActorsManage,
        "Restore all actors of a class to an earlier state",
        restore_class,
    );
    routes.get(
        "/v1/apps/{app}/classes/{class}/restore",
        ActorsRead,
        "Show how far the latest restore of a class has come",
        last_class_restore,
    );
    routes.get(
        "/v1/apps/{app}/disk",
        ActorsRead,
        "Show what an app stores, and its quota",
        disk,
    );
}

/// The point to go back to. It has one member.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct RestoreBody {
    /// A bookmark's id, or the bookmark with which a restore answered.
    bookmark: Option<String>,
    /// A time.
    at: Option<Timestamp>,
    /// A version of the app: the point is just before its deployment.
    before_version: Option<u64>,
}

/// The copy's name, and at most one of the members of a restore. Without one, the copy has the
/// present state.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CopyBody {
    name: String,
    bookmark: Option<String>,
    at: Option<Timestamp>,
    before_version: Option<u64>,
}

#[derive(Deserialize)]
struct ClassPath {
    class: String,
}

const ONE_POINT: &str = "give one of `bookmark`, `at` and `before_version`";

impl RestoreBody {
    fn optional_point(self) -> Result<Option<RestorePoint>> {
        match (self.bookmark, self.at, self.before_version) {
            (None, None, None) => Ok(None),
            (Some(id), None, None) => Ok(Some(RestorePoint::Bookmark(id))),
            (None, Some(at), None) => Ok(Some(RestorePoint::At(at))),
            (None, None, Some(version)) => Ok(Some(RestorePoint::BeforeVersion(version))),
            _ => Err(malformed(ONE_POINT)),
        }
    }

    fn point(self) -> Result<RestorePoint> {
        self.optional_point()?.ok_or_else(|| malformed(ONE_POINT))
    }
}

/// The body is ignored, but read: the server may close a connection that has one unread.
async fn bookmark(ActorTarget(actor, _): ActorTarget, _: TextBody) -> Result<Json<Bookmark>> {
    actor.bookmark().await.map(Json)
}

async fn restore(
    ActorTarget(actor, _): ActorTarget,
    JsonBody(body): JsonBody<RestoreBody>,
) -> Result<Json<Restored>> {
    actor.restore(body.point()?).await.map(Json)
}

async fn copy(
    ActorTarget(actor, _): ActorTarget,
    JsonBody(body): JsonBody<CopyBody>,
) -> Result<StatusCode> {
    let point = RestoreBody {
        bookmark: body.bookmark,
        at: body.at,
        before_version: body.before_version,
    };
    actor.copy_to(&body.name, point.optional_point()?).await?;
    Ok(StatusCode::CREATED)
}

async fn restore_class(
    AppTarget(app, ..): AppTarget,
    Path(path): Path<ClassPath>,
    JsonBody(body): JsonBody<RestoreBody>,
) -> Result<Json<ClassRestore>> {
    app.restore_class(&path.class, body.point()?)
        .await
        .map(Json)
}

async fn last_class_restore(
    AppTarget(app, ..): AppTarget,
    Path(path): Path<ClassPath>,
) -> Result<Json<ClassRestore>> {
    app.last_class_restore(&path.class).await.map(Json)
}

async fn disk(AppTarget(app, ..): AppTarget) -> Result<Json<DiskUsage>> {
    app.disk_usage().await.map(Json)
}
