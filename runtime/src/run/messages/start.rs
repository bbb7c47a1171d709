//! The description of a run that is to be created. Making one checks the input and the options.

use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::mail::{Mail, Watcher};
use crate::app::{Class, Deployment};
use crate::base::text;
use crate::cell::CellId;
use crate::manifest::Source;
use crate::run::log::{Budget, Spec, StartOptions, cell};
use crate::run::scheduling::BACKLOG;
use crate::store::keys;
use crate::telemetry::{AuditEvent, Provenance};
use crate::{Error, ErrorKind, Limit, Limits, Result, Timestamp, Usd};

const DEFAULT_PRIORITY: u8 = 2;

/// A run that has been checked, and does not exist yet.
#[derive(Clone, Serialize, Deserialize)]
pub struct Start {
    pub spec: Spec,
    pub input: String,
    pub watchers: Vec<Watcher>,
    /// The active children of the run that this one continues.
    pub children: Vec<String>,
}

impl Start {
    /// A run of `actor`, which is of `class`, with a random id and no parent.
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

    /// As [`Start::new`], but also accepts the handler that drains the inbox.
    pub fn unrestricted(
        actor: &CellId,
        class: &Class,
        handler: &str,
        input: &str,
        options: &StartOptions,
        provenance: Provenance,
    ) -> Result<Self> {
        let limits = class.limits();
        let input = text::payload(input, "the input", limits)?;
        let schema = class.find(&class.run_schemas, "run handler", handler)?;
        schema.check_arguments(&input, "the input")?;
        check_options(options, limits)?;

        let id = text::random_id();
        let priority = options.priority.unwrap_or(DEFAULT_PRIORITY);
        let lowered = |limit, given: Option<u64>| limits.get(limit).min(given.unwrap_or(u64::MAX));
        let depths = [
            options.max_recursion_depth,
            provenance.budgets.max_recursion_depth,
        ];
        let max_recursion_depth = depths.into_iter().flatten().min();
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
            options: options.clone().priority(priority),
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

    /// Checks a source's payload, and describes its run. The same event id gives the same run.
    pub async fn from_source(
        deployment: &Deployment,
        source: &Arc<Source>,
        payload: &str,
        event: Value,
        cause: Provenance,
    ) -> Result<Self> {
        let limits = deployment.class(&source.class)?.limits();
        let payload = text::payload(payload, "the payload", limits)?;
        let event_id = event["id"].as_str().unwrap_or_default().to_owned();
        let principal = source.principal();
        let (name, input) = source.address(payload, event).await?;
        let (actor, class) = deployment.actor(&source.class, &name)?;
        let provenance = Provenance {
            source: principal.clone(),
            event_id: Some(event_id.clone()),
            ..cause
        };
        let options = StartOptions::default();
        let mut start = Self::new(&actor, class, &source.handler, &input, &options, provenance)?;
        start.identify(&[&principal, &event_id]);
        Ok(start)
    }

    /// Derives the id from `parts`, so that the same start made twice is one run.
    pub fn identify(&mut self, parts: &[&str]) {
        let id = hex::encode(&Sha256::digest(keys::names(parts))[..16]);
        self.spec.root = id.clone();
        self.spec.id = id;
    }

    /// The run's cell, and the mail that creates the run.
    pub fn into_mail(self, app: &str) -> Result<(CellId, Bytes)> {
        let run = cell(app, &self.spec.id)?;
        let mail = Mail::Start(Box::new(self));
        Ok((run, mail.encode(Timestamp::default())))
    }
}

fn check_options(options: &StartOptions, limits: &Limits) -> Result<()> {
    for (name, what) in [
        (&options.job_id, "`job_id`"),
        (&options.on_behalf_of, "`on_behalf_of`"),
        (&options.summary, "`summary`"),
    ] {
        if let Some(name) = name {
            text::check_name(name, what, limits)?;
        }
    }
    if options.priority.is_some_and(|priority| priority > BACKLOG) {
        let message = "a priority is from 0, critical, to 4, backlog";
        return Err(ErrorKind::InvalidRequest.error(message));
    }
    Ok(())
}

/// The audit event for a source's payload that started no run.
pub fn rejection(source: &Source, event_id: &str, error: &Error) -> AuditEvent {
    let details = json!({
        "occasion": event_id,
        "code": error.code(),
        "reason": text::excerpt(error.message(), 500),
    });
    AuditEvent::new(&source.principal(), "run.start", "rejected", details)
}
