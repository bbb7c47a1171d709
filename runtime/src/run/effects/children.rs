//! Effects that reach other runs and topics. Their mail is committed with the entry that records them.

use bytes::Bytes;
use serde_json::Value;

use super::{Answer, EffectResult, RunScope};
use crate::base::text;
use crate::cell::CellId;
use crate::run::cell;
use crate::run::log::EffectMetadata;

use crate::run::messages::Watcher;
use crate::run::spending::{CountSpawn, count_spawn};
use crate::run::{Start, StartOptions};
use crate::sandbox::bindings::Address;

use crate::telemetry::Provenance;
use crate::{ErrorKind, Limit, Result};

impl RunScope {
    /// The child's id comes from the effect's, so no replay or crash can make a second child.
    pub(super) async fn spawn(
        &mut self,
        to: &Address,
        handler: &str,
        input: &str,
        options: &str,
    ) -> EffectResult<Answer> {
        self.spawn_nested(to, handler, input, options, 0).await
    }

    /// With `nesting` of 1, the child is an agent that is called as a tool.
    pub async fn spawn_nested(
        &mut self,
        to: &Address,
        handler: &str,
        input: &str,
        options: &str,
        nesting: u64,
    ) -> EffectResult<Answer> {
        let name = format!("{}/{} {handler}", to.class_name, to.name);
        let (effect, mut journal) = self
            .begin_with("spawn", &name, input, Some(options))
            .await?;
        let mut start = match self.child(&effect.id, to, handler, input, options) {
            Ok(start) => start,
            Err(error) => {
                return self
                    .record(journal, effect, Err(error.with_permanent(true)))
                    .await;
            }
        };
        start.spec.depth += nesting;
        let counted = if self.spec.root == self.spec.id {
            count_spawn(journal.turn(), &start.spec.id).await?
        } else {
            // Never two runs' turns at once.
            drop(journal.submit().await?);
            self.barrier().await?;
            let root = cell(self.run.app(), &self.spec.root)?;
            let request = CountSpawn {
                child: start.spec.id.clone(),
            };
            let counted = self.runs.cells.ask(&self.runs, &root, request).await?;
            journal = self.journal().await?;
            journal = self.check_interrupt(journal, &effect).await?;
            counted
        };
        if let Err(max) = counted {
            let limits = self.class.limits().with(Limit::MaxSpawns, max);
            let what = format!("the tree of run {}", self.spec.root);
            let error = limits.passed(ErrorKind::SpawnDenied, Limit::MaxSpawns, what);
            return self.record(journal, effect, Err(error)).await;
        }
        let (child, mail) = start.into_mail(self.run.app())?;
        journal.turn().send(&child, mail).await?;
        let id = child.name().to_owned();
        let answer = Ok(Value::from(id.as_str()).to_string());
        self.record_with(
            journal,
            effect,
            answer,
            EffectMetadata {
                child: Some(id),
                ..EffectMetadata::default()
            },
        )
        .await
    }

    /// On the parent's version, whose types the parent was compiled against.
    fn child(
        &self,
        effect_id: &str,
        to: &Address,
        handler: &str,
        input: &str,
        options: &str,
    ) -> Result<Start> {
        self.check_isolation()?;
        let (actor, class) = self.deployment.actor(&to.class_name, &to.name)?;
        let mut options: StartOptions = text::options(options)?;
        options.priority.get_or_insert(self.spec.priority);
        let provenance = Provenance {
            budgets: self.spec.budgets().handed_on(),
            ..self.provenance()
        };
        let mut start = Start::new(&actor, class, handler, input, &options, provenance)?;
        start.identify(&["child", &self.spec.id, effect_id]);
        start.spec.parent = Some(self.spec.id.clone());
        start.spec.descend_from(&self.spec);
        start.watchers = vec![Watcher {
            run: self.spec.id.clone(),
            known_as: start.spec.id.clone(),
        }];
        Ok(start)
    }

    /// An effect that is one message to another cell.
    pub(super) async fn post(
        &mut self,
        kind: &str,
        name: &str,
        arguments: &str,
        mail: Result<(CellId, Bytes)>,
    ) -> EffectResult<Answer> {
        let (effect, mut journal) = self.begin(kind, name, arguments).await?;
        let answer = match self.check_isolation().and(mail) {
            Ok((to, body)) => {
                journal.view().check_outbox(self.class.limits()).await?;
                journal.turn().send(&to, body).await?;
                Ok("null".into())
            }
            Err(error) => Err(error),
        };
        self.record(journal, effect, answer).await
    }
}
