//! A test runtime with one app and its API, and what a test can do to them.

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use tokio::sync::RwLock;
use tokio_util::task::AbortOnDropHandle;

use crate::api::{self, Access, Listeners, WebOptions};
use crate::testing::TestRuntime;
use crate::testing::scripted::ScriptedModels;
use crate::{App, Bundle, ErrorKind, Result, RunInfo, Timestamp, Version};

/// How long any wait may take, in real time.
const WAIT_TIMEOUT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(2);

pub struct TestServer {
    /// A restart replaces both parts. Waits let go of the lock between their polls.
    running: RwLock<Running>,
    ports: Ports,
    /// Set by the first deployment.
    app_name: OnceLock<String>,
    pub models: ScriptedModels,
    has_manual_clock: bool,
}

/// These stay open through a restart, so that the URLs hold.
pub struct Ports {
    pub api: std::net::TcpListener,
    pub web: std::net::TcpListener,
}

struct Running {
    runtime: TestRuntime,
    api: Option<AbortOnDropHandle<Result<()>>>,
}

impl Running {
    fn start_api(&mut self, ports: &Ports) -> Result<()> {
        let listen = |port: &std::net::TcpListener| {
            port.try_clone()
                .and_then(tokio::net::TcpListener::from_std)
                .map_err(|error| ErrorKind::Internal.error(format!("cannot listen: {error}")))
        };
        let listeners = Listeners::default()
            .api(listen(&ports.api)?, Access::local())
            .web(listen(&ports.web)?, WebOptions::default());
        let runtime = (*self.runtime).clone();
        let never = std::future::pending();
        let serving = api::serve_on(runtime, listeners, never, Duration::ZERO);
        self.api = Some(AbortOnDropHandle::new(tokio::spawn(serving)));
        Ok(())
    }

    /// Cuts off its connections, as a crash does.
    async fn stop_api(&mut self) {
        if let Some(api) = self.api.take() {
            api.abort();
            let _ = api.await;
        }
    }
}

impl TestServer {
    pub fn start(
        runtime: TestRuntime,
        ports: Ports,
        models: ScriptedModels,
        has_manual_clock: bool,
    ) -> Result<Self> {
        let mut running = Running { runtime, api: None };
        running.start_api(&ports)?;
        Ok(Self {
            running: RwLock::new(running),
            ports,
            app_name: OnceLock::new(),
            models,
            has_manual_clock,
        })
    }

    /// Deploys the app, or its next version, whatever that is called. Returns the app's name too.
    pub async fn deploy(
        &self,
        mut bundle: Bundle,
        vars: BTreeMap<String, String>,
    ) -> Result<(String, Version)> {
        let name = self.app_name.get_or_init(|| bundle.name.clone());
        bundle.name = name.clone();
        bundle.vars.extend(vars);
        let runtime = &self.running.read().await.runtime;
        let version = runtime.deploy(bundle).await?;
        let deployment = runtime.0.apps.current(name)?;
        self.models.declare(&deployment.registry.models);
        Ok((name.clone(), version))
    }

    fn app(&self, runtime: &TestRuntime) -> Result<App> {
        match self.app_name.get() {
            Some(name) => Ok(runtime.app(name)),
            None => Err(ErrorKind::Conflict.error("no app is served yet; deploy one first")),
        }
    }

    pub async fn issue_user_token(
        &self,
        options: crate::UserTokenOptions,
    ) -> Result<crate::UserToken> {
        let running = self.running.read().await;
        self.app(&running.runtime)?.issue_test_token(options).await
    }

    pub async fn now(&self) -> Timestamp {
        self.running.read().await.runtime.now()
    }

    pub async fn settle(&self) -> Result<()> {
        bounded(async {
            while !self.running.read().await.runtime.is_settled() {
                tokio::time::sleep(POLL_INTERVAL).await;
            }
        })
        .await
    }

    pub async fn advance(&self, by: Duration) -> Result<()> {
        self.check_manual_clock()?;
        let runtime = &self.running.read().await.runtime;
        bounded(runtime.advance(by)).await
    }

    pub async fn jump(&self, by: Duration) -> Result<()> {
        self.check_manual_clock()?;
        self.running.read().await.runtime.jump(by);
        Ok(())
    }

    /// Evicts the actor with this class and name, or else all actors and waiting runs.
    pub async fn evict(&self, actor: Option<(&str, &str)>) -> Result<()> {
        let runtime = &self.running.read().await.runtime;
        match actor {
            Some((class, name)) => {
                let app = self.app(runtime)?;
                runtime.0.apps.current(app.name())?.class(class)?;
                runtime.evict_actor(&app.actor(class, name))
            }
            None => {
                runtime.evict();
                Ok(())
            }
        }
    }

    pub async fn restart(&self, downtime: Duration) -> Result<()> {
        if !downtime.is_zero() {
            self.check_manual_clock()?;
        }
        let mut running = self.running.write().await;
        running.stop_api().await;
        running.runtime.restart_after(downtime).await?;
        running.start_api(&self.ports)
    }

    pub async fn check_replay(&self, run: &str) -> Result<()> {
        let runtime = &self.running.read().await.runtime;
        runtime.check_replay(&self.app(runtime)?.run(run)).await
    }

    /// The run once it has ended or `is_awaited` holds of it. Otherwise as it is after the
    /// time-out, or as soon as nothing can happen until the test moves its manual clock.
    pub async fn wait_for_run(
        &self,
        run: &str,
        is_awaited: fn(&RunInfo) -> bool,
    ) -> Result<RunInfo> {
        let deadline = tokio::time::Instant::now() + WAIT_TIMEOUT;
        loop {
            let running = self.running.read().await;
            let is_stuck = self.has_manual_clock && running.runtime.is_settled();
            let info = self.app(&running.runtime)?.run(run).info().await?;
            drop(running);
            let is_late = tokio::time::Instant::now() > deadline;
            if info.status.has_ended() || is_awaited(&info) || is_stuck || is_late {
                return Ok(info);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits until a model has had this many requests.
    pub async fn wait_for_requests(&self, model: &str, count: usize) -> Result<()> {
        let deadline = tokio::time::Instant::now() + WAIT_TIMEOUT;
        loop {
            let made = self.models.request_count(model)?;
            if made >= count {
                return Ok(());
            }
            if tokio::time::Instant::now() > deadline {
                return Err(ErrorKind::Timeout.error(format!(
                    "after a minute the model `{model}` has had {made} of {count} requests"
                )));
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    fn check_manual_clock(&self) -> Result<()> {
        if self.has_manual_clock {
            return Ok(());
        }
        Err(ErrorKind::Conflict
            .error("this server has the real clock; start it with a manual `clock` to move it"))
    }
}

/// Waits for work to be done, until the time-out.
async fn bounded(work: impl Future<Output = ()>) -> Result<()> {
    tokio::time::timeout(WAIT_TIMEOUT, work).await.map_err(|_| {
        ErrorKind::Timeout.error(
            "work is still going on after a minute; does a request hang, or an alarm or a \
             message repeat without a delay?",
        )
    })
}
