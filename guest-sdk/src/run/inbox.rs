//! The inbox, as the run that drains it sees it.

use std::time::Duration;

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::value::RawValue;

use super::{Condition, Run};
use crate::bindings::run as host;
use crate::{Error, Result, TopicMessage, json};

/// A message that the run has received. It is rejected unless the run settles it before its next
/// receive, or its end.
#[derive(Debug, Deserialize)]
#[non_exhaustive]
pub struct Message {
    seq: u64,
    payload: Box<RawValue>,
    /// The name that it was sent under, in place of a method's.
    pub name: String,
    /// The id that its sender gave it.
    pub id: Option<String>,
    /// `class/name`, a topic's name, or the name that a sender from outside gave.
    pub sender: Option<String>,
    /// Which attempt at it this is, from 1.
    pub attempt: u32,
    /// The topic that it came through.
    pub topic: Option<TopicMessage>,
}

impl Message {
    /// The payload that it was sent with.
    pub fn payload<T: DeserializeOwned>(&self) -> Result<T> {
        json::decode(self.payload.get().as_bytes(), "the message").map_err(Error::permanent)
    }

    /// Removes the message from the inbox.
    pub fn acknowledge(self) -> Result<()> {
        Ok(host::settle_message(self.seq, None)?)
    }

    /// Rejects the message, which is delivered again after a back-off. If `error` is permanent or
    /// the attempts are used up, it becomes a dead letter.
    pub fn reject(self, error: Error) -> Result<()> {
        Ok(host::settle_message(self.seq, Some(&error.into_failure()))?)
    }
}

impl Run {
    /// Waits for up to `max` messages. The batch is empty after `timeout`. The handler must be
    /// `#[run(inbox)]`.
    pub fn receive(&self, max: usize, timeout: Option<Duration>) -> Result<Vec<Message>> {
        match self.any(&[Condition::messages(max)], timeout)? {
            Some(met) => met.messages(),
            None => Ok(Vec::new()),
        }
    }
}
