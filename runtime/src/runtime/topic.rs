//! The handle of a topic.

use serde::Serialize;

use super::{App, Run};
use crate::base::text::to_json;
use crate::sources::Topics;
use crate::{Follower, Page, Paging, Result, TopicDeadLetter, TopicInfo, TopicSummary};

/// One topic of an app.
#[derive(Clone)]
pub struct Topic {
    pub(super) app: App,
    pub(super) name: String,
    pub(super) idempotency_key: Option<String>,
}

impl App {
    /// The app's topics that have dead letters, by name.
    pub async fn topics_with_dead_letters(&self, paging: &Paging) -> Result<Page<TopicSummary>> {
        self.parts()
            .topics
            .with_dead_letters(&self.name, paging)
            .await
    }
}

impl Topic {
    /// Returns a handle whose emit is idempotent. For 24 hours, a repeat with this key emits
    /// nothing, and returns the first message's number.
    pub fn idempotency_key(&self, key: impl Into<String>) -> Self {
        Self {
            idempotency_key: Some(key.into()),
            ..self.clone()
        }
    }

    /// The topic's counters.
    pub async fn info(&self) -> Result<TopicInfo> {
        self.topics().info(&self.app.name, &self.name).await
    }

    /// Durably stores a message for all of the topic's followers, and returns the message's number.
    pub async fn emit(&self, payload: impl Serialize) -> Result<u64> {
        let payload = to_json(payload)?;
        self.emit_json(&payload).await
    }

    /// As [`Topic::emit`], with the payload as JSON text.
    pub async fn emit_json(&self, payload: &str) -> Result<u64> {
        let app = &self.app;
        let key = self.idempotency_key.as_deref();
        app.check_may_use_key(key)?;
        self.topics()
            .emit(&app.name, &self.name, payload, key, app.provenance())
            .await
    }

    /// Adds up to 10,000 followers, who get the messages from the next one on.
    pub async fn follow(&self, followers: Vec<Follower>) -> Result<()> {
        self.topics()
            .follow(&self.app.name, &self.name, followers)
            .await
    }

    /// Removes a follower.
    pub async fn unfollow(&self, class: &str, name: &str) -> Result<()> {
        self.topics()
            .unfollow(&self.app.name, &self.name, class, name)
            .await
    }

    /// The topic's followers, by class and then by name.
    pub async fn followers(&self, paging: &Paging) -> Result<Page<Follower>> {
        let mut page = self
            .topics()
            .followers(&self.app.name, &self.name, paging)
            .await?;
        for follower in &mut page.items {
            follower.class = self.app.shown_class(&follower.class);
        }
        Ok(page)
    }

    /// The messages for which one of the topic's subscriptions could not start a run, the oldest
    /// first.
    pub async fn dead_letters(&self, paging: &Paging) -> Result<Page<TopicDeadLetter>> {
        self.topics()
            .dead_letters(&self.app.name, &self.name, paging)
            .await
    }

    /// Starts a dead letter's run, using the subscription that is deployed now. If that fails, the
    /// dead letter stays.
    pub async fn redrive(&self, seq: u64) -> Result<Run> {
        let topics = self.topics();
        let id = topics
            .redrive(&self.app.name, &self.name, seq, self.app.by())
            .await?;
        Ok(self.app.run(id))
    }

    /// Drops a dead letter.
    pub async fn discard(&self, seq: u64) -> Result<()> {
        self.topics()
            .discard(&self.app.name, &self.name, seq, self.app.by())
            .await
    }

    fn topics(&self) -> &Topics {
        &self.app.parts().topics
    }
}
