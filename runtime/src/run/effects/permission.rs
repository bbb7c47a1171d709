//! Waiting for leave to go on: from a person, or from a resource pool.

use std::time::Duration;

use super::{Answer, EffectResult, RunScope, refuse};
use crate::ErrorKind;
use crate::base::text;
use crate::run::log::Journal;
use crate::run::log::{Effect, EffectMetadata};
use crate::run::{Asker, Question};

const MAX_REASON_BYTES: usize = 1024;
const MAX_SLOTS: usize = 64;

pub fn approval_options(timeout_ms: Option<u64>) -> String {
    serde_json::json!({"timeout_ms": timeout_ms}).to_string()
}

impl RunScope {
    /// Its result is a [`Decision`](crate::Decision).
    pub async fn approval(
        &mut self,
        kind: &str,
        reason: &str,
        subject: &str,
        timeout_ms: Option<u64>,
    ) -> EffectResult<Answer> {
        let reason = &reason[..reason.floor_char_boundary(MAX_REASON_BYTES)];
        let (effect, mut journal) = self
            .begin_with(
                "approval",
                reason,
                subject,
                Some(&approval_options(timeout_ms)),
            )
            .await?;
        let subject = text::payload(subject, "the subject", self.class.limits())?;
        let question = Question {
            kind: kind.into(),
            reason: reason.into(),
            subject,
            timeout: timeout_ms.map(Duration::from_millis),
        };
        loop {
            let awaited =
                crate::run::approval::poll(&mut journal, &Asker::Effect, &question).await?;
            if let Some(decision) = awaited.decision {
                let metadata = EffectMetadata {
                    approval: Some(awaited.seq),
                    ..EffectMetadata::default()
                };
                return self
                    .record_with(journal, effect, text::to_json(decision), metadata)
                    .await;
            }
            journal = self
                .suspend(journal, &effect, vec!["approval".into()], awaited.deadline)
                .await?;
        }
    }

    /// From here on no effect is performed without this slot, not even in a retry or a fork. Its result is the claim.
    pub(super) async fn acquire_slot(&mut self, pool: &str) -> EffectResult<Answer> {
        self.deployment
            .find(&self.deployment.registry.pools, "pool", pool)
            .map_err(|error| refuse(error.with_permanent(true)))?;
        if self.slots.len() >= MAX_SLOTS || self.is_in_step() {
            return Err(refuse(ErrorKind::Forbidden.error(format!(
                "a run can hold {MAX_SLOTS} slots, and takes them outside its steps"
            ))));
        }
        let claim = self.history.next;
        self.slots.push((pool.into(), claim));
        let (effect, journal) = self.begin("slot", pool, "null").await?;
        self.record(journal, effect, Ok(claim.to_string())).await
    }

    /// It is no effect: were it one, a failure before it would count as handled, and never be retried.
    pub async fn release_slot(&mut self, claim: u64) -> EffectResult<Answer> {
        let pool = self.slots.extract_if(.., |(_, held)| *held == claim).next();
        if let Some((pool, _)) =
            pool.filter(|_| self.life.is_some() && !self.history.is_replaying())
        {
            let mut journal = self.journal().await?;
            crate::pools::holds::release(journal.turn(), &pool, &claim.to_string()).await?;
            drop(journal.submit().await?);
        }
        Ok(Ok(String::new()))
    }

    /// Waits until the run has the slots that its guest has taken. One that is stopping cleans up without.
    pub(super) async fn await_slots(
        &mut self,
        mut journal: Journal,
        effect: &Effect,
    ) -> EffectResult<Journal> {
        for (pool, claim) in self.slots.clone() {
            while journal.state().stop.is_none()
                && !crate::pools::holds::acquire(journal.turn(), &pool, &claim.to_string()).await?
            {
                journal = self
                    .suspend(journal, effect, vec![format!("slot:{pool}")], None)
                    .await?;
            }
        }
        Ok(journal)
    }
}
