//! The handle of a run.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{Stream, TryStreamExt, stream};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::App;
use crate::base::text::{from_json, to_json};
use crate::cell::CellId;
use crate::run::{self, Rerun, Runs, control};
use crate::{Code, LogEntry, Page, Paging, Result, RunInfo};

/// One run of an app. Each change returns the run as it then is, once that is durable.
#[derive(Clone)]
pub struct Run {
    pub(super) app: App,
    pub(super) id: String,
    pub(super) idempotency_key: Option<String>,
}

impl Run {
    /// Its id.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// A handle whose signal, fork, restart or replay is made once, however often it is repeated.
    pub fn idempotency_key(&self, key: impl Into<String>) -> Self {
        Self {
            idempotency_key: Some(key.into()),
            ..self.clone()
        }
    }

    /// The run as it is now.
    pub async fn info(&self) -> Result<RunInfo> {
        self.wait(Duration::ZERO).await
    }

    /// The run once it has ended, or as it is after `timeout`.
    pub async fn wait(&self, timeout: Duration) -> Result<RunInfo> {
        self.runs().queries().info(&self.cell()?, timeout).await
    }

    /// Waits for its result, also if it continues as a new run. One that does not complete gives
    /// its error.
    pub async fn output<R: DeserializeOwned>(&self) -> Result<R> {
        let mut run = self.clone();
        loop {
            let info = run.wait(Duration::from_secs(3600)).await?;
            if !info.status.has_ended() {
                continue;
            }
            if let Some(next) = info.continued_as {
                run.id = next;
            } else if let Some(error) = info.error {
                return Err(error);
            } else {
                return from_json(info.output.unwrap_or_default().get());
            }
        }
    }

    /// The entries of its log from number `seq` on.
    pub async fn log(&self, seq: u64, paging: &Paging) -> Result<Page<LogEntry>> {
        self.runs().queries().log(&self.cell()?, seq, paging).await
    }

    /// The entries from number `seq` on, each as soon as it is durable. The stream ends when the
    /// run has.
    pub fn tail(&self, seq: u64) -> impl Stream<Item = Result<LogEntry>> + Send + use<> {
        let pages = stream::try_unfold((self.clone(), seq), |(run, seq)| async move {
            let entries = run.runs().queries().tail(&run.cell()?, seq).await?;
            let next = entries.last().map(|last| last.seq + 1);
            Ok::<_, crate::Error>(
                next.map(|next| (stream::iter(entries.into_iter().map(Ok)), (run, next))),
            )
        });
        pages.try_flatten()
    }

    /// Appends a note to its log as entry `seq`. If that is not the next, it fails with
    /// `concurrent_append`.
    pub async fn append(&self, seq: u64, kind: &str, payload: impl Serialize) -> Result<RunInfo> {
        let payload = to_json(payload)?;
        control::append_note(
            self.runs(),
            &self.cell()?,
            seq,
            kind,
            &payload,
            self.app.by(),
        )
        .await
    }

    /// Sends a signal, which the run keeps until it waits for one of that name.
    pub async fn signal(&self, name: &str, payload: impl Serialize) -> Result<RunInfo> {
        let payload = to_json(payload)?;
        self.signal_json(name, &payload).await
    }

    /// As [`Run::signal`], with the payload as JSON text.
    pub async fn signal_json(&self, name: &str, payload: &str) -> Result<RunInfo> {
        control::signal(
            self.runs(),
            &self.cell()?,
            name,
            payload,
            self.idempotency_key.as_deref(),
            self.app.by(),
        )
        .await
    }

    /// Cancels it and its descendants. Each has a grace in which to clean up.
    pub async fn cancel(&self) -> Result<RunInfo> {
        control::cancel(self.runs(), &self.cell()?, self.app.by()).await
    }

    /// As [`Run::signal_json`], from any node of a cluster.
    pub(crate) async fn signal_at_owner(&self, name: String, payload: String) -> Result<()> {
        let by = self.app.by().into();
        self.ask_owner(control::SendSignal { name, payload, by })
            .await
    }

    /// As [`Run::cancel`], from any node of a cluster.
    pub(crate) async fn cancel_at_owner(&self) -> Result<()> {
        let by = self.app.by().into();
        self.ask_owner(control::CancelRun { by }).await
    }

    async fn ask_owner(
        &self,
        request: impl crate::cell::Request<Service = Arc<Runs>, Reply = ()>,
    ) -> Result<()> {
        let run = self.cell()?;
        let runs = self.runs().clone();
        let work = async move { runs.cells.ask(&runs, &run, request).await };
        self.runs().cells.tasks.serve(work).await
    }

    /// Holds it at its next effect. Signals and timers are kept meanwhile.
    pub async fn pause(&self) -> Result<RunInfo> {
        control::pause(self.runs(), &self.cell()?, self.app.by()).await
    }

    /// Lets a paused run go on.
    pub async fn resume(&self) -> Result<RunInfo> {
        control::resume(self.runs(), &self.cell()?, self.app.by()).await
    }

    /// Ends its sleep or back-off now. Any other wait is only checked again.
    pub async fn wake(&self) -> Result<RunInfo> {
        control::wake(self.runs(), &self.cell()?, self.app.by()).await
    }

    /// Moves a waiting run to `version`, by default the current one, if its log replays there.
    pub async fn migrate(&self, version: Option<u64>) -> Result<RunInfo> {
        control::migrate(self.runs(), &self.cell()?, version, self.app.by()).await
    }

    /// Starts a new run that inherits the entries up to and including `seq`. It asks again for
    /// their approvals.
    pub async fn fork(&self, seq: u64, code: Code) -> Result<RunInfo> {
        self.rerun(Rerun::Fork(seq), code).await
    }

    /// Starts a new run with the same input in this one's place, and cancels this one if it is
    /// active.
    pub async fn restart(&self, code: Code) -> Result<RunInfo> {
        self.rerun(Rerun::Restart, code).await
    }

    /// Takes up a dead run in a new one, after its last good effect. If it has been taken up, this
    /// returns that run.
    pub async fn redrive(&self, code: Code) -> Result<RunInfo> {
        self.rerun(Rerun::Redrive, code).await
    }

    /// As [`Run::redrive`], but makes a new run each time.
    pub async fn replay(&self, code: Code) -> Result<RunInfo> {
        self.rerun(Rerun::Replay, code).await
    }

    /// Takes up a flow that has ended in a new run, from the checkpoint before `node`.
    ///
    /// That node, those that depend on it and those that failed are executed again. The others keep
    /// their results.
    pub async fn replay_from(&self, node: &str, code: Code) -> Result<RunInfo> {
        self.rerun(Rerun::ReplayFrom(node.into()), code).await
    }

    /// Takes a dead run off the list of dead runs. It is kept, and can still be taken up.
    pub async fn dismiss(&self) -> Result<RunInfo> {
        control::dismiss(self.runs(), &self.cell()?, self.app.by()).await
    }

    async fn rerun(&self, how: Rerun, code: Code) -> Result<RunInfo> {
        let run = self.cell()?;
        let key = self.idempotency_key.as_deref();
        self.require(crate::Capability::RunsStart).await?;
        run::rerun::rerun(self.runs(), &run, how, code, key, self.app.provenance()).await
    }

    pub(super) fn runs(&self) -> &Arc<Runs> {
        &self.app.parts().runs
    }

    pub(crate) fn cell(&self) -> Result<CellId> {
        self.app.parts().apps.check(&self.app.name)?;
        run::cell(&self.app.name, &self.id)
    }
}
