//! The host's side of one instance: what its imports can reach.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use wasmtime::component::ResourceTable;
use wasmtime_wasi::{FsPerms, HostWallClock, WasiCtx, WasiCtxBuilder, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::bindings::{Failure, context};
use super::egress::{ContentType, Outbound};
use super::logs::Console;
use super::memory::Limiter;
use super::{Grants, Replay, Sandbox};
use crate::base::clock::Clock;
use crate::base::numbers;
use crate::cell::{CellId, Cells, Durable};
use crate::{ErrorKind, Limit, Result};

/// Open streams, files, requests and pollables of one instance.
const MAX_HANDLES: usize = 256;
const MAX_RANDOM_BYTES: u64 = 1 << 20;

/// The work that an instance is doing. Each capability looks for the kind of scope that it serves.
pub trait Scope: Any + Send {
    /// What `context.info` returns.
    fn info(&self) -> serde_json::Value;

    fn variable(&self, name: &str) -> Option<String>;

    /// The cell for which the guest works, and the runtime's cells.
    fn home(&self) -> (&Arc<Cells>, &CellId);

    /// The span that the guest's requests belong to.
    fn trace(&self) -> Option<crate::telemetry::Trace> {
        None
    }

    /// What must be durable before a request leaves; an error where the guest may make none.
    fn before_output(&mut self) -> Result<Durable>;

    /// A call of a function of the embedding program, which does nothing until it is polled.
    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>>;
}

pub struct Guest {
    pub grants: Arc<Grants>,
    pub(super) limiter: Limiter,
    pub(super) console: Arc<Console>,
    /// Holds the scope, since `wasi:http` lends its hooks nothing else.
    pub(super) outbound: Outbound,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    table: ResourceTable,
}

impl Guest {
    pub(super) fn new(
        sandbox: &Sandbox,
        grants: &Arc<Grants>,
        source: &CellId,
        replay: Option<&Replay>,
    ) -> Result<Self> {
        let console = Console::new(grants.logs.clone(), source.clone());
        let [stdout, stderr] = console.streams();
        let mut wasi = WasiCtxBuilder::new();
        wasi.stdout(stdout)
            .stderr(stderr)
            .wall_clock(sandbox.clock.clone())
            .max_random_size(MAX_RANDOM_BYTES);
        wasi.allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false);
        replay.inspect(|replay| replay.install(&mut wasi));
        if let Some(folder) = &grants.folder {
            wasi.preopened_dir(folder, "/data", FsPerms::ReadOnly)
                .map_err(|error| {
                    ErrorKind::Unavailable.error(format!(
                        "the folder granted to the class cannot be opened: {error:#}"
                    ))
                })?;
        }
        let mut table = ResourceTable::new();
        table.set_max_capacity(MAX_HANDLES);
        Ok(Self {
            grants: grants.clone(),
            limiter: Limiter::new(&sandbox.memory, source.app(), grants.clone()),
            outbound: Outbound::new(sandbox.egress.clone(), grants.clone(), console.clone()),
            console,
            wasi: wasi.build(),
            http: WasiHttpCtx::new(),
            table,
        })
    }

    /// Waits until the guest may reach beyond its cell, and returns where it is at home.
    pub async fn reach_outside(&mut self) -> Result<(Arc<Cells>, CellId)> {
        let scope = self.outbound.scope()?;
        scope.before_output()?.wait().await?;
        Ok((scope.home().0.clone(), scope.home().1.clone()))
    }

    /// The scope, if it is an `S`.
    pub fn scope<S: Scope>(&mut self) -> Option<&mut S> {
        (self.outbound.scope.as_deref_mut()? as &mut dyn Any).downcast_mut()
    }
}

impl context::Host for Guest {
    async fn info(&mut self) -> String {
        self.outbound
            .scope
            .as_ref()
            .map_or_else(|| "{}".into(), |scope| numbers::to_string(&scope.info()))
    }

    async fn variable(&mut self, name: String) -> Option<String> {
        self.outbound.scope.as_ref()?.variable(&name)
    }

    async fn call_host(&mut self, name: String, argument: String) -> Result<String, Failure> {
        self.outbound.check_isolation()?;
        let scope = self.outbound.scope()?;
        let call = scope.call_host(&name, &argument)?;
        scope.before_output()?.wait().await?;
        Ok(call.await?)
    }

    async fn take_http_failure(&mut self) -> Option<Failure> {
        self.outbound.take_failure().map(Failure::from)
    }

    async fn decode_text(
        &mut self,
        content_type: String,
        body: Vec<u8>,
    ) -> Result<String, Failure> {
        self.grants
            .limits
            .check(Limit::HttpBodySize, body.len(), "an HTTP body")?;
        Ok(ContentType::parse(&content_type).decode(&body))
    }
}

impl WasiView for Guest {
    fn ctx(&mut self) -> WasiCtxView<'_> {
        WasiCtxView {
            ctx: &mut self.wasi,
            table: &mut self.table,
        }
    }
}

impl WasiHttpView for Guest {
    fn http(&mut self) -> WasiHttpCtxView<'_> {
        WasiHttpCtxView {
            ctx: &mut self.http,
            table: &mut self.table,
            hooks: &mut self.outbound,
        }
    }
}

impl HostWallClock for Clock {
    fn resolution(&self) -> Duration {
        Duration::from_millis(1)
    }

    fn now(&self) -> Duration {
        Duration::from_millis(self.now().unix_ms())
    }
}
