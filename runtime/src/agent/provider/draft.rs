//! A model's answer while it is being received.

use std::collections::HashSet;

use serde_json::Value;

use super::Fault;
use crate::agent::message::{Message, Reply, Stop, ToolCall, tokens_in_text};
use crate::manifest::{BilledTokens, Prices};
use crate::metering::Usage;
use crate::sandbox::egress::Scrubber;

/// The most tool calls and blocks of reasoning that one answer can have.
const MAX_PARTS: usize = 512;

#[derive(Default)]
pub struct Draft {
    pub(super) text: String,
    /// The tool calls, each with the index by which the stream refers to it.
    pub(super) calls: Vec<(Option<u64>, ToolCall)>,
    /// What the provider wants back with the message, in a form that only its own code reads.
    pub(super) thinking: Vec<Value>,
    /// The reasoning that can be read, for the run's feed. It only grows.
    pub(super) reasoning: String,
    /// The size of all output that is no part of the message, for an estimate of its tokens.
    pub(super) reasoning_bytes: usize,
    /// The embeddings, in the order of their texts.
    pub(super) vectors: Vec<Vec<f32>>,
    pub(super) stop: Option<Stop>,
    pub(super) was_streamed: bool,
    /// Why the answer, though it is whole and charged, must not be used.
    pub(super) failure: Option<Fault>,
    /// Includes `tokens_cached` and `tokens_written`. Providers report running totals, so each
    /// reported figure replaces the one before.
    pub(super) tokens_in: Option<u64>,
    /// Read from the provider's cache.
    pub(super) tokens_cached: u64,
    /// Written to the provider's cache.
    pub(super) tokens_written: u64,
    /// Those of `tokens_written` that the cache keeps for an hour, which cost more.
    pub(super) tokens_written_1h: u64,
    /// What a cached token costs at this provider, in percent of the input price, if that is the
    /// same for all its models.
    pub(super) cached_price_percent: Option<u64>,
    /// Includes the tokens of reasoning.
    pub(super) tokens_out: Option<u64>,
}

impl Draft {
    pub fn vectors(&self) -> &[Vec<f32>] {
        &self.vectors
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn reasoning(&self) -> &str {
        &self.reasoning
    }

    pub(super) fn add_reasoning(&mut self, text: &str) {
        self.reasoning.push_str(text);
        self.reasoning_bytes += text.len();
    }

    /// Takes the model to have begun, and to have written at least so many tokens.
    pub fn assume_tokens_out(&mut self, tokens: u64) {
        self.tokens_in.get_or_insert(0);
        self.tokens_out = self.tokens_out.max(Some(tokens));
    }

    /// Whether the model stopped because it had reached the cap on its tokens.
    pub fn is_cut_off(&self) -> bool {
        self.stop == Some(Stop::Length)
    }

    /// Why an answer that has arrived whole must not be used.
    pub fn take_failure(&mut self) -> Option<Fault> {
        self.failure.take()
    }

    /// Ends the answer with a stop reason that is not known to mean success. Reading goes on, since
    /// the usage may follow.
    pub(super) fn fail_with(&mut self, reason: &str) {
        self.stop = Some(Stop::End);
        self.failure = Some(Fault::temporary(
            "unfinished_answer",
            format_args!("its answer ended with `{reason:.200}`"),
        ));
    }

    /// Ends the answer as a refusal. `reason` becomes its text, if it has none.
    pub(super) fn decline(&mut self, reason: &str) {
        self.stop = Some(Stop::Refusal);
        self.calls.clear();
        if self.text.is_empty() {
            self.text.push_str(reason);
        }
    }

    pub fn was_streamed(&self) -> bool {
        self.was_streamed
    }

    pub fn has_begun(&self) -> bool {
        self.bytes() > 0 || self.stop.is_some() || self.tokens_in.is_some()
    }

    fn bytes(&self) -> usize {
        let call_bytes: usize = self
            .calls
            .iter()
            .map(|(_, call)| call.name.len() + call.arguments.len())
            .sum();
        self.text.len() + self.reasoning_bytes + call_bytes
    }

    pub(super) fn check_parts(&self) -> Result<(), Fault> {
        if self.calls.len() + self.thinking.len() > MAX_PARTS {
            return Err(Fault::permanent(
                "malformed_answer",
                format_args!("its answer has over {MAX_PARTS} parts"),
            ));
        }
        Ok(())
    }

    /// What to charge. A call that was refused is free. One that broke off costs its input and the
    /// output that had arrived.
    pub fn usage(&self, prices: &Prices, estimate_in: u64, is_whole: bool) -> Usage {
        if !self.has_begun() {
            return Usage::default();
        }
        let reported_in = self.tokens_in.filter(|tokens| *tokens > 0);
        let estimate_out = tokens_in_text(self.bytes());
        let reported_out = self
            .tokens_out
            .filter(|tokens| (is_whole && *tokens > 0) || *tokens >= estimate_out);
        let tokens_in = reported_in.unwrap_or(estimate_in);
        let tokens_out = reported_out.unwrap_or(estimate_out);
        let tokens_cached = self.tokens_cached.min(tokens_in);
        let cost_nanousd = prices.cost(&BilledTokens {
            input: tokens_in,
            cached: tokens_cached,
            written: self.tokens_written,
            written_1h: self.tokens_written_1h,
            output: tokens_out,
            cached_price_percent: self.cached_price_percent,
        });
        let estimated = reported_in.is_none() || reported_out.is_none();
        Usage {
            model_calls: 1,
            tool_calls: 0,
            tokens_in,
            tokens_cached,
            tokens_out,
            cost_nanousd,
            estimated,
        }
    }

    /// Scrubs secrets from the answer again, since a stream can split one between two events.
    pub fn into_reply(self, usage: Usage, scrubber: &Scrubber, effect: u64) -> Reply {
        let mut ids = HashSet::new();
        let mut tool_calls = Vec::new();
        for (position, (_, mut call)) in self.calls.into_iter().enumerate() {
            if call.id.is_empty() || !ids.insert(call.id.clone()) {
                call.id = format!("call_{effect}_{position}");
            }
            call.arguments = scrubber.clean(&call.arguments);
            tool_calls.push(call);
        }
        let scrub = |block: Value| serde_json::from_str(&scrubber.clean(&block.to_string())).ok();
        let message = Message {
            text: scrubber.clean(&self.text),
            tool_calls,
            thinking: self.thinking.into_iter().filter_map(scrub).collect(),
            ..Message::default()
        };
        Reply {
            message,
            stop: self.stop.unwrap_or(Stop::End),
            usage,
        }
    }
}
