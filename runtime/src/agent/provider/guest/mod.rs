//! Requests that a guest has written itself, in a provider's format.
//!
//! `route` says which URLs are calls of a model. A [`GuestRequest`] is such a request once it has
//! been checked (`request`): `object` reads its JSON so that no provider can read it otherwise,
//! `members` refuses what the host cannot meter, and `inputs` finds what its size does not show.
//! `messages` is what the timeline shows of it, and `tool_results` what the feed does.
//! `usage_filter` hides the usage that only the host asked for.

mod inputs;
mod members;
mod messages;
mod object;
mod request;
mod route;
mod tool_results;
mod usage_filter;

pub use self::request::GuestRequest;
pub use self::route::Route;
pub use self::usage_filter::UsageFilter;
use crate::{Error, ErrorKind};

fn invalid(message: impl Into<String>) -> Error {
    ErrorKind::InvalidRequest.error(message)
}
