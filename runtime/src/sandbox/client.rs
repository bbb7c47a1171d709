//! How a guest that belongs to no actor or run reaches its app.

use futures_util::future::BoxFuture;

use super::bindings::Address;
use crate::Result;

/// Serves the imports `actors`, `runs` and `topics` as a caller from outside would be served: each
/// call takes effect at once, and returns when that is durable. All text is as the guest gave it.
pub trait Client: Send + Sync {
    fn call(&self, to: Address, method: String, arguments: String)
    -> BoxFuture<'_, Result<String>>;

    fn send(
        &self,
        to: Address,
        method: String,
        arguments: String,
        options: String,
    ) -> BoxFuture<'_, Result<()>>;

    /// Returns the run's id.
    fn start(
        &self,
        to: Address,
        handler: String,
        input: String,
        options: String,
    ) -> BoxFuture<'_, Result<String>>;

    fn signal(&self, run: String, name: String, payload: String) -> BoxFuture<'_, Result<()>>;

    fn cancel(&self, run: String) -> BoxFuture<'_, Result<()>>;

    fn emit(&self, topic: String, payload: String) -> BoxFuture<'_, Result<()>>;
}
