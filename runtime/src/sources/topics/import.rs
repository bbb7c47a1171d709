//! The `topics` import, which serves both actors' turns and runs.

use bytes::Bytes;

use super::{Follower, TopicMail, cell};
use crate::Result;
use crate::base::text;
use crate::cell::CellId;
use crate::run::{EffectRequest, Sender, post};
use crate::sandbox::Guest;
use crate::sandbox::bindings::{Failure, topics};
use crate::store::record;

fn to_topic(sender: &Sender, topic: &str, mail: TopicMail) -> Result<(CellId, Bytes)> {
    let topic = cell(sender.actor.app(), topic, sender.limits)?;
    Ok((topic, record::encode(&mail)))
}

fn follower(sender: &Sender, method: &str) -> Follower {
    Follower {
        class: sender.actor.class().into(),
        name: sender.actor.name().into(),
        method: method.into(),
    }
}

impl topics::Host for Guest {
    async fn follow(&mut self, topic: String, method: String) -> Result<(), Failure> {
        let compose = |sender: &Sender| {
            let follower = follower(sender, &method);
            follower.check(sender.deployment)?;
            to_topic(sender, &topic, TopicMail::Follow(follower))
        };
        let name = format!("{topic} {method}");
        post(self, EffectRequest::new("follow", &name, "null"), compose).await
    }

    async fn unfollow(&mut self, topic: String) -> Result<(), Failure> {
        let compose =
            |sender: &Sender| to_topic(sender, &topic, TopicMail::Unfollow(follower(sender, "")));
        let request = EffectRequest::new("unfollow", &topic, "null");
        post(self, request, compose).await
    }

    async fn emit(&mut self, topic: String, payload: String) -> Result<(), Failure> {
        if let Some(client) = self.client() {
            return Ok(client.emit(topic, payload).await?);
        }
        let compose = |sender: &Sender| {
            let payload = text::payload(&payload, "the message", sender.limits)?;
            let mail = TopicMail::Emit(payload, sender.provenance.clone());
            to_topic(sender, &topic, mail)
        };
        post(self, EffectRequest::new("emit", &topic, &payload), compose).await
    }
}
