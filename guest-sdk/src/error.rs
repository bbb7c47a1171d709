//! The error of a method.

use std::any::Any;
use std::fmt::{self, Display};

use crate::bindings::Failure;

/// The result of a method, or of a call to the host.
pub type Result<T, E = Error> = std::result::Result<T, E>;

const DEFAULT_CODE: &str = "guest_error";

/// A code and a message. `?` makes one from any standard error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    code: String,
    message: String,
    permanent: bool,
}

impl Error {
    /// An error with a code that callers can branch on, such as `out_of_stock`.
    pub fn new(code: impl Into<String>, message: impl Display) -> Self {
        Self {
            code: code.into(),
            message: message.to_string(),
            permanent: false,
        }
    }

    /// An error with the code `guest_error`.
    pub fn msg(message: impl Display) -> Self {
        Self::new(DEFAULT_CODE, message)
    }

    /// Tells the host not to retry the work that fails with this error.
    pub fn permanent(self) -> Self {
        Self {
            permanent: true,
            ..self
        }
    }

    /// The error's code. The host's own codes are listed in the manual's page on errors.
    pub fn code(&self) -> &str {
        &self.code
    }

    /// The cause, in words.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// Whether trying again is pointless.
    pub fn is_permanent(&self) -> bool {
        self.permanent
    }

    pub(crate) fn from_failure(failure: Failure) -> Self {
        Self {
            code: failure.code,
            message: failure.message,
            permanent: failure.permanent,
        }
    }

    pub(crate) fn into_failure(self) -> Failure {
        Failure {
            code: self.code,
            message: self.message,
            permanent: self.permanent,
        }
    }
}

/// An error as it appears in JSON from the host.
#[derive(serde::Deserialize)]
pub struct ErrorJson {
    code: String,
    message: String,
}

impl ErrorJson {
    pub fn into_error(self) -> Error {
        Error::new(self.code, self.message)
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", self.code, self.message)
    }
}

impl<E: std::error::Error + 'static> From<E> for Error {
    fn from(error: E) -> Self {
        if let Some(failure) = (&error as &dyn Any).downcast_ref::<Failure>() {
            return Self::from_failure(failure.clone());
        }
        let mut message = error.to_string();
        let mut source = error.source();
        while let Some(cause) = source {
            message += &format!(": {cause}");
            source = cause.source();
        }
        Self::msg(message)
    }
}

/// The `Result` that a method returns, whatever its error type.
#[diagnostic::on_unimplemented(
    message = "the error type in `{Self}` must implement `Display`, as `torpor_sdk::Error` does"
)]
#[doc(hidden)]
pub trait Fallible {
    type Value;

    fn into_result(self) -> Result<Self::Value>;
}

impl<T, E: Display + 'static> Fallible for Result<T, E> {
    type Value = T;

    fn into_result(self) -> Result<T> {
        self.map_err(|error| match (&error as &dyn Any).downcast_ref::<Error>() {
            // This error comes from a call that the method itself made. Passing the code on would
            // blame the method's own caller.
            Some(own) if own.code == crate::json::INVALID_ARGUMENTS => Error {
                code: "call_failed".into(),
                ..own.clone()
            },
            Some(own) => own.clone(),
            None => Error::msg(format_args!("{error:#}")),
        })
    }
}

/// Tells at compile time whether `T` is a `Result`. `Probe::<T>::IS_RESULT` resolves to the
/// inherent constant if it is, and to that of `NotResult` otherwise.
pub struct Probe<T>(std::marker::PhantomData<T>);

#[doc(hidden)]
impl<T, E> Probe<Result<T, E>> {
    pub const IS_RESULT: bool = true;
}

#[doc(hidden)]
pub trait NotResult {
    const IS_RESULT: bool = false;
}

impl<T> NotResult for Probe<T> {}
