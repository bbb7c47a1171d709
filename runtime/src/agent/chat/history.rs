//! Reading a conversation's newest messages, and the effect that gives them to a run's own library.

use serde::Deserialize;
use serde_json::Value;

use super::render::{self, Audience, Format, Shown};
use crate::actor::conversations::{self, Head};
use crate::agent::files::Files;
use crate::agent::message::{Message, Role};
use crate::base::{numbers, text};
use crate::cell::View;
use crate::run::{Answer, EffectRequest, EffectResult, Effects, RunContext, answer_of, refuse};
use crate::store::record;
use crate::{ErrorKind, Result};

const DEFAULT_MESSAGES: usize = 100;
const MAX_MESSAGES: usize = 1000;
const MAX_BYTES: usize = 4 << 20;
/// The most bytes of files that a run gets. A replay must get the same, so this cannot change.
const MAX_FILE_BYTES: usize = 16 << 20;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Options {
    last: Option<usize>,
    format: Option<Format>,
}

/// About `count` of the newest messages before `end`. If older ones are left out, it begins with
/// one of the user's, since an answer has its id from that, and providers refuse a result without
/// its call. So there are fewer, or more if the last answer alone is that long.
pub async fn read_recent(actor: &View, head: &Head, end: u64, count: usize) -> Result<Vec<Shown>> {
    let mut messages = read_newest(actor, head, end, count.min(MAX_MESSAGES)).await?;
    let first = messages
        .iter()
        .position(|(position, message)| *position == 0 || message.role == Role::User);
    if let Some(first) = first {
        messages.drain(..first);
    } else if !messages.is_empty() {
        let mut more = read_newest(actor, head, end, MAX_MESSAGES).await?;
        let question = more
            .iter()
            .rposition(|(_, message)| message.role == Role::User);
        if let Some(question) = question {
            messages = more.split_off(question);
        }
    }
    let shown = messages
        .into_iter()
        .map(|(position, message)| Shown::Message(position, Box::new(message)));
    Ok(shown.collect())
}

async fn read_newest(
    actor: &View,
    head: &Head,
    end: u64,
    count: usize,
) -> Result<Vec<(u64, Message)>> {
    let mut messages = Vec::new();
    for (position, json) in head.newest(actor, end, count, MAX_BYTES).await? {
        let message: Message = serde_json::from_slice(&json).map_err(record::damaged)?;
        messages.push((position, message));
        tokio::task::consume_budget().await;
    }
    Ok(messages)
}

/// Performs the `history` effect.
///
/// The log has the messages as the guest gets them, so a replay does not depend on what has become
/// of the conversation. Of each file it has only the digest.
pub async fn history_effect(
    effects: &mut Effects,
    conversation: &str,
    options_json: &str,
) -> EffectResult<Answer> {
    let limits = effects.context().limits();
    conversations::check_name(conversation, limits).map_err(refuse)?;
    let options: Options = text::options(options_json).map_err(refuse)?;
    let format = options.format.unwrap_or(Format::Torpor);
    let count = options.last.unwrap_or(DEFAULT_MESSAGES);
    if count > MAX_MESSAGES {
        let message = format!("`last` can be at most {MAX_MESSAGES}");
        return Err(refuse(ErrorKind::InvalidRequest.error(message)));
    }

    let request = EffectRequest::new("history", conversation, options_json);
    let recorded = async {
        let effect = effects.begin(request).await?;
        let rendered = render_recent(effects.context(), conversation, format, count).await?;
        let files = render::artifacts(&rendered);
        let json = numbers::to_string(&rendered);
        effect.complete_with_files(effects, Ok(json), files).await
    };
    let json = answer_of(recorded.await)?.map_err(refuse)?;
    let mut rendered: Value = numbers::parse(&json)?;
    let files = Files::of(effects.context());
    render::inline_files(files, format, &mut rendered, MAX_FILE_BYTES).await?;
    Ok(Ok(numbers::to_string(&rendered)))
}

async fn render_recent(
    context: &RunContext,
    conversation: &str,
    format: Format,
    count: usize,
) -> Result<Value> {
    let actor = context.cells().view(&context.actor()).await?;
    let shown = match conversations::head(&actor, conversation).await? {
        Some(head) => read_recent(&actor, &head, head.messages, count).await?,
        None => Vec::new(),
    };
    Ok(render::messages(format, Audience::Model, &shown))
}
