//! The handle of an app.

use std::sync::Arc;

use bytes::Bytes;

use super::{Actor, Parts, Run, Runtime, Topic};
use crate::access::Principal;
use crate::actor::alarm;
use crate::app::{Change, Release};
use crate::base::text;
use crate::blobs::{self, BlobKind};
use crate::store::keys::Index;
use crate::telemetry::{Provenance, Trace};
use crate::{
    ActorSummary, AppInfo, ErrorKind, LogLine, Page, Paging, Result, RunFilter, RunInfo, Version,
};

/// One app of a [`Runtime`].
#[derive(Clone)]
pub struct App {
    pub(super) runtime: Runtime,
    pub(super) name: String,
    pub(crate) principal: Arc<Principal>,
    pub(crate) trace: Option<Trace>,
}

impl App {
    pub(crate) fn parts(&self) -> &Parts {
        &self.runtime.0
    }

    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A handle whose actions and runs are recorded as that principal's, in place of `host`'s. It
    /// restricts nothing, but for `user:ID`, which is an end user as in [`App::for_user`].
    pub fn acting_as(&self, principal: &str) -> Result<Self> {
        text::check_name(
            principal,
            "the principal",
            &self.parts().apps.host_config().limits,
        )?;
        Ok(Self {
            principal: Principal::unbounded(principal),
            ..self.clone()
        })
    }

    /// A handle whose calls, messages and runs go on from the W3C trace context in these headers'
    /// values.
    pub fn in_trace(&self, traceparent: &str, tracestate: &str) -> Self {
        Self {
            trace: Trace::parse(traceparent, tracestate),
            ..self.clone()
        }
    }

    pub(crate) fn stored_class(&self, class: &str) -> String {
        self.parts().apps.stored_class(&self.name, class)
    }

    pub(crate) fn shown_class(&self, class: &str) -> String {
        self.parts().apps.shown_class(&self.name, class)
    }

    /// The name of the principal that the handle acts for.
    pub(super) fn by(&self) -> &str {
        &self.principal.name
    }

    pub(crate) fn provenance(&self) -> Provenance {
        Provenance::caller(self.by(), self.trace.clone())
    }

    /// Its current version, with the schemas of all its methods.
    pub fn info(&self) -> Result<AppInfo> {
        Ok(self.parts().apps.current(&self.name)?.info())
    }

    /// A handle of one of its actors.
    pub fn actor(&self, class: impl Into<String>, name: impl Into<String>) -> Actor {
        Actor {
            app: self.clone(),
            class: class.into(),
            name: name.into(),
            idempotency_key: None,
            ticket: None,
        }
    }

    /// Its actors, or those of one class, by class and then by name.
    pub async fn actors(&self, class: Option<&str>, paging: &Paging) -> Result<Page<ActorSummary>> {
        self.parts().apps.check(&self.name)?;
        self.parts()
            .actors
            .list(Index::Actors, &self.name, class, paging)
            .await
    }

    /// Its actors that have dead letters. The time of each is that of its first.
    pub async fn actors_with_dead_letters(&self, paging: &Paging) -> Result<Page<ActorSummary>> {
        self.parts().apps.check(&self.name)?;
        self.parts()
            .actors
            .list(Index::DeadLetters, &self.name, None, paging)
            .await
    }

    /// A handle of one of its runs.
    pub fn run(&self, id: impl Into<String>) -> Run {
        Run {
            app: self.clone(),
            id: id.into(),
            idempotency_key: None,
        }
    }

    /// Its runs, the newest first. A page may be short, or empty, and still have a next.
    pub async fn runs(&self, filter: &RunFilter, paging: &Paging) -> Result<Page<RunInfo>> {
        self.parts().apps.check(&self.name)?;
        let Some(filter) = self.narrow_to_own(filter.clone()) else {
            return Ok(Page {
                items: Vec::new(),
                next: None,
            });
        };
        self.parts()
            .runs
            .queries()
            .list(&self.name, &filter, paging)
            .await
    }

    /// The content of an artifact, by the digest that a run or its log gives.
    pub async fn artifact(&self, digest: &str) -> Result<Vec<u8>> {
        self.parts().apps.check(&self.name)?;
        let content =
            blobs::get(&self.parts().cells, &self.name, BlobKind::Artifacts, digest).await?;
        content.map(Vec::from).ok_or_else(|| {
            ErrorKind::NotFound.error(format!("app `{}` has no such artifact", self.name))
        })
    }

    /// Durably stores content as an artifact, and returns its digest.
    pub async fn put_artifact(&self, content: impl Into<Bytes>) -> Result<String> {
        let content = content.into();
        let Parts { apps, cells, .. } = self.parts();
        apps.check(&self.name)?;
        let limits = &apps.host_config().limits;
        limits.check(crate::Limit::ValueSize, content.len(), "the artifact")?;
        cells
            .check_app_quota(&self.name, content.len() as u64, limits)
            .await?;
        blobs::put(cells, &self.name, BlobKind::Pinned, content).await
    }

    /// The alarms of all its actors that have run out of attempts, by class and then by name.
    pub async fn dead_alarms(&self, paging: &Paging) -> Result<Page<crate::DeadAlarm>> {
        self.parts().apps.check(&self.name)?;
        alarm::list_dead(&self.parts().actors, &self.name, paging).await
    }

    /// The dead intents of all its actors.
    pub async fn dead_intents(&self, paging: &Paging) -> Result<Page<crate::IntentInfo>> {
        self.parts().apps.check(&self.name)?;
        let mut page = self
            .parts()
            .actors
            .intents
            .list_dead(&self.name, paging)
            .await?;
        for intent in &mut page.items {
            intent.class = self.shown_class(&intent.class);
        }
        Ok(page)
    }

    /// A handle of one of its topics, which its first follower or message creates.
    pub fn topic(&self, name: impl Into<String>) -> Topic {
        Topic {
            app: self.clone(),
            name: name.into(),
            idempotency_key: None,
        }
    }

    /// Its versions, the newest first.
    pub async fn versions(&self, paging: &Paging) -> Result<Page<Version>> {
        self.parts().apps.versions(&self.name, paging).await
    }

    /// Serves an earlier version again; without a number, the one that the current one replaced.
    pub async fn roll_back(&self, version: Option<u64>) -> Result<Version> {
        self.roll_back_removing(version, &[]).await
    }

    /// As [`App::roll_back`], to a version that lacks these classes. Their actors are kept, but no
    /// longer served.
    pub async fn roll_back_removing(
        &self,
        version: Option<u64>,
        classes: &[&str],
    ) -> Result<Version> {
        let removed_classes = classes.iter().map(|class| (*class).into()).collect();
        self.change_version(Change::RollBack {
            version,
            removed_classes,
        })
        .await
    }

    pub(super) async fn change_version(&self, change: Change) -> Result<Version> {
        let app = self.clone();
        let work = async move {
            let version = app.parts().apps.change(&app.name, change, app.by()).await?;
            app.parts().pools.resize(&app.name).await?;
            Ok(version)
        };
        self.parts().cells.tasks.serve(work).await
    }

    /// The lines of its log from number `seq` on. The last 2,000 are kept, in memory.
    pub async fn logs(&self, seq: u64) -> Result<Vec<LogLine>> {
        self.parts().apps.check(&self.name)?;
        let lines = self.parts().apps.logs(&self.name).starting_at(seq);
        Ok(lines
            .into_iter()
            .map(|line| LogLine {
                class: self.shown_class(&line.class),
                ..line
            })
            .collect())
    }

    pub(crate) async fn upload(&self, component: Bytes) -> Result<String> {
        self.parts().apps.upload(&self.name, component).await
    }

    pub(crate) async fn release(&self, release: Release) -> Result<Version> {
        self.change_version(Change::Deploy(release)).await
    }
}
