//! Starting a run. Whoever asks, a [`Start`] is checked first, and [`Runs::create`] writes entry 0.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::event::Spec;
use super::journal::{AsTurn, Child, Head, Journal};
use super::mail::{Mail, Watcher};
use super::payload::Payload;
use super::scheduler::{BACKLOG, CRITICAL};
use super::usage::Budget;
use super::{RunInfo, Runs, cell};
use crate::actor::{Runner, fingerprint, key_reused};
use crate::app::Class;
use crate::cell::CellId;
use crate::clock::whole_ms;
use crate::store::keys::{self, Table};
use crate::{ErrorKind, Limit, Result, Usd, text};

const DEFAULT_PRIORITY: u8 = 2;

/// How a run is started.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct StartOptions {
    pub(crate) priority: Option<u8>,
    pub(crate) max_duration_ms: Option<u64>,
    pub(crate) max_tool_calls: Option<u64>,
    pub(crate) max_recursion_depth: Option<u64>,
    pub(crate) max_tokens_in: Option<u64>,
    pub(crate) max_tokens_out: Option<u64>,
    pub(crate) max_cost_usd: Option<Usd>,
}

impl StartOptions {
    /// From 0, critical, to 4, backlog. The default is 2, or a child's parent's.
    pub fn priority(self, priority: u8) -> Self {
        Self { priority: Some(priority), ..self }
    }

    /// Lowers the class's limit on working time.
    pub fn max_duration(self, max_duration: Duration) -> Self {
        Self { max_duration_ms: Some(whole_ms(max_duration)), ..self }
    }

    /// Lowers the class's limit on tool calls.
    pub fn max_tool_calls(self, max: u64) -> Self {
        Self { max_tool_calls: Some(max), ..self }
    }

    /// Lowers the class's limit on agents nested as tools.
    pub fn max_recursion_depth(self, max: u64) -> Self {
        Self { max_recursion_depth: Some(max), ..self }
    }

    /// Lowers the class's limit on tokens sent.
    pub fn max_tokens_in(self, max: u64) -> Self {
        Self { max_tokens_in: Some(max), ..self }
    }

    /// Lowers the class's limit on tokens received.
    pub fn max_tokens_out(self, max: u64) -> Self {
        Self { max_tokens_out: Some(max), ..self }
    }

    /// Lowers the class's limit on cost.
    pub fn max_cost_usd(self, max: Usd) -> Self {
        Self { max_cost_usd: Some(max), ..self }
    }
}

/// A run that has been checked, and does not exist yet.
#[derive(Serialize, Deserialize)]
pub struct Start {
    pub spec: Spec,
    pub input: String,
    pub watchers: Vec<Watcher>,
    /// Those of the run that it continues.
    pub children: Vec<String>,
}

impl Start {
    /// A run of `actor`, whose class that is, with an id of its own and no parent.
    pub fn new(actor: &CellId, class: &Class, handler: &str, input: &str, options: &StartOptions) -> Result<Self> {
        class.check_run(handler)?;
        if class.info.inbox.as_deref() == Some(handler) {
            let message = format!("`{handler}` drains the actor's inbox, so only a message starts it; send one");
            return Err(ErrorKind::InvalidRequest.error(message));
        }
        Self::unrestricted(actor, class, handler, input, options)
    }

    pub fn unrestricted(
        actor: &CellId,
        class: &Class,
        handler: &str,
        input: &str,
        options: &StartOptions,
    ) -> Result<Self> {
        let (limits, id, priority) = (class.limits(), text::random_id(), options.priority.unwrap_or(DEFAULT_PRIORITY));
        if priority > BACKLOG {
            return Err(ErrorKind::InvalidRequest.error("a priority is from 0, critical, to 4, backlog"));
        }
        let lowered = |limit, given: Option<u64>| limits.get(limit).min(given.unwrap_or(u64::MAX));
        let spec = Spec {
            root: id.clone(),
            id,
            class: class.name.clone(),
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
                max_recursion_depth: lowered(Limit::MaxRecursionDepth, options.max_recursion_depth),
                max_tokens_in: lowered(Limit::MaxTokensIn, options.max_tokens_in),
                max_tokens_out: lowered(Limit::MaxTokensOut, options.max_tokens_out),
                max_cost_nanousd: lowered(Limit::MaxCost, options.max_cost_usd.map(Usd::nanos)),
            },
            depth: 0,
            options: StartOptions { priority: Some(priority), ..options.clone() },
            stop_grace_ms: limits.get(Limit::StopGrace),
            max_spawns: limits.get(Limit::MaxSpawns),
            fingerprint: None,
        };
        Ok(Self { spec, input: text::payload(input, "the input", limits)?, watchers: Vec::new(), children: Vec::new() })
    }

    /// Derives the id from `parts`, so that the same start made twice is one run.
    pub fn identify(&mut self, parts: &[&str]) {
        let id = hex::encode(&Sha256::digest(keys::names(parts))[..16]);
        (self.spec.root, self.spec.id) = (id.clone(), id);
    }

    /// The run's cell, and the mail that creates it.
    pub fn into_mail(self, app: &str) -> Result<(CellId, Bytes)> {
        Ok((cell(app, &self.spec.id)?, Mail::Start(Box::new(self)).encode(Default::default())))
    }
}

impl Runs {
    /// Refuses a new run while the app's queue is full. Critical runs have a tenth more room.
    pub(super) fn check_room(&self, app: &str, spec: &Spec) -> Result<()> {
        let (limits, queued) = (&self.apps.policy().limits, self.scheduler.queued(app) as u64);
        let max = self.apps.limit(app, &spec.class, Limit::QueuedRuns);
        if queued < max + if spec.priority == CRITICAL { max.div_ceil(10) } else { 0 } {
            return Ok(());
        }
        let what = format_args!("the queue of app `{app}`, with {queued} runs,");
        Err(limits.with(Limit::QueuedRuns, max).passed(ErrorKind::Overloaded, Limit::QueuedRuns, what))
    }

    pub(super) async fn create<T: AsTurn>(self: &Arc<Self>, mut turn: T, start: Start) -> Result<Journal<T>> {
        let Start { spec, input, watchers, children } = start;
        let input = Payload::store(&self.cells, turn.borrow().id().app(), input).await?;
        watchers.iter().for_each(|watcher| turn.borrow_mut().put_record(Table::Watchers, &watcher.key(), watcher));
        for child in children {
            turn.borrow_mut().put_record(Table::Children, child.as_bytes(), &Child { owned: true, ended: None });
            Mail::Watch(Watcher { run: spec.id.clone(), known_as: child.clone() })
                .post(turn.borrow_mut(), &child)
                .await?;
        }
        let now = turn.borrow().now();
        Journal::create(self, turn, spec, input, now)
    }

    /// Starts a run for a caller from outside, and returns once that is durable.
    pub async fn start_run(
        self: &Arc<Self>,
        (app, class, name): (&str, &str, &str),
        handler: &str,
        input: &str,
        options: &StartOptions,
        idempotency_key: Option<&str>,
    ) -> Result<RunInfo> {
        let deployment = self.apps.current(app)?;
        let (actor, found) = deployment.actor(class, name)?;
        let mut start = Start::new(&actor, found, handler, input, options)?;
        if let Some(key) = idempotency_key {
            text::check_name(key, "the idempotency key", found.limits())?;
            start.identify(&["key", class, name, key]);
            start.spec.fingerprint = Some(hex::encode(fingerprint(handler, &start.input)));
        }
        self.admit(app, start).await
    }

    /// Creates the run, unless it exists: then the same request gets it as it is now.
    pub(super) async fn admit(self: &Arc<Self>, app: &str, start: Start) -> Result<RunInfo> {
        let (runs, run) = (self.clone(), cell(app, &start.spec.id)?);
        let work = async move {
            let turn = runs.cells.turn(&run).await?;
            if let Some(head) = Head::read(&turn).await? {
                turn.commit().await?;
                let same = head.state.spec.fingerprint == start.spec.fingerprint;
                return if same { runs.with_output(&run, head).await } else { Err(key_reused()) };
            }
            runs.check_room(run.app(), &start.spec)?;
            runs.create(turn, start).await?.announce().await
        };
        self.cells.tasks.serve(work).await
    }
}

impl Journal {
    /// Commits a new run, and describes it with its place in the queue.
    pub async fn announce(mut self) -> Result<RunInfo> {
        let queued = self.save().await?;
        let info = RunInfo { queued, output: Some(Box::default()), ..RunInfo::of(self.head.clone()) };
        self.commit().await.map(|()| info)
    }
}

impl Runner for Runs {
    fn start_mail(&self, actor: &CellId, class: &Class, handler: &str) -> Result<(CellId, Bytes)> {
        let mut start = Start::unrestricted(actor, class, handler, "null", &StartOptions::default())?;
        start.spec.inbox = true;
        start.into_mail(actor.app())
    }

    fn wake_mail(&self) -> Bytes {
        Mail::Messages.encode(Default::default())
    }
}
