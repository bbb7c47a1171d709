//! A run's feed: what its models and tools do, and those of its children, as one ordered stream.
//!
//! The feed is not stored. Each reader derives it from the runs' logs, and adds the calls that are
//! still being written, which only the memory of a run's node has.
//!
//! - What a client sees: `event`, `options`, and the `position` from which it can resume.
//! - From a log: `entry` picks what matters in an entry, and `fold` turns that into events. `tools`
//!   pairs tool calls with their results, and `repeats` finds the calls that are made again.
//! - From memory: `live` holds the calls in progress, and `requests` reads them from any node.
//! - `source` follows one run, and `reader` merges a run with its children.
//! - `formats` writes the events for HTTP clients, and `text` reduces them to plain text.

mod entry;
mod event;
mod fold;
mod formats;
mod live;
mod options;
mod position;
mod reader;
mod repeats;
mod requests;
mod source;
mod text;
mod tools;

pub use self::event::{CallStop, FeedEvent, FeedEventKind};
pub use self::formats::respond;
pub use self::live::{LiveCalls, Speaker};
pub use self::options::{FeedFormat, FeedOptions};
pub use self::position::APPROVAL_SEPARATOR;
pub use self::reader::{events, recorded_events};
pub(super) use self::requests::{AwaitNews, ReadCall};
pub use self::text::text_frames;
