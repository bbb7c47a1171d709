//! Compiling a component in a process of its own.
//!
//! A small component can cost Cranelift minutes and gigabytes, and a thread cannot be stopped. So
//! the running program is started again as a [worker], which compiles one component and gives up at
//! its budget. The two talk over a socket that is the worker's standard input: first a [`Job`],
//! after its length, and then an [`Outcome`].

mod worker;

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{engine, invalid_component};
use crate::{Error, ErrorKind, Limit, Limits, Result};

/// A component gets the limits for compiling once, and once more for every this many bytes of its
/// size.
const BYTES_PER_SHARE: f64 = (8 << 20) as f64;
/// Threads are capped because each needs memory of its own, and whether a component fits its budget
/// should not depend on the machine.
const MAX_THREADS: usize = 8;

#[derive(Serialize, Deserialize)]
struct Job {
    component: Bytes,
    budget: Option<Budget>,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
struct Budget {
    cpu: Duration,
    memory_bytes: u64,
}

#[derive(Serialize, Deserialize)]
enum Outcome {
    Compiled(Bytes),
    Invalid(String),
    Exceeded(Limit),
}

impl Budget {
    fn new(limits: &Limits, component_bytes: usize) -> Self {
        let shares = 1.0 + component_bytes as f64 / BYTES_PER_SHARE;
        Self {
            cpu: limits.duration(Limit::CompileCpu).mul_f64(shares),
            memory_bytes: (limits.get(Limit::CompileMemory) as f64 * shares) as u64,
        }
    }
}

/// Returns the component's native code. Without `limits` the compiler is unbounded. Dropping the
/// future ends the work.
pub async fn compile(component: Bytes, limits: Option<&Limits>) -> Result<Bytes> {
    let outcome = if worker::is_in_executable() {
        let budget = limits.map(|limits| Budget::new(limits, component.len()));
        ask_worker(Job { component, budget }).await?
    } else {
        tracing::warn!(
            "Torpor is not part of this process's executable, \
             so nothing bounds the work of compiling"
        );
        tokio::task::spawn_blocking(move || compile_here(&component)).await?
    };
    match outcome {
        Outcome::Compiled(code) => Ok(code),
        Outcome::Invalid(fault) => Err(invalid_component(format!(
            "it cannot be compiled ({fault}); build it with `torpor build`"
        ))),
        Outcome::Exceeded(limit) => Err(invalid_component(format!(
            "compiling it went over {}; split its largest functions, \
             or raise that with `--limit {}=...`",
            limits.cloned().unwrap_or_default().describe(limit),
            limit.name()
        ))),
    }
}

fn compile_here(component: &[u8]) -> Outcome {
    let engine = wasmtime::Engine::new(&engine::code_settings());
    match engine.and_then(|engine| engine.precompile_component(component)) {
        Ok(code) => Outcome::Compiled(code.into()),
        Err(error) => Outcome::Invalid(format!("{error:#}")),
    }
}

async fn ask_worker(job: Job) -> Result<Outcome> {
    let (mut socket, _process) = start_worker().map_err(|error| {
        ErrorKind::Internal.error(format!("cannot start the compiler: {error}"))
    })?;
    let request = postcard::to_stdvec(&job).map_err(worker_died)?;
    socket
        .write_u64(request.len() as u64)
        .await
        .map_err(worker_died)?;
    socket.write_all(&request).await.map_err(worker_died)?;
    let mut answer = Vec::new();
    socket.read_to_end(&mut answer).await.map_err(worker_died)?;
    postcard::from_bytes(&answer).map_err(|_| worker_died("it gave no answer"))
}

fn worker_died(cause: impl std::fmt::Display) -> Error {
    ErrorKind::Internal.error(format!(
        "the compiler's process ended early ({cause}); the machine may be short of memory, \
         or the server's log says why"
    ))
}

fn start_worker() -> io::Result<(tokio::net::UnixStream, WorkerProcess)> {
    let (own_end, workers_end) = UnixStream::pair()?;
    own_end.set_nonblocking(true)?;
    let socket = tokio::net::UnixStream::from_std(own_end)?;
    let threads = std::thread::available_parallelism()?.get().min(MAX_THREADS);
    // This path leads to the running program even after an upgrade has replaced its file.
    let child = Command::new("/proc/self/exe")
        .env(worker::VARIABLE, "1")
        .env("RAYON_NUM_THREADS", threads.to_string())
        .stdin(OwnedFd::from(workers_end))
        .stdout(Stdio::null())
        .spawn()?;
    Ok((socket, WorkerProcess(Some(child))))
}

/// Ends the process on drop.
struct WorkerProcess(Option<Child>);

impl Drop for WorkerProcess {
    fn drop(&mut self) {
        let Some(mut child) = self.0.take() else {
            return;
        };
        // An error means that it has ended already.
        let _ = child.kill();
        // Another thread waits, because the kernel takes a while to free a large process, and this
        // may be one of tokio's threads.
        let _ = std::thread::Builder::new().spawn(move || child.wait());
    }
}
