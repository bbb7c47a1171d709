//! Starting a run. Whoever asks, [`Start::new`] checks the input, and [`Runs::create`] applies policy and writes entry 0.

pub mod admission;
mod keyed;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use sha2::{Digest, Sha256};

use self::admission::AdmissionRequest;
use super::exec::scheduler::{BACKLOG, CRITICAL};
use super::governor::GovernorMessage;
use super::log::event::Spec;
use super::log::journal::{AsTurn, Child, Head, Journal};
use super::log::payload::Payload;
use super::mail::{Mail, Watcher};
use super::requests::{Create, Made};
use super::spending::Budget;
use super::{RunInfo, Runs, cell};
use crate::actor::{Runner, fingerprint, key_reused};
use crate::app::{Class, Deployment};
use crate::base::clock::whole_ms;
use crate::base::text;
use crate::cell::{CellId, Request};
use crate::manifest::Source;
use crate::store::keys::{self, Table};
use crate::telemetry::{AuditEvent, Provenance};
use crate::{ErrorKind, Limit, Result, Usd};
use futures_util::FutureExt;

const DEFAULT_PRIORITY: u8 = 2;

/// How a run is started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StartOptions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) priority: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_duration_ms: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tool_calls: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_recursion_depth: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tokens_in: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_tokens_out: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_cost_usd: Option<Usd>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) job_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) on_behalf_of: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) summary: Option<String>,
}

impl StartOptions {
    /// From 0, critical, to 4, backlog. The default is 2, or a child's parent's.
    pub fn priority(self, priority: u8) -> Self {
        Self {
            priority: Some(priority),
            ..self
        }
    }

    /// Lowers the class's limit on working time.
    pub fn max_duration(self, max_duration: Duration) -> Self {
        Self {
            max_duration_ms: Some(whole_ms(max_duration)),
            ..self
        }
    }

    /// Lowers the class's limit on tool calls.
    pub fn max_tool_calls(self, max: u64) -> Self {
        Self {
            max_tool_calls: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on agents nested as tools.
    pub fn max_recursion_depth(self, max: u64) -> Self {
        Self {
            max_recursion_depth: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on tokens sent.
    pub fn max_tokens_in(self, max: u64) -> Self {
        Self {
            max_tokens_in: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on tokens received.
    pub fn max_tokens_out(self, max: u64) -> Self {
        Self {
            max_tokens_out: Some(max),
            ..self
        }
    }

    /// Lowers the class's limit on cost.
    pub fn max_cost_usd(self, max: Usd) -> Self {
        Self {
            max_cost_usd: Some(max),
            ..self
        }
    }

    /// The caller's own id for the job. It is in the run's event, and finds its sanitised view.
    pub fn job_id(self, id: impl Into<String>) -> Self {
        Self {
            job_id: Some(id.into()),
            ..self
        }
    }

    /// The end user for whom it is started. Its report and its audit entry name them.
    pub fn on_behalf_of(self, user: impl Into<String>) -> Self {
        Self {
            on_behalf_of: Some(user.into()),
            ..self
        }
    }

    /// What was asked for, in words that the end user may be shown.
    pub fn summary(self, summary: impl Into<String>) -> Self {
        Self {
            summary: Some(summary.into()),
            ..self
        }
    }
}

/// A run that has been checked, and does not exist yet.
#[derive(Clone, Serialize, Deserialize)]
pub struct Start {
    pub spec: Spec,
    pub input: String,
    pub watchers: Vec<Watcher>,
    /// Those of the run that it continues.
    pub children: Vec<String>,
}

impl Start {
    /// A run of `actor`, whose class that is, with an id of its own and no parent.
    pub fn new(
        actor: &CellId,
        class: &Class,
        handler: &str,
        input: &str,
        options: &StartOptions,
        provenance: Provenance,
    ) -> Result<Self> {
        class.check_startable(handler)?;
        Self::unrestricted(actor, class, handler, input, options, provenance)
    }

    /// As [`Start::new`], also of the handler that drains the inbox.
    pub fn unrestricted(
        actor: &CellId,
        class: &Class,
        handler: &str,
        input: &str,
        options: &StartOptions,
        provenance: Provenance,
    ) -> Result<Self> {
        let input = text::payload(input, "the input", class.limits())?;
        class
            .find(&class.run_schemas, "run handler", handler)?
            .check_arguments(&input, "the input")?;
        for (name, what) in [
            (&options.job_id, "`job_id`"),
            (&options.on_behalf_of, "`on_behalf_of`"),
            (&options.summary, "`summary`"),
        ] {
            name.iter()
                .try_for_each(|name| text::check_name(name, what, class.limits()))?;
        }
        let limits = class.limits();
        let id = text::random_id();
        let priority = options.priority.unwrap_or(DEFAULT_PRIORITY);
        if priority > BACKLOG {
            return Err(
                ErrorKind::InvalidRequest.error("a priority is from 0, critical, to 4, backlog")
            );
        }
        let lowered = |limit, given: Option<u64>| limits.get(limit).min(given.unwrap_or(u64::MAX));
        let max_recursion_depth = options
            .max_recursion_depth
            .into_iter()
            .chain(provenance.budgets.max_recursion_depth)
            .min();
        let spec = Spec {
            root: id.clone(),
            id,
            class: class.stored_name.clone(),
            name: actor.name().into(),
            handler: handler.into(),
            version: class.version,
            priority,
            seed: text::random_id(),
            parent: None,
            origin: None,
            inbox: false,
            max_duration_ms: lowered(Limit::MaxDuration, options.max_duration_ms),
            budget: Budget {
                max_tool_calls: lowered(Limit::MaxToolCalls, options.max_tool_calls),
                max_recursion_depth: lowered(Limit::MaxRecursionDepth, max_recursion_depth),
                max_tokens_in: lowered(Limit::MaxTokensIn, options.max_tokens_in),
                max_tokens_out: lowered(Limit::MaxTokensOut, options.max_tokens_out),
                max_cost_nanousd: lowered(Limit::MaxCost, options.max_cost_usd.map(Usd::nanos)),
            },
            depth: 0,
            options: StartOptions {
                priority: Some(priority),
                ..options.clone()
            },
            stop_grace_ms: limits.get(Limit::StopGrace),
            max_spawns: limits.get(Limit::MaxSpawns),
            fingerprint: None,
            provenance,
            replay_from: None,
        };
        Ok(Self {
            spec,
            input,
            watchers: Vec::new(),
            children: Vec::new(),
        })
    }

    /// Derives the id from `parts`, so that the same start made twice is one run.
    pub fn identify(&mut self, parts: &[&str]) {
        let id = hex::encode(&Sha256::digest(keys::names(parts))[..16]);
        self.spec.root = id.clone();
        self.spec.id = id;
    }

    /// The run's cell, and the mail that creates it.
    pub fn into_mail(self, app: &str) -> Result<(CellId, Bytes)> {
        Ok((
            cell(app, &self.spec.id)?,
            Mail::Start(Box::new(self)).encode(Default::default()),
        ))
    }
}

impl Start {
    /// Checks a source's payload, and makes its run. The same `occasion` gives the same run.
    pub async fn from_source(
        deployment: &Deployment,
        source: &Arc<Source>,
        payload: &str,
        event: Value,
        cause: Provenance,
    ) -> Result<Self> {
        let payload = text::payload(
            payload,
            "the payload",
            deployment.class(&source.class)?.limits(),
        )?;
        let occasion = event["id"].as_str().unwrap_or_default().to_owned();
        let principal = source.principal();
        let (name, input) = source.address(payload, event).await?;
        let (actor, class) = deployment.actor(&source.class, &name)?;
        let provenance = Provenance {
            source: principal.clone(),
            occasion: Some(occasion.clone()),
            ..cause
        };
        let mut start = Self::new(
            &actor,
            class,
            &source.handler,
            &input,
            &StartOptions::default(),
            provenance,
        )?;
        start.identify(&[&principal, &occasion]);
        Ok(start)
    }
}

/// The deed of a source whose payload started nothing.
pub fn rejection(source: &Source, occasion: &str, error: &crate::Error) -> AuditEvent {
    let details = serde_json::json!({"occasion": occasion, "code": error.code(), "reason": text::excerpt(error.message(), 500)});
    AuditEvent::new(&source.principal(), "run.start", "rejected", details)
}

impl Runs {
    /// Refuses a new run while the app's queue is full. Critical runs have a tenth more room.
    pub fn check_room(&self, app: &str, spec: &Spec) -> Result<()> {
        self.check_queue(app, &spec.class, spec.priority)
    }

    /// After `Overloaded` or a caller's denial, nothing has been written.
    pub(super) async fn create<T: AsTurn>(
        self: &Arc<Self>,
        mut turn: T,
        start: Start,
        has_caller: bool,
    ) -> Result<Journal<T>> {
        let Start {
            spec,
            input,
            watchers,
            children,
        } = start;
        let ruling = self
            .apply(
                turn.borrow().id().app(),
                AdmissionRequest::of(&spec, has_caller),
            )
            .await?;
        let input = Payload::store(&self.cells, turn.borrow().id().app(), input).await?;
        watchers.iter().for_each(|watcher| {
            turn.borrow_mut()
                .put_record(Table::Watchers, &watcher.key(), watcher)
        });
        for child in children {
            turn.borrow_mut().put_record(
                Table::Children,
                child.as_bytes(),
                &Child {
                    owned: true,
                    ended: None,
                },
            );
            Mail::Watch(Watcher {
                run: spec.id.clone(),
                known_as: child.clone(),
            })
            .post(turn.borrow_mut(), &child)
            .await?;
        }
        let now = turn.borrow().now();
        let mut journal = Journal::create(self, turn, spec, input, now)?;
        journal.apply_decision(ruling).await.map(|()| journal)
    }

    /// Starts a run for a caller from outside, and returns once that is durable.
    pub async fn start_run(
        self: &Arc<Self>,
        (app, class, name): (&str, &str, &str),
        handler: &str,
        input: &str,
        options: &StartOptions,
        idempotency_key: Option<&str>,
        provenance: Provenance,
    ) -> Result<RunInfo> {
        let deployment = self.apps.current(app)?;
        let (actor, found) = deployment.actor(class, name)?;
        let mut start = Start::new(&actor, found, handler, input, options, provenance)?;
        if let Some(key) = idempotency_key {
            text::check_name(key, "the idempotency key", found.limits())?;
            self.identify_by_key(app, &mut start, &["key", actor.class(), name, key])
                .await?;
            start.spec.fingerprint = Some(hex::encode(fingerprint(handler, &start.input)));
        }
        self.admit(app, start).await
    }

    /// Creates the run, unless it exists: then the same request gets it as it is now.
    pub async fn admit(self: &Arc<Self>, app: &str, start: Start) -> Result<RunInfo> {
        self.make(cell(app, &start.spec.id)?, Create(start)).await
    }

    /// Has a run made on the node that is to own it.
    pub(super) async fn make(
        self: &Arc<Self>,
        run: CellId,
        request: impl Request<Service = Arc<Self>, Reply = Made>,
    ) -> Result<RunInfo> {
        let runs = self.clone();
        let work = async move {
            match runs.cells.ask(&runs, &run, request).await? {
                Made::Now(head, queued) => Ok(RunInfo {
                    queued,
                    output: Some(Box::default()),
                    ..runs.info_of(run.app(), head)
                }),
                Made::Earlier(head) => runs.with_output(&run, head).await,
            }
        };
        self.cells.tasks.serve(work).await
    }

    pub(super) async fn admit_here(self: &Arc<Self>, run: &CellId, start: Start) -> Result<Made> {
        let turn = self.cells.first_turn(run).await?;
        if let Some(head) = Head::read(&turn).await? {
            return turn.commit().await.and(Made::earlier(head, &start.spec));
        }
        self.check_room(run.app(), &start.spec)?;
        self.create(turn, start, true).await?.announce().await
    }
}

impl Made {
    pub(super) fn earlier(head: Head, wanted: &Spec) -> Result<Self> {
        let earlier = &head.state.spec;
        let has_same_options = wanted.fingerprint.is_none() || earlier.options == wanted.options;
        if earlier.fingerprint == wanted.fingerprint && has_same_options {
            Ok(Self::Earlier(head))
        } else {
            Err(key_reused())
        }
    }
}

impl Journal {
    /// Commits a new run that a caller asked for.
    pub(super) async fn announce(mut self) -> Result<Made> {
        if let Spec {
            origin: Some(origin),
            id,
            replay_from,
            provenance,
            ..
        } = &self.state().spec
        {
            let details = serde_json::json!({"run": id, "of": origin.run, "by": origin.by, "from": replay_from});
            self.notify(&GovernorMessage::Audit(AuditEvent::new(
                &provenance.principal,
                "run.rerun",
                "done",
                details,
            )))
            .await?;
        }
        self.tell_predecessor().await?;
        let spec = &self.state().spec;
        if spec.provenance.is_fired_by_hand() {
            let details = serde_json::json!({"source": spec.provenance.source, "run": spec.id});
            self.notify(&GovernorMessage::Audit(AuditEvent::new(
                &spec.provenance.principal,
                "source.fire",
                "done",
                details,
            )))
            .await?;
        }
        let head = Head::clone(&self.head);
        let runs = self.runs.clone();
        let queued = runs.commit_new(self).boxed().await?;
        Ok(Made::Now(head, queued))
    }
}

impl Runner for Runs {
    fn check_queue(&self, app: &str, class: &str, priority: u8) -> Result<()> {
        let pressure = self.scheduler.pressure(app);
        let max = self.apps.limit(app, class, Limit::QueuedRuns);
        let queued = pressure.queued;
        let room = max
            + if priority == CRITICAL {
                max.div_ceil(10)
            } else {
                0
            };
        if queued >= room {
            let what = format_args!("the queue of app `{app}`, with {queued} runs,");
            let full = self
                .apps
                .host_config()
                .limits
                .with(Limit::QueuedRuns, max)
                .passed(ErrorKind::Overloaded, Limit::QueuedRuns, what);
            return Err(full.with_retry_after(
                pressure
                    .throttle(priority, max)
                    .unwrap_or(pressure.time_to(room - 1)),
            ));
        }
        pressure.throttle(priority, max).map_or(Ok(()), |wait| {
            let message = format!("the queue of app `{app}` is filling, with {queued} runs; try again in {wait:?}, or with a higher priority");
            Err(ErrorKind::Overloaded.error(message).with_retry_after(wait))
        })
    }

    fn start_mail(&self, actor: &CellId, class: &Class, handler: &str) -> Result<(CellId, Bytes)> {
        let mut start = Start::unrestricted(
            actor,
            class,
            handler,
            "null",
            &StartOptions::default(),
            Provenance::through(None, actor, None),
        )?;
        start.spec.inbox = true;
        start.into_mail(actor.app())
    }

    fn wake_mail(&self) -> Bytes {
        Mail::Messages.encode(Default::default())
    }
}
