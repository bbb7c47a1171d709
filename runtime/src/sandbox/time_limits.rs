//! The limits on a guest's CPU time and wall time.

use std::task::Poll;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};

use super::Replay;
use super::ticker::Ticker;
use crate::{ErrorKind, Limit, Limits};

/// Runs guest code until it ends or passes its CPU or wall-time limit. With `replay` there is no
/// wall-time limit, and CPU time is counted afresh whenever the guest makes progress.
///
/// The guest yields at every tick, so this regains control however the guest spins. Giving up drops
/// the future, which also ends a wait in a host call.
pub async fn within_time_limits<T>(
    ticker: &Ticker,
    limits: &Limits,
    replay: Option<&Replay>,
    guest: impl Future<Output = wasmtime::Result<T>>,
) -> wasmtime::Result<T> {
    let timed_out = |limit| {
        Err(limits
            .exceeded_as(ErrorKind::Timeout, limit, "the guest")
            .into())
    };
    let mut guest = std::pin::pin!(guest);
    let mut cpu = Duration::ZERO;
    let within_cpu = std::future::poll_fn(|context| {
        ticker.keep_ticking();
        let before = thread_cpu_time();
        if let Poll::Ready(result) = guest.as_mut().poll(context) {
            return Poll::Ready(result);
        }
        if replay.is_some_and(Replay::take_progress) {
            cpu = Duration::ZERO;
        } else {
            cpu += thread_cpu_time().saturating_sub(before);
        }
        if cpu > limits.duration(Limit::Cpu) {
            return Poll::Ready(timed_out(Limit::Cpu));
        }
        Poll::Pending
    });
    if replay.is_some() {
        return within_cpu.await;
    }
    tokio::time::timeout(limits.duration(Limit::Wall), within_cpu)
        .await
        .unwrap_or_else(|_| timed_out(Limit::Wall))
}

fn thread_cpu_time() -> Duration {
    clock_gettime(ClockId::ThreadCPUTime)
        .try_into()
        .unwrap_or_default()
}
