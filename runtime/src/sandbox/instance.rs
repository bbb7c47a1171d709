//! One instance of a component, and calls into it within its limits.

use std::any::Any;
use std::sync::Arc;

use wasmtime::component::{ComponentNamedList, ComponentType, Lift, Lower, TypedFunc};
use wasmtime::{Store, UpdateDeadline, WasmBacktrace};

use super::bindings::{Export, Failure};
use super::handler::HttpHandler;
use super::ticker::Ticker;
use super::time_limits::within_time_limits;
use super::{Code, Grants, Guest, Replay, Sandbox, Scope};
use crate::cell::CellId;
use crate::{Error, ErrorKind, Limit, Result};

const MAX_BACKTRACE_FRAMES: usize = 12;
const MAX_COMPONENT_HANDLES: usize = 10_000;

pub struct Instance {
    pub(super) store: Store<Guest>,
    pub(super) instance: wasmtime::component::Instance,
    pub(super) grants: Arc<Grants>,
    /// Found at the first HTTP request.
    pub(super) http_handler: Option<HttpHandler>,
    ticker: Arc<Ticker>,
    replay: Option<Replay>,
    last_export: Option<CachedExport>,
}

/// The export that was called last, kept so that another call of it skips the look-up.
struct CachedExport {
    interface: &'static str,
    name: &'static str,
    /// A [`Function`] whose signature has been checked.
    function: Box<dyn Any + Send + Sync>,
}

impl Sandbox {
    /// Makes an instance whose log lines are tagged with `source`.
    pub async fn instantiate(
        &self,
        code: &Code,
        grants: &Arc<Grants>,
        source: &CellId,
    ) -> Result<Instance> {
        self.instantiate_with(code, grants, source, None).await
    }

    /// Like [`Sandbox::instantiate`]. With `replay`, the instance takes its clocks and random
    /// numbers from that. A call then has no wall-time limit, and its CPU time is counted afresh
    /// from each effect.
    pub async fn instantiate_with(
        &self,
        code: &Code,
        grants: &Arc<Grants>,
        source: &CellId,
        replay: Option<&Replay>,
    ) -> Result<Instance> {
        let guest = Guest::new(self, code, grants, source, replay)?;
        let mut store = Store::new(&self.engine, guest);
        store.limiter(|guest| &mut guest.limiter);
        store.set_max_component_handles(MAX_COMPONENT_HANDLES);
        // Bounds the bytes that one import call can make the host copy. The guest's memory alone is
        // no bound, because a list's elements may alias.
        store.set_hostcall_fuel(grants.limits.get(Limit::Memory) as usize);
        yield_at_each_tick(&mut store);
        let starting = code.linked.instantiate_async(&mut store);
        let started = within_time_limits(&self.ticker, &grants.limits, None, starting).await;
        let stderr = store.data().console.end_turn();
        let instance = started.map_err(|error| explain(error, &stderr))?;

        Ok(Instance {
            store,
            instance,
            grants: grants.clone(),
            ticker: self.ticker.clone(),
            replay: replay.cloned(),
            last_export: None,
            http_handler: None,
        })
    }
}

/// Makes a store's code give up its thread at each tick of the [`Ticker`].
pub(super) fn yield_at_each_tick<T>(store: &mut Store<T>) {
    store.set_epoch_deadline(1);
    // tokio's yield, unlike wasmtime's, lets the thread poll its sockets and timers first.
    store.epoch_deadline_callback(|_| {
        Ok(UpdateDeadline::YieldCustom(
            1,
            Box::pin(tokio::task::yield_now()),
        ))
    });
}

/// What an export can take.
pub trait Params: ComponentNamedList + Lower + Send + Sync + 'static {}
impl<P: ComponentNamedList + Lower + Send + Sync + 'static> Params for P {}

/// What an export can return.
pub trait Output: ComponentType + Lift + Send + Sync + 'static {}
impl<R: ComponentType + Lift + Send + Sync + 'static> Output for R {}

type Function<P, R> = TypedFunc<P, (Result<R, Failure>,)>;

impl Instance {
    /// Finds an export, and checks its signature.
    pub fn export<P: Params, R: Output>(
        &mut self,
        export: &Export<P, R>,
    ) -> Result<Function<P, R>> {
        let Export {
            interface,
            function,
            ..
        } = export;
        let refused = |fault: String| {
            let remedy = "build it with a Torpor SDK, or against the world `torpor:runtime/guest`";
            ErrorKind::InvalidComponent.error(format!(
                "its export `{function}` of `{interface}` {fault}; {remedy}"
            ))
        };
        let store = &mut self.store;
        let parent = self.instance.get_export_index(&mut *store, None, interface);
        let index = parent.and_then(|parent| {
            self.instance
                .get_export_index(&mut *store, Some(&parent), function)
        });
        let index = index.ok_or_else(|| refused("is missing".into()))?;
        self.instance
            .get_typed_func(store, index)
            .map_err(|error| refused(format!("does not fit: {error:#}")))
    }

    /// Whether the component exports the interface that `export` belongs to.
    pub fn has_interface_of<P, R>(&mut self, export: &Export<P, R>) -> bool {
        self.instance
            .get_export_index(&mut self.store, None, export.interface)
            .is_some()
    }

    /// Like [`Instance::export`], but reuses the last look-up if that was for the same export.
    fn cached_export<P: Params, R: Output>(
        &mut self,
        export: &Export<P, R>,
    ) -> Result<Function<P, R>> {
        if let Some(last) = &self.last_export
            && last.interface == export.interface
            && last.name == export.function
            && let Some(function) = last.function.downcast_ref::<Function<P, R>>()
        {
            return Ok(*function);
        }
        let function = self.export(export)?;
        self.last_export = Some(CachedExport {
            interface: export.interface,
            name: export.function,
            function: Box::new(function),
        });
        Ok(function)
    }

    /// Calls an export with no scope, so that it can reach nothing. After an error, drop the
    /// instance.
    pub async fn call<P: Params, R: Output>(
        &mut self,
        export: &Export<P, R>,
        params: P,
    ) -> Result<R> {
        let function = self.cached_export(export)?;
        let (result,) = self.call_function(function, params).await?;
        Ok(result?)
    }

    /// Calls a function within the instance's time limits.
    pub(super) async fn call_function<P: Params, R: ComponentNamedList + Output>(
        &mut self,
        function: TypedFunc<P, R>,
        params: P,
    ) -> Result<R> {
        self.store.set_epoch_deadline(1);
        let call = function.call_async(&mut self.store, params);
        let limits = &self.grants.limits;
        let returned = within_time_limits(&self.ticker, limits, self.replay.as_ref(), call).await;
        let stderr = self.store.data().console.end_turn();
        returned.map_err(|error| explain(error, &stderr))
    }

    /// Lends the guest `scope` for one call of an export, and gives the scope back. After an error,
    /// drop the instance.
    pub async fn call_in<S: Scope, P: Params, R: Output>(
        &mut self,
        scope: S,
        export: &Export<P, R>,
        params: P,
    ) -> (S, Result<R>) {
        self.call_until(scope, export, params, std::future::pending())
            .await
    }

    /// Like [`Instance::call_in`], but cuts the guest off once `stop` completes.
    pub async fn call_until<S: Scope, P: Params, R: Output>(
        &mut self,
        scope: S,
        export: &Export<P, R>,
        params: P,
        stop: impl Future<Output = ()>,
    ) -> (S, Result<R>) {
        self.store.data_mut().outbound.scope = Some(Box::new(scope));
        let result = tokio::select! {
            biased;
            () = stop => Err(ErrorKind::Cancelled.error("the guest was stopped")),
            result = self.call(export, params) => result,
        };
        let lent = self.store.data_mut().outbound.scope.take();
        let scope = lent.and_then(|scope| (scope as Box<dyn Any>).downcast::<S>().ok());
        let scope = scope.expect("only this function sets or takes the scope");
        (*scope, result)
    }

    /// Whether an outbound request is still open. Only dropping the instance ends it.
    pub fn has_open_requests(&self) -> bool {
        self.store.data().outbound.has_open_requests()
    }
}

/// The host's own error, if that is what stopped the code.
pub(super) fn host_error(trap: &wasmtime::Error) -> Option<Error> {
    if trap.is::<wasmtime::PoolConcurrencyLimitError>() {
        let message = "every instance slot is in use; try again, or raise `--slots`";
        return Some(ErrorKind::Overloaded.error(message));
    }
    trap.downcast_ref::<Error>().cloned()
}

/// Turns a trap into an error for the guest's author. A panic's message and location are in
/// `stderr`.
fn explain(error: wasmtime::Error, stderr: &str) -> Error {
    if let Some(error) = host_error(&error) {
        return error;
    }
    let mut message = format!("the guest stopped: {}", error.root_cause());
    if !stderr.is_empty() {
        let backtrace_hint = "\nnote: run with `RUST_BACKTRACE";
        let end = stderr.find(backtrace_hint).unwrap_or(stderr.len());
        message.push('\n');
        message.push_str(&stderr[..end]);
    }
    if !stderr.contains("panicked at")
        && let Some(backtrace) = error.downcast_ref::<WasmBacktrace>()
    {
        let backtrace = backtrace.to_string();
        // The first line is a heading.
        for frame in backtrace.lines().skip(1).take(MAX_BACKTRACE_FRAMES) {
            message.push('\n');
            message.push_str(frame);
        }
    }
    ErrorKind::Trap.error(message)
}
