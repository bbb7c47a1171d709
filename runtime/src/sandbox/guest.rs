//! The host's side of one instance: what its imports can reach.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use wasmtime::component::{Resource, ResourceTable};
use wasmtime_wasi::p2::{DynPollable, Pollable};
use wasmtime_wasi::{FsPerms, HostWallClock, WasiCtx, WasiCtxBuilder, WasiCtxView, WasiView};
use wasmtime_wasi_http::{WasiHttpCtx, WasiHttpCtxView, WasiHttpView};

use super::bindings::{Failure, context};
use super::console::{Console, Output};
use super::egress::{ContentType, Gateway, Outbound};
use super::files::Archive;
use super::memory::Limiter;
use super::recorded::Recorder;
use super::{Client, Code, Grants, Replay, Sandbox};
use crate::base::clock::Clock;
use crate::base::numbers;
use crate::cell::{CellId, Cells, Durable};
use crate::telemetry::Trace;
use crate::{ErrorKind, Limit, Result};

/// How many streams, files, requests and pollables one instance may have open.
const MAX_HANDLES: usize = 1024;
const MAX_RANDOM_BYTES: u64 = 1 << 20;

/// The work that an instance is doing during one call, such as an actor's turn or a run.
///
/// This trait has what the sandbox's own imports need from any such work. The imports of higher
/// layers get their own type back from [`Guest::scope`].
pub trait Scope: Any + Send {
    /// What `context.info` returns.
    fn info(&self) -> serde_json::Value;

    /// The value of one of the manifest's `vars`.
    fn variable(&self, name: &str) -> Option<String>;

    /// The runtime's cells, and the id of the one for which the guest works.
    fn home(&self) -> (&Arc<Cells>, &CellId);

    /// The span that the guest's requests belong to.
    fn trace(&self) -> Option<Trace> {
        None
    }

    /// What the guest reaches its app through, if it works for no actor or run.
    fn client(&self) -> Option<Arc<dyn Client>> {
        None
    }

    /// What makes the guest's requests and fires its timers, if those are to be replayed.
    fn recorder(&mut self) -> Option<&mut dyn Recorder> {
        None
    }

    /// What answers this request in place of the network, if it is a call of a model.
    fn gateway(&mut self, _method: &http::Method, _uri: &http::Uri) -> Result<Option<Gateway>> {
        Ok(None)
    }

    /// The output gate at which an outbound request must wait. Fails if this work may make none.
    fn before_output(&mut self) -> Result<Durable>;

    /// Prepares a call of a function of the embedding program. Nothing happens until the future is
    /// polled.
    fn call_host(&self, name: &str, argument: &str) -> Result<BoxFuture<'static, Result<String>>>;
}

/// The data in one instance's wasmtime store. Every import is implemented on this type.
pub struct Guest {
    pub grants: Arc<Grants>,
    pub(super) limiter: Limiter,
    pub(super) console: Arc<Console>,
    /// Also holds the scope, because the hooks of `wasi:http` can reach no other field.
    pub(super) outbound: Outbound,
    pub(super) files: Option<Arc<Archive>>,
    wasi: WasiCtx,
    http: WasiHttpCtx,
    pub(super) table: ResourceTable,
}

impl Guest {
    pub(super) fn new(
        sandbox: &Sandbox,
        code: &Code,
        grants: &Arc<Grants>,
        source: &CellId,
        replay: Option<&Replay>,
    ) -> Result<Self> {
        let console = Console::new(grants.logs.clone(), source.clone());

        let mut wasi = WasiCtxBuilder::new();
        wasi.stdout(console.stream(Output::Stdout))
            .stderr(console.stream(Output::Stderr))
            .wall_clock(sandbox.clock.clone())
            .max_random_size(MAX_RANDOM_BYTES);
        wasi.allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false);
        if let Some(replay) = replay {
            replay.install(&mut wasi);
        }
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
            files: code.files.clone(),
            wasi: wasi.build(),
            http: WasiHttpCtx::new(),
            table,
        })
    }

    /// Waits at the output gate, before an import touches another cell. Returns [`Scope::home`].
    pub async fn reach_outside(&mut self) -> Result<(Arc<Cells>, CellId)> {
        let scope = self.outbound.scope()?;
        scope.before_output()?.wait().await?;
        let (cells, id) = scope.home();
        Ok((cells.clone(), id.clone()))
    }

    /// See [`Scope::client`].
    pub fn client(&self) -> Option<Arc<dyn Client>> {
        self.outbound.scope.as_ref()?.client()
    }

    /// A pollable for the guest, which owns `source`.
    pub fn subscribe(&mut self, source: impl Pollable) -> wasmtime::Result<Resource<DynPollable>> {
        let source = self.table.push(source)?;
        wasmtime_wasi::p2::subscribe(&mut self.table, source)
    }

    /// The current scope, if it is an `S`.
    ///
    /// This is how an import finds out what kind of work its instance is doing. The layer that
    /// implements the import names its own scope type, so the downcast carries no dependency
    /// against the layers.
    pub fn scope<S: Scope>(&mut self) -> Option<&mut S> {
        let scope: &mut dyn Any = self.outbound.scope.as_deref_mut()?;
        scope.downcast_mut()
    }
}

impl context::Host for Guest {
    async fn info(&mut self) -> String {
        match &self.outbound.scope {
            Some(scope) => numbers::to_string(&scope.info()),
            None => "{}".into(),
        }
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
