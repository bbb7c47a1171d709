//! The WIT as Rust: generated traits for the imports, and the exports by name.
//!
//! Each interface's `Host` trait is implemented for [`Guest`](super::Guest) by the module that owns
//! the capability.

use std::marker::PhantomData;

use crate::{Error, ErrorKind};

mod generated {
    wasmtime::component::bindgen!({
        world: "host",
        imports: { default: async },
    });
}

pub use generated::Host_ as Imports;
pub use generated::torpor::runtime::types::{Address, Failure};
pub use generated::torpor::runtime::*;

/// A function that a guest may export, which takes `P` and returns `result<R, failure>`.
///
/// Exports are looked up by name, so that a component can leave any interface out.
pub struct Export<P, R> {
    pub interface: &'static str,
    pub function: &'static str,
    signature: PhantomData<fn(P) -> R>,
}

const fn export<P, R>(interface: &'static str, function: &'static str) -> Export<P, R> {
    Export {
        interface,
        function,
        signature: PhantomData,
    }
}

pub const DESCRIBE: Export<(), String> = export(APP, "describe");
pub const CALL: Export<(String, String, String), String> = export(ACTOR, "call");
pub const ON_ALARM: Export<(String,), ()> = export(ACTOR, "on-alarm");

pub const RUN: Export<(String, String, String), String> = export(RUNNER, "run");

pub const CALL_TOOL: Export<(String, String, String), String> = export(TOOL, "call");
pub const IDENTIFY: Export<(String, String, ledger::Fact), Option<String>> =
    export(PROJECTION, "identify");
pub const REDUCE: Export<(String, String, Option<String>, ledger::Fact), String> =
    export(PROJECTION, "reduce");
pub const ACQUIRE: Export<(String, String), String> = export(TRIGGER, "acquire");
pub const COMMIT: Export<(String, String, String), ()> = export(TRIGGER, "commit");
pub const COMMIT_CANCELLED: Export<(String, String), ()> = export(TRIGGER, "commit-cancelled");
pub const SERVE_STREAM: Export<(String, String), String> = export(STREAM, "serve");
pub const COMMIT_STREAM: Export<(String, String, String), String> = export(STREAM, "commit");
pub const ON_OPEN: Export<(String, String, String), ()> = export(SOCKET, "on-open");
pub const ON_MESSAGE: Export<(String, String, sockets::Frame), ()> = export(SOCKET, "on-message");
pub const ON_CLOSE: Export<(String, String, u16, String), ()> = export(SOCKET, "on-close");

// The interfaces of those exports.
const APP: &str = "torpor:runtime/app@1.0.0";
const ACTOR: &str = "torpor:runtime/actor@1.0.0";
const RUNNER: &str = "torpor:runtime/runner@1.0.0";
const TOOL: &str = "torpor:runtime/tool@1.0.0";
const PROJECTION: &str = "torpor:runtime/projection@1.0.0";
const TRIGGER: &str = "torpor:runtime/trigger@1.0.0";
const STREAM: &str = "torpor:runtime/stream-handler@1.0.0";
const SOCKET: &str = "torpor:runtime/socket-handler@1.0.0";

impl types::Host for super::Guest {}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self {
            code: error.code().into(),
            message: error.message().into(),
            permanent: error.is_permanent(),
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        // A guest may blame its caller, but cannot pass its error off as the host's.
        let arguments = ErrorKind::InvalidArguments;
        if failure.code == arguments.code() {
            return arguments.error(failure.message);
        }
        Self::custom(failure.code, failure.message).with_permanent(failure.permanent)
    }
}
