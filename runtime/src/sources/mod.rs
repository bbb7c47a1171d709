//! What starts work from outside a call: topics, schedules and webhooks.

#[cfg(test)]
mod formats;
mod schedules;
pub mod signature;
pub mod topics;
mod webhooks;

pub use self::schedules::Schedules;
pub use self::topics::subscriptions::{TopicDeadLetter, TopicSummary};
pub use self::topics::{Follower, TopicInfo, Topics};
pub use self::webhooks::{Delivery, receive as receive_webhook};
