//! Following topics, and emitting to them.

use serde::{Deserialize, Serialize};

use crate::bindings::topics;
use crate::run::after_effect;
use crate::{Result, json};

/// A topic of this app. What a turn does with it takes effect when the turn commits.
pub struct Topic(pub(crate) String);

/// A message's topic, and its position there.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TopicMessage {
    /// The topic's name.
    pub name: String,
    /// The message's number, from 1.
    pub seq: u64,
}

impl Topic {
    /// Follows the topic. Each later message is put in this actor's inbox, as a call of `method`.
    pub fn follow(&self, method: &str) -> Result<()> {
        Ok(topics::follow(&self.0, method).map(after_effect)?)
    }

    /// Stops following.
    pub fn unfollow(&self) -> Result<()> {
        Ok(topics::unfollow(&self.0).map(after_effect)?)
    }

    /// Sends `payload` to each follower, once and in order, as the arguments of the follower's
    /// method.
    pub fn emit(&self, payload: impl Serialize) -> Result<()> {
        Ok(topics::emit(&self.0, &json::encode(&payload)?).map(after_effect)?)
    }
}
