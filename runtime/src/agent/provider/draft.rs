//! A model's answer, while it is put together.

use std::collections::HashSet;

use serde_json::Value;

use super::Fault;
use crate::agent::message::{Message, Reply, Stop, ToolCall};
use crate::manifest::Prices;
use crate::metering::{Usage, cost};
use crate::sandbox::egress::Scrubber;

const MAX_PARTS: usize = 512;
const BYTES_PER_TOKEN: usize = 4;

#[derive(Default)]
pub struct Draft {
    pub(super) text: String,
    /// Each with the index by which the stream names it.
    pub(super) calls: Vec<(Option<u64>, ToolCall)>,
    pub(super) thinking: Vec<Value>,
    /// Of reasoning, which counts as output.
    pub(super) unseen_bytes: usize,
    pub(super) stop: Option<Stop>,
    /// Figures are totals, so a later one replaces an earlier. This one includes the next two.
    pub(super) tokens_in: Option<u64>,
    pub(super) tokens_cached: u64,
    pub(super) tokens_written: u64,
    pub(super) tokens_out: Option<u64>,
}

impl Draft {
    /// A guess, for want of the provider's tokeniser.
    pub fn estimate(bytes: usize) -> u64 {
        bytes.div_ceil(BYTES_PER_TOKEN) as u64
    }

    pub fn has_begun(&self) -> bool {
        self.bytes() > 0 || self.stop.is_some() || self.tokens_in.is_some()
    }

    fn bytes(&self) -> usize {
        self.text.len()
            + self.unseen_bytes
            + self
                .calls
                .iter()
                .map(|(_, call)| call.name.len() + call.arguments.len())
                .sum::<usize>()
    }

    pub(super) fn check_parts(&self) -> Result<(), Fault> {
        let too_many = || {
            Fault::permanent(
                "malformed_answer",
                format_args!("its answer has over {MAX_PARTS} parts"),
            )
        };
        if self.calls.len() + self.thinking.len() <= MAX_PARTS {
            Ok(())
        } else {
            Err(too_many())
        }
    }

    /// What to charge. A call that was refused is free; one that broke off costs its input and what was seen.
    pub fn usage(&self, prices: &Prices, estimate_in: u64, is_whole: bool) -> Usage {
        if !self.has_begun() {
            return Usage::default();
        }
        let reported_in = self.tokens_in.filter(|tokens| *tokens > 0);
        let seen = Self::estimate(self.bytes());
        let reported_out = self
            .tokens_out
            .filter(|tokens| (is_whole && *tokens > 0) || *tokens >= seen);
        let tokens_in = reported_in.unwrap_or(estimate_in);
        let tokens_out = reported_out.unwrap_or(seen);
        let tokens_cached = self.tokens_cached.min(tokens_in);
        let written = self.tokens_written.min(tokens_in - tokens_cached);
        let parts = [
            (tokens_in - tokens_cached - written, prices.input),
            (tokens_cached, prices.cached_input.or(prices.input)),
            (written, prices.cache_write.or(prices.input)),
            (tokens_out, prices.output),
        ];
        let cost_nanousd = parts
            .into_iter()
            .map(|(tokens, price)| cost(tokens, price.unwrap_or_default().nanos()))
            .fold(0, u64::saturating_add);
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

    /// It is searched for secrets again, since a stream can split one between two events.
    pub fn into_reply(self, usage: Usage, scrubber: &Scrubber, effect: u64) -> Reply {
        let mut ids = HashSet::new();
        let call = |(place, (_, mut call)): (usize, (_, ToolCall))| {
            if call.id.is_empty() || !ids.insert(call.id.clone()) {
                call.id = format!("call_{effect}_{place}");
            }
            ToolCall {
                arguments: scrubber.clean(&call.arguments),
                ..call
            }
        };
        let text = scrubber.clean(&self.text);
        let tool_calls = self.calls.into_iter().enumerate().map(call).collect();
        let clean = |block: Value| serde_json::from_str(&scrubber.clean(&block.to_string())).ok();
        let message = Message {
            text,
            tool_calls,
            thinking: self.thinking.into_iter().filter_map(clean).collect(),
            ..Message::default()
        };
        Reply {
            message,
            stop: self.stop.unwrap_or(Stop::End),
            usage,
        }
    }
}
