//! Apps' own routes: from an end user's request to a static file, or to the app's HTTP handler.
//!
//! This folder knows nothing of connections. `api` accepts those, and gives each request to the
//! `Gateway`.
//!
//! - The way of a request: `gateway` finds the app and applies its limits, with `visitor` for who
//!   is asking and `cors` for other sites. Then `files` or `handler` answers. `body` bounds what
//!   streams in and out.
//! - What a handler can reach: `scope` is its request, and `import` the `web` interface. `chat`
//!   serves a chat's client for it.
//! - `handover` is how a handler leaves its connection to a socket or a feed.

#[cfg(feature = "server")]
mod body;
mod chat;
#[cfg(feature = "server")]
mod cors;
#[cfg(feature = "server")]
mod files;
#[cfg(feature = "server")]
mod gateway;
#[cfg(feature = "server")]
mod handler;
mod handover;
mod import;
mod scope;
#[cfg(feature = "server")]
mod visitor;

#[cfg(feature = "server")]
pub use self::gateway::{Gateway, SocketOpener};
#[cfg(feature = "server")]
pub use self::handover::{SocketHandover, expiry};
#[cfg(feature = "server")]
pub use self::visitor::{TrustedProxies, network_of};
