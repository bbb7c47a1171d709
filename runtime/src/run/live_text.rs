//! The text that runs' models are writing, for clients that follow it live. None of it is stored.

use std::collections::{HashMap, VecDeque};

use parking_lot::Mutex;

use crate::Timestamp;
use crate::cell::CellId;
use crate::feed::Feed;

const BUFFER_BYTES: usize = 128 << 10;
/// Beyond this many, the oldest that nobody is using are dropped.
const KEPT: usize = 1024;

#[derive(Default)]
pub struct LiveText(Mutex<(HashMap<CellId, Feed>, VecDeque<CellId>)>);

impl LiveText {
    /// Numbers begin from the time, so that they also grow across restarts.
    pub fn feed(&self, run: &CellId, now: Timestamp) -> Feed {
        let (feeds, order) = &mut *self.0.lock();
        if let Some(feed) = feeds.get(run) {
            return feed.clone();
        }
        // Two at a time, so that it shrinks again after a crowd.
        for _ in 0..order.len().saturating_sub(KEPT).min(2) {
            let Some(oldest) = order.pop_front() else { break };
            if feeds.get(&oldest).is_some_and(Feed::is_shared) {
                order.push_back(oldest)
            } else {
                drop(feeds.remove(&oldest))
            }
        }
        order.push_back(run.clone());
        feeds.entry(run.clone()).or_insert(Feed::new(now.unix_ms() * 1000, BUFFER_BYTES)).clone()
    }
}
