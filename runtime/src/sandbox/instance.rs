//! One instance of a component, and calls into it within its limits.

use std::any::Any;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use wasmtime::component::{ComponentNamedList, ComponentType, Lift, Lower, TypedFunc};
use wasmtime::{Store, UpdateDeadline, WasmBacktrace};

use super::bindings::{Export, Failure};
use super::ticker::Ticker;
use super::{Code, Grants, Guest, Replay, Sandbox, Scope};
use crate::cell::CellId;
use crate::{Error, ErrorKind, Limit, Result};

const MAX_BACKTRACE_FRAMES: usize = 12;
const MAX_COMPONENT_HANDLES: usize = 10_000;

pub struct Instance {
    store: Store<Guest>,
    instance: wasmtime::component::Instance,
    grants: Arc<Grants>,
    ticker: Arc<Ticker>,
    replay: Option<Replay>,
    /// The interface and name of the export that was called last, and its checked [`Function`].
    last_export: Option<([&'static str; 2], Box<dyn Any + Send + Sync>)>,
}

impl Sandbox {
    /// Makes an instance whose output is tagged with `source`.
    pub async fn instantiate(
        &self,
        code: &Code,
        grants: &Arc<Grants>,
        source: &CellId,
    ) -> Result<Instance> {
        self.instantiate_with(code, grants, source, None).await
    }

    /// With `replay`, the instance has its clocks and random numbers. A call then has no wall-time
    /// limit, and its CPU time is counted afresh from each effect.
    pub async fn instantiate_with(
        &self,
        code: &Code,
        grants: &Arc<Grants>,
        source: &CellId,
        replay: Option<&Replay>,
    ) -> Result<Instance> {
        let mut store = Store::new(&self.engine, Guest::new(self, grants, source, replay)?);
        store.limiter(|guest| &mut guest.limiter);
        store.set_max_component_handles(MAX_COMPONENT_HANDLES);
        // What one call can make the host copy. A list's elements may alias, so memory alone is no bound.
        store.set_hostcall_fuel(grants.limits.get(Limit::Memory) as usize);
        store.set_epoch_deadline(1);
        // tokio's yield, unlike wasmtime's, lets the thread poll its sockets and timers first.
        store.epoch_deadline_callback(|_| {
            Ok(UpdateDeadline::YieldCustom(
                1,
                Box::pin(tokio::task::yield_now()),
            ))
        });
        let started = metered(
            &self.ticker,
            grants,
            None,
            code.0.instantiate_async(&mut store),
        )
        .await;
        let stderr = store.data().console.end_turn();
        let instance = started.map_err(|error| explain(error, &stderr))?;
        let grants = grants.clone();
        let ticker = self.ticker.clone();
        Ok(Instance {
            store,
            instance,
            grants,
            ticker,
            replay: replay.cloned(),
            last_export: None,
        })
    }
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
        let index = self
            .instance
            .get_export_index(&mut self.store, None, interface);
        let index = index.and_then(|parent| {
            self.instance
                .get_export_index(&mut self.store, Some(&parent), function)
        });
        let index = index.ok_or_else(|| refused("is missing".into()))?;
        self.instance
            .get_typed_func(&mut self.store, index)
            .map_err(|error| refused(format!("does not fit: {error:#}")))
    }

    /// Calls an export with no scope, so that it can reach nothing. After an error, drop the instance.
    pub async fn call<P: Params, R: Output>(
        &mut self,
        export: &Export<P, R>,
        params: P,
    ) -> Result<R> {
        let name = [export.interface, export.function];
        let known = self.last_export.as_ref().filter(|(last, _)| *last == name);
        let function =
            match known.and_then(|(_, function)| function.downcast_ref::<Function<P, R>>()) {
                Some(function) => *function,
                None => self
                    .export(export)
                    .inspect(|function| self.last_export = Some((name, Box::new(*function))))?,
            };
        self.store.set_epoch_deadline(1);
        let call = function.call_async(&mut self.store, params);
        let returned = metered(&self.ticker, &self.grants, self.replay.as_ref(), call).await;
        let stderr = self.store.data().console.end_turn();
        Ok(returned.map_err(|error| explain(error, &stderr))?.0?)
    }

    /// Calls an export that works in `scope`, and gives the scope back. After an error, drop the instance.
    pub async fn call_in<S: Scope, P: Params, R: Output>(
        &mut self,
        scope: S,
        export: &Export<P, R>,
        params: P,
    ) -> (S, Result<R>) {
        self.call_until(scope, export, params, std::future::pending())
            .await
    }

    /// As [`Instance::call_in`], but cuts the guest off once `stop` completes.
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
        let scope = self
            .store
            .data_mut()
            .outbound
            .scope
            .take()
            .and_then(|scope| (scope as Box<dyn Any>).downcast().ok());
        (
            *scope.expect("only this function sets or takes the scope"),
            result,
        )
    }

    /// Whether a request is still open. Dropping the instance is what ends it.
    pub fn has_open_requests(&self) -> bool {
        self.store.data().outbound.has_open_requests()
    }
}

/// Runs guest code until it ends or passes its CPU or wall-time limit.
///
/// The guest yields at every tick, so this regains control however the guest spins. Giving up drops
/// the future, which also ends a wait in a host call.
async fn metered<T>(
    ticker: &Ticker,
    grants: &Grants,
    replay: Option<&Replay>,
    guest: impl Future<Output = wasmtime::Result<T>>,
) -> wasmtime::Result<T> {
    let passed = |limit| {
        Err(grants
            .limits
            .passed(ErrorKind::Timeout, limit, "the guest")
            .into())
    };
    let mut guest = std::pin::pin!(guest);
    let mut cpu = Duration::ZERO;
    let within_cpu = std::future::poll_fn(|context| {
        ticker.keep_ticking();
        let before = thread_cpu_time();
        let Poll::Ready(result) = guest.as_mut().poll(context) else {
            let progressed = replay.is_some_and(Replay::take_progress);
            cpu = if progressed {
                Duration::ZERO
            } else {
                cpu + thread_cpu_time().saturating_sub(before)
            };
            return if cpu > grants.limits.duration(Limit::Cpu) {
                Poll::Ready(passed(Limit::Cpu))
            } else {
                Poll::Pending
            };
        };
        Poll::Ready(result)
    });
    if replay.is_some() {
        return within_cpu.await;
    }
    tokio::time::timeout(grants.limits.duration(Limit::Wall), within_cpu)
        .await
        .unwrap_or_else(|_| passed(Limit::Wall))
}

fn thread_cpu_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}

/// Turns a trap into an error for the guest's author. A panic's message and location are in `stderr`.
fn explain(error: wasmtime::Error, stderr: &str) -> Error {
    if let Some(error) = error.downcast_ref::<Error>() {
        return error.clone();
    }
    if error.is::<wasmtime::PoolConcurrencyLimitError>() {
        return ErrorKind::Overloaded
            .error("every instance slot is in use; try again, or raise `--slots`");
    }
    let mut message = format!("the guest stopped: {}", error.root_cause());
    if !stderr.is_empty() {
        message = format!(
            "{message}\n{}",
            stderr
                .split("\nnote: run with `RUST_BACKTRACE")
                .next()
                .unwrap_or(stderr)
        );
    }
    if !stderr.contains("panicked at") {
        let frames = error
            .downcast_ref::<WasmBacktrace>()
            .map(WasmBacktrace::to_string)
            .unwrap_or_default();
        message.extend(
            frames
                .lines()
                .skip(1)
                .take(MAX_BACKTRACE_FRAMES)
                .flat_map(|frame| ["\n", frame]),
        );
    }
    ErrorKind::Trap.error(message)
}
