//! A worker's life: lease a run, replay its log into a fresh instance, let it go on, and record how it ended.

pub mod scheduler;
pub mod throttle;
pub mod workers;

use std::sync::Arc;

use futures_util::FutureExt;

use self::scheduler::{QueueEntry, Slot};
use self::workers::Enrolment;
use self::workers::Halt;
use super::QueuePlace;
use super::effects::{Exit, RunScope};
use super::log::event::{Event, Origin, Outcome, Status};
use super::log::journal::{Journal, LEASE};
use super::log::payload::{Artifact, Payload};
use super::log::state::State;
use super::start::Start;
use super::{Runs, log};
use crate::actor::checked_result;
use crate::app::Deployment;
use crate::blobs::references;
use crate::cell::Cork;
use crate::cell::Life;
use crate::cell::{CellId, FAULT_PAUSE};
use crate::sandbox::bindings;
use crate::telemetry::Provenance;
use crate::{Error, ErrorKind, Limit, Result};
use tokio::sync::OwnedSemaphorePermit;

/// How long a run waits before it calls a halted actor again. Each try adds to its log, and a halt can last for days.
const HALTED_CALLEE_PAUSE: std::time::Duration = std::time::Duration::from_secs(30);

impl Journal {
    /// Leases a ready run to this process. False if it needs no worker.
    pub async fn lease(&mut self) -> Result<bool> {
        if self.state().is_ready() && self.state().spec.shared_max_duration_ms().is_some() {
            self.limit_to_shared_time().await?;
            if self.state().spec.max_duration_ms <= self.state().working_ms {
                self.time_out().boxed().await?;
            }
        }
        let ready = self.state().is_ready();
        if ready {
            let attempt = self.state().attempt;
            let worker = self.runs.worker_name.clone();
            self.append(Event::Leased {
                attempt,
                worker,
                expires_at: self.now() + LEASE,
            })
            .await?;
        }
        Ok(ready)
    }
}

/// A run that has been leased to this process, and whose guest has not begun.
struct Leased {
    scope: RunScope,
    input: Payload,
    life: Life,
    enrolment: Enrolment,
    instance: OwnedSemaphorePermit,
}

impl Runs {
    /// Works on the run that the scheduler has given this slot.
    pub(crate) async fn execute(self: Arc<Self>, slot: Slot) -> Result<()> {
        let entry = slot.entry.clone();
        let result = self.lease_and_work(slot).boxed().await;
        self.requeue_after_fault(entry, result).await
    }

    /// Commits a new run. If nothing is ahead of it, the same turn leases it, and its guest begins at once.
    ///
    /// A run that ends without waiting for anything is then a single commit.
    pub(crate) async fn commit_new(
        self: &Arc<Self>,
        mut journal: Journal,
    ) -> Result<Option<QueuePlace>> {
        let run = journal.turn.id().clone();
        let entry = QueueEntry::of(&run, &journal.state().spec);
        let Some((deployment, instance, slot)) = self.reserve_at_once(&entry, &journal) else {
            let queued = journal.save().await?;
            journal.commit().await?;
            return Ok(queued);
        };
        let place = QueuePlace {
            queue_position: 0,
            estimated_start: journal.now(),
        };
        let leased = self
            .lease(&mut journal, deployment, instance, slot)
            .boxed()
            .await?;
        let cork = self.cells.cork(journal.turn.life());
        let durable = journal.submit().await?;
        match leased {
            Some(leased) => {
                let runs = self.clone();
                self.cells.tasks.spawn(async move {
                    let result = runs.work(leased, Some(cork)).boxed().await;
                    runs.requeue_after_fault(entry, result).await
                });
            }
            None => drop(cork),
        }
        durable.wait().await?;
        Ok(Some(place))
    }

    /// All that a new run needs to begin, if it is ready and none of that has to be waited for.
    fn reserve_at_once(
        &self,
        entry: &QueueEntry,
        journal: &Journal,
    ) -> Option<(Arc<Deployment>, OwnedSemaphorePermit, Slot)> {
        let deployment = self.apps.current(entry.run.app()).ok()?;
        let state = journal.state();
        if !state.is_ready()
            || state.spec.version != deployment.version
            || self.cells.tasks.is_draining()
        {
            return None;
        }
        let pass = self.cells.begin_work(&entry.run)?;
        let instance = self.workers.try_instance()?;
        let mut slot = self.scheduler.grant_at_once(entry)?;
        slot.pass = Some(pass);
        slot.spend();
        Some((deployment, instance, slot))
    }

    /// An error is the host's, and has left the run as its log has it.
    async fn requeue_after_fault(&self, entry: QueueEntry, result: Result<()>) -> Result<()> {
        let Err(error) = result else { return Ok(()) };
        // A run whose start was never committed is not found.
        if self.cells.tasks.is_draining()
            || !self.cells.holds(&entry.run)
            || error.kind() == ErrorKind::NotFound
        {
            return Ok(());
        }
        tracing::warn!(
            app = entry.run.app(),
            run = entry.run.name(),
            "the run will be taken up again: {error}"
        );
        tokio::time::sleep(FAULT_PAUSE).await;
        self.enqueue(entry);
        Ok(())
    }

    async fn lease_and_work(self: &Arc<Self>, mut slot: Slot) -> Result<()> {
        // From here on a failure is queued again by the caller, after a pause.
        slot.spend();
        let run = slot.entry.run.clone();
        let instance = self.workers.instance().await?;
        let mut journal = self.journal(&run).await?;
        // Before the lease, so that an app that cannot be loaded does not fill the log.
        let deployment = self
            .apps
            .version(run.app(), journal.state().spec.version)
            .await;
        journal.check_lease().await?;
        let deployment = match deployment {
            _ if !journal.state().is_ready() => return journal.commit().await,
            Err(error) if error.is_host_fault() => return Err(error),
            Err(error) => {
                journal.fail(error).await?;
                return journal.commit().await;
            }
            Ok(deployment) => deployment,
        };
        let Some(leased) = self
            .lease(&mut journal, deployment, instance, slot)
            .boxed()
            .await?
        else {
            return journal.commit().await;
        };
        drop(journal.submit().await?);
        self.work(leased, None).boxed().await
    }

    /// Leases the run in this turn. `None` if it turns out to need no worker.
    async fn lease(
        self: &Arc<Self>,
        journal: &mut Journal,
        deployment: Arc<Deployment>,
        instance: OwnedSemaphorePermit,
        slot: Slot,
    ) -> Result<Option<Leased>> {
        if !journal.lease().await? {
            return Ok(None);
        }
        let run = journal.turn.id();
        let life = journal.turn.life().clone();
        let enrolment = self.workers.enrol(run);
        let input = log::input(&journal.turn).await?;
        let mut scope = RunScope::new(
            self,
            run,
            deployment,
            journal.state().clone(),
            enrolment.worker.clone(),
        )?;
        scope.life = Some(life.clone());
        scope.slot = Some(slot);
        Ok(Some(Leased {
            scope,
            input,
            life,
            enrolment,
            instance,
        }))
    }

    /// Runs the guest and records its end. `cork` holds back the turn that created the run.
    async fn work(&self, leased: Leased, cork: Option<Cork>) -> Result<()> {
        let Leased {
            scope,
            input,
            life,
            enrolment,
            instance,
        } = leased;
        let work = async {
            let (scope, result) = self.call_guest(scope, input).boxed().await?;
            drop(instance);
            scope.finish(result).boxed().await
        };
        self.cells.corked(&life, cork, work).await?;
        drop(enrolment);
        life.barrier().wait().await
    }

    async fn call_guest(
        &self,
        mut scope: RunScope,
        input: Payload,
    ) -> Result<(RunScope, Result<String>)> {
        scope.prepare_replay().await?;
        let class = scope.class.clone();
        let worker = scope.worker.clone();
        let app = scope.run.app();
        let input = input.text(&self.cells, app).await?;
        let actor = scope.spec.actor(app);
        if let Some(graph) = scope.deployment.flow(&class, &scope.spec.handler).cloned() {
            let flow = tokio::select! {
                flow = (self.flows)(&mut scope, graph, input) => flow,
                () = worker.halted() => Err(Exit::Halt(Halt::Done)),
            };
            let result = flow.unwrap_or_else(|exit| match exit {
                Exit::Answer(answer) => answer,
                Exit::Halt(reason) => {
                    worker.halt(reason);
                    Err(Error::stopping())
                }
            });
            return Ok((scope, result.and_then(|json| checked_result(&json, &class))));
        }
        let made = self
            .sandbox
            .instantiate_with(
                &class.component.code,
                &class.grants,
                &actor,
                Some(&scope.replay),
            )
            .await;
        let mut instance = match made {
            Ok(instance) => instance,
            Err(error) => return Ok((scope, Err(error))),
        };
        let params = (class.name.clone(), scope.spec.handler.clone(), input);
        let (scope, result) = instance
            .call_until(scope, &bindings::RUN, params, worker.halted())
            .await;
        Ok((scope, result.and_then(|json| checked_result(&json, &class))))
    }

    /// Replays a run's log on `version`, and lets the guest do nothing new.
    pub(super) async fn try_replay(
        self: &Arc<Self>,
        run: &CellId,
        state: State,
        version: u64,
    ) -> Result<()> {
        let deployment = self.apps.version(run.app(), version).await?;
        deployment
            .class(&state.spec.class)?
            .check_run(&state.spec.handler)?;
        let _instance = self.tool_instances.take(run.app()).await?;
        let input = log::input(&self.cells.view(run).await?).await?;
        let scope = RunScope::new(self, run, deployment, state, Arc::default())?;
        let limits = scope.class.limits().clone();
        let replayed =
            tokio::time::timeout(limits.duration(Limit::Wall), self.call_guest(scope, input)).await;
        let (mut scope, result) = replayed
            .map_err(|_| limits.passed(ErrorKind::Timeout, Limit::Wall, "the replay"))??;
        match scope.worker.reason() {
            Some(Halt::Replayed) => Ok(()),
            Some(Halt::Fail(error)) => Err(error),
            _ => scope
                .check_all_replayed(&result)
                .await
                .and(result.map(drop).or_else(only_traps)),
        }
    }
}

/// A guest's own error is as good an end of a replay as a result.
fn only_traps(error: Error) -> Result<()> {
    if error.kind() == ErrorKind::Guest {
        Ok(())
    } else {
        Err(error)
    }
}

impl RunScope {
    /// Records what the guest's end means for the run, unless the run has been taken from this worker.
    async fn finish(mut self, result: Result<String>) -> Result<()> {
        let (result, continues) = match self.worker.reason() {
            Some(Halt::Done | Halt::Replayed) => return Ok(()),
            Some(Halt::Fail(error)) => (Err(error), false),
            Some(Halt::Continue(input)) => (Ok(input), true),
            None => (result, false),
        };
        let result = self.check_all_replayed(&result).await.and(result);
        let json = result.as_ref().ok().filter(|_| !continues);
        let output = json.map(|json| Artifact::of(json));
        let mut small_output = None;
        if let Some((json, artifact)) = json.zip(output.as_ref()) {
            if artifact.is_small() {
                small_output = Some((artifact.digest.clone(), json.clone()));
            } else {
                Artifact::store(&self.runs.cells, self.run.app(), json.clone())
                    .boxed()
                    .await?;
            }
        }
        let Some(mut journal) = self.leased().await? else {
            // A lease that was never committed has spent the run's slot all the same.
            if self.runs.journal(&self.run).await?.state().is_ready() {
                self.runs.enqueue(QueueEntry::of(&self.run, &self.spec));
            }
            return Ok(());
        };
        if let Some((digest, json)) = small_output {
            references::add(&mut journal.turn, &digest, Some(json));
        }
        if result.is_err() {
            journal.charge_abandoned_calls().await?;
        }
        let stop = journal
            .state()
            .stop
            .as_ref()
            .map(|stop| stop.outcome.clone());
        match (result, stop) {
            // The shutdown is the fault, so the next process has nothing to wait for.
            (Err(error), _) if error.is_host_fault() && self.runs.cells.tasks.is_draining() => {
                journal.append(Event::Released {}).await?;
            }
            (Err(error), _) if error.is_host_fault() => {
                self.note(format_args!("the run waits a moment for the host: {error}"));
                let pause = if error.kind() == ErrorKind::Halted {
                    HALTED_CALLEE_PAUSE
                } else {
                    FAULT_PAUSE
                };
                journal
                    .append(Event::Suspended {
                        on: Vec::new(),
                        until: Some(journal.now() + pause),
                    })
                    .await?;
            }
            // The instance is lost, so the guest learns of the step's failure from a replay.
            (Err(error), _) if self.is_in_step() => {
                self.settle_step(&mut journal, Err(error)).await?;
                journal.append(Event::Released {}).await?;
            }
            (_, Some(outcome)) => journal.end(Outcome { output, ..outcome }).await?,
            (Ok(input), None) if continues => match self.successor(&input, &journal).await? {
                Ok(next) => journal.continue_as(next).await?,
                Err(error) => self.fail(&mut journal, error).await?,
            },
            (Ok(_), None) => {
                journal
                    .end(Outcome {
                        output,
                        ..Outcome::of(Status::Completed, None)
                    })
                    .await?
            }
            (Err(error), None) => self.fail(&mut journal, error).await?,
        }
        journal.submit().await.map(drop)
    }

    async fn fail(&self, journal: &mut Journal, error: Error) -> Result<()> {
        let attempt = journal.state().attempt;
        let delay = self.class.run_retry.after(attempt, &error);
        let fate = if delay.is_some() {
            "will be tried again"
        } else {
            "is given up"
        };
        self.note(format_args!(
            "the run failed on attempt {attempt}, and {fate}: {error}"
        ));
        match delay {
            Some(delay) => {
                journal
                    .append(Event::Retrying {
                        error,
                        retry_at: journal.now() + delay,
                    })
                    .await
            }
            None => journal.fail(error).await,
        }
    }

    /// It goes on in the same shared budgets. The class's other limits begin afresh.
    async fn successor(&mut self, input: &str, journal: &Journal) -> Result<Result<Start>> {
        // The budgets may hear of this run's last stretch of work only after the next has begun.
        let working_ms = journal.working_ms();
        let time_left_ms = journal
            .shared_time_left_ms()
            .await?
            .saturating_sub(working_ms);
        Ok(self.start_again(input).map(|mut next| {
            next.spec.max_duration_ms = next.spec.max_duration_ms.min(time_left_ms);
            next
        }))
    }

    /// The same handler on the current code. A child stays its root's.
    fn start_again(&self, input: &str) -> Result<Start> {
        let spec = &self.spec;
        let deployment = self.runs.apps.current(self.run.app())?;
        let class = deployment.class(&spec.class)?;
        let mut next = Start::unrestricted(
            &spec.actor(self.run.app()),
            class,
            &spec.handler,
            input,
            &spec.options,
            Provenance {
                budgets: spec.budgets(),
                ..spec.provenance.clone()
            },
        )?;
        next.spec.origin = Some(Origin {
            run: spec.id.clone(),
            by: "continue".into(),
        });
        next.spec.inbox = spec.inbox;
        next.spec.parent = spec.parent.clone();
        if spec.inbox {
            // The depth that its last messages allowed holds only until the next ones.
            next.spec.budget.max_recursion_depth = class.limits().get(Limit::MaxRecursionDepth);
        }
        if spec.parent.is_some() {
            next.spec.descend_from(spec);
        }
        Ok(next)
    }
}
