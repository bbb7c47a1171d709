//! The one error type, and the table of its kinds.

use std::any::Any;

use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

/// The result of anything that the runtime does.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Longer messages and codes are cut: guests write them, and the store keeps them.
const MAX_MESSAGE_BYTES: usize = 16 * 1024;
const MAX_CODE_BYTES: usize = 64;

/// Each row has a kind, its code, its HTTP status, and whether it is permanent.
macro_rules! kinds {
    ($($(#[$doc:meta])* $kind:ident = $code:literal, $status:literal, $permanent:literal;)*) => {
        /// What went wrong, for a caller that branches on it. `docs/errors.md` gives each remedy.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(into = "&'static str", from = "String")]
        #[non_exhaustive]
        pub enum ErrorKind { $($(#[$doc])* $kind,)* }

        impl ErrorKind {
            /// Every kind.
            pub const ALL: &[Self] = &[$(Self::$kind),*];

            /// The stable name of this kind.
            pub fn code(self) -> &'static str {
                match self { $(Self::$kind => $code,)* }
            }

            /// The HTTP status that the server answers with.
            pub fn http_status(self) -> u16 {
                match self { $(Self::$kind => $status,)* }
            }

            fn is_permanent(self) -> bool {
                match self { $(Self::$kind => $permanent,)* }
            }
        }
    };
}

kinds! {
    /// A name, option or body is malformed.
    InvalidRequest = "invalid_request", 400, true;
    /// The arguments do not fit the method.
    InvalidArguments = "invalid_arguments", 400, true;
    /// The manifest was refused.
    InvalidManifest = "invalid_manifest", 400, true;
    /// A component was refused.
    InvalidComponent = "invalid_component", 400, true;
    /// The token is missing or wrong.
    Unauthorized = "unauthorized", 401, true;
    /// The caller lacks a grant, or the operation is not allowed where it was tried.
    Forbidden = "forbidden", 403, true;
    /// The class's allowlist does not cover a request.
    EgressDenied = "egress_denied", 403, true;
    /// A tree of runs has used up its spawn budget.
    SpawnDenied = "spawn_denied", 403, true;
    /// The kill switch of the class or the actor is on.
    KillSwitchActive = "kill_switch_active", 403, true;
    /// The app is at its ceiling on cost in this billing period.
    BudgetCeilingExceeded = "budget_ceiling_exceeded", 403, true;
    /// The handler is in a dark launch that does not include it yet.
    DarkLaunchExcluded = "dark_launch_excluded", 403, true;
    /// An operator has isolated the actor.
    ActorIsolated = "actor_isolated", 403, true;
    /// A reviewer rejected the run, or nobody decided in time.
    ApprovalRejected = "approval_rejected", 403, true;
    /// No such app, class, method, actor, version or route.
    NotFound = "not_found", 404, false;
    /// The route does not take that HTTP method.
    MethodNotAllowed = "method_not_allowed", 405, true;
    /// The operation does not fit the present state.
    Conflict = "conflict", 409, true;
    /// A blocking call would have waited for its own caller.
    CallCycle = "call_cycle", 409, false;
    /// Another entry was appended to a run's log first.
    ConcurrentAppend = "concurrent_append", 409, false;
    /// A run's code did not ask for the effect that its log has next.
    ReplayMismatch = "replay_mismatch", 409, true;
    /// A projection does not match its ledger until it is rebuilt.
    NeedsRebuild = "needs_rebuild", 409, false;
    /// The work was cancelled.
    Cancelled = "cancelled", 409, true;
    /// The frames that were asked for have left their buffer.
    Gone = "gone", 410, true;
    /// Something is larger than its limit.
    LimitExceeded = "limit_exceeded", 413, true;
    /// An idempotency key came again with another request.
    IdempotencyMismatch = "idempotency_mismatch", 422, true;
    /// Guest code returned an error; [`Error::code`] is the guest's own.
    Guest = "guest_error", 422, false;
    /// SQLite refused a statement.
    Sql = "sql_error", 422, false;
    /// A statement would have broken a constraint of the database.
    SqlConstraint = "sql_constraint", 409, false;
    /// A queue is full; try again later.
    Overloaded = "overloaded", 429, false;
    /// The app has as many active top-level runs as it may.
    MaxParallelRunsExceeded = "max_parallel_runs_exceeded", 429, true;
    /// A quota is used up for its period.
    QuotaExceeded = "quota_exceeded", 429, true;
    /// Guest code panicked or trapped.
    Trap = "trap", 500, false;
    /// Guest code asked for more memory than its limit.
    OutOfMemory = "out_of_memory", 500, false;
    /// A fault in the runtime itself.
    Internal = "internal", 500, false;
    /// An app could not be built.
    BuildFailed = "build_failed", 500, true;
    /// Another process has the data folder open.
    StoreLocked = "store_locked", 500, false;
    /// The stored data is damaged.
    StoreDamaged = "store_damaged", 500, false;
    /// The stored data was written by a later release.
    StoreTooNew = "store_too_new", 500, false;
    /// An outbound HTTP request failed.
    HttpFailed = "http_failed", 502, false;
    /// A step that runs at most once was cut off.
    OutcomeUnknown = "outcome_unknown", 502, true;
    /// A model's provider gave no usable answer. The message begins with the cause.
    UpstreamFailure = "agent.aborted.upstream_failure", 502, true;
    /// An agent used up its time budget.
    BudgetTime = "agent.aborted.budget_time", 504, true;
    /// The runtime is stopping, or its store cannot be reached.
    Unavailable = "unavailable", 503, false;
    /// An operator has halted the class, or its whole app.
    Halted = "halted", 503, false;
    /// Guest code used up its CPU time or wall time.
    Timeout = "timeout", 504, false;
    /// The store's disk is full.
    StoreFull = "store_full", 507, false;
    /// A write would take an actor or its app over a disk quota.
    DiskQuotaExceeded = "disk_quota_exceeded", 507, false;
}

impl ErrorKind {
    /// An error of this kind. The message should name the cause and the fix.
    pub fn error(self, message: impl Into<String>) -> Error {
        Error {
            kind: self,
            code: self.code().into(),
            message: cut(message.into(), MAX_MESSAGE_BYTES),
            permanent: self.is_permanent(),
            hint: None,
        }
    }
}

#[doc(hidden)]
impl From<ErrorKind> for &'static str {
    fn from(kind: ErrorKind) -> Self {
        kind.code()
    }
}

#[doc(hidden)]
impl From<String> for ErrorKind {
    fn from(code: String) -> Self {
        Self::ALL
            .iter()
            .copied()
            .find(|kind| kind.code() == code)
            .unwrap_or(Self::Internal)
    }
}

/// A failure, with a stable code and a message that names the cause and the fix.
#[derive(
    Clone, Debug, PartialEq, Eq, Serialize, Deserialize, schemars::JsonSchema, thiserror::Error,
)]
#[error("{}: {message}", self.code())]
pub struct Error {
    // Stored with postcard: a change of fields is a new record version.
    #[schemars(with = "String")]
    kind: ErrorKind,
    code: std::borrow::Cow<'static, str>,
    message: String,
    permanent: bool,
    #[serde(skip)]
    hint: Option<Box<Hint>>,
}

/// Details for the immediate caller. They are not stored.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Hint {
    Field(String),
    RetryAfter(std::time::Duration),
    /// The cell is not this node's, and nothing was done.
    Moved,
}

impl Error {
    /// An error as guest code or a host function reports it, with a code of its own.
    pub fn custom(code: impl Into<String>, message: impl Into<String>) -> Self {
        let code = cut(code.into(), MAX_CODE_BYTES);
        let error = ErrorKind::Guest.error(message);
        if code.is_empty() {
            error
        } else {
            Self {
                code: code.into(),
                ..error
            }
        }
    }

    /// Says whether trying again is pointless.
    pub fn with_permanent(self, permanent: bool) -> Self {
        Self { permanent, ..self }
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The guest's own code, or else that of the kind.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The cause and the fix, in words.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// The JSON pointer of the member that does not fit a schema.
    pub fn field(&self) -> Option<&str> {
        match self.hint.as_deref()? {
            Hint::Field(pointer) => Some(pointer),
            _ => None,
        }
    }

    /// When trying again should work, where that has been measured.
    pub fn retry_after(&self) -> Option<std::time::Duration> {
        match self.hint.as_deref()? {
            Hint::RetryAfter(delay) => Some(*delay),
            _ => None,
        }
    }

    pub(crate) fn at_field(self, pointer: String) -> Self {
        Self {
            hint: Some(Box::new(Hint::Field(cut(pointer, MAX_MESSAGE_BYTES)))),
            ..self
        }
    }

    pub(crate) fn with_retry_after(self, delay: std::time::Duration) -> Self {
        Self {
            hint: Some(Box::new(Hint::RetryAfter(delay))),
            ..self
        }
    }

    /// Whether the runtime gives up on this failure without retrying.
    pub fn is_permanent(&self) -> bool {
        self.permanent
    }

    /// Whether the host is at fault rather than the work, so that the failure uses up no attempt.
    pub(crate) fn is_host_fault(&self) -> bool {
        use ErrorKind::{Halted, Overloaded, StoreDamaged, StoreFull, Unavailable};
        matches!(
            self.kind,
            Halted | Overloaded | StoreDamaged | StoreFull | Unavailable
        )
    }

    /// Puts `context` before the message.
    pub(crate) fn context(self, context: impl std::fmt::Display) -> Self {
        Self {
            message: format!("{context}: {}", self.message),
            ..self
        }
    }

    /// A turn could not begin on this node. The request can be tried again at the cell's owner.
    pub(crate) fn moved() -> Self {
        let message =
            "another node has this, or is about to; try again, through the HTTP API of any node";
        Self {
            hint: Some(Box::new(Hint::Moved)),
            ..ErrorKind::Unavailable.error(message)
        }
    }

    pub(crate) fn is_moved(&self) -> bool {
        self.hint.as_deref() == Some(&Hint::Moved)
    }

    pub(crate) fn lease_lost() -> Self {
        ErrorKind::Unavailable.error("this node lost its lease meanwhile; try again")
    }

    pub(crate) fn stopping() -> Self {
        ErrorKind::Unavailable.error("the runtime is shutting down; try again once it is back")
    }
}

#[doc(hidden)]
impl From<tokio::task::JoinError> for Error {
    fn from(error: tokio::task::JoinError) -> Self {
        match error.try_into_panic() {
            Ok(panic) => report_panic(ErrorKind::Internal, "a task of the runtime", &*panic),
            Err(_cancelled) => Self::stopping(),
        }
    }
}

/// Runs code of the embedding program, which `what` names. A panic becomes the same kind of error
/// as a guest's trap.
pub(crate) async fn contain_panic<T>(
    what: &str,
    work: impl Future<Output = Result<T>>,
) -> Result<T> {
    let outcome = std::panic::AssertUnwindSafe(work).catch_unwind().await;
    outcome.unwrap_or_else(|panic| Err(report_panic(ErrorKind::Trap, what, &*panic)))
}

/// A panic's text can hold anything that the process knows. So it goes to the server's log, and not
/// into the error.
fn report_panic(kind: ErrorKind, what: &str, panic: &(dyn Any + Send)) -> Error {
    let text = panic
        .downcast_ref::<String>()
        .map(String::as_str)
        .or_else(|| panic.downcast_ref::<&str>().copied());
    tracing::error!("{what} panicked: {}", text.unwrap_or("it gave no message"));
    kind.error(format!("{what} panicked; the server's log says why"))
}

fn cut(text: String, max_bytes: usize) -> String {
    if text.len() > max_bytes {
        super::text::excerpt(&text, max_bytes)
    } else {
        text
    }
}

/// An error and its causes on one line.
pub(crate) fn with_causes(error: &(dyn std::error::Error + 'static)) -> String {
    let causes = std::iter::successors(Some(error), |error| error.source());
    causes
        .map(ToString::to_string)
        .collect::<Vec<_>>()
        .join(": ")
}
