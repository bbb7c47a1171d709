//! Finding the logged calls that are made again.
//!
//! A guest's own call within a step or a tool is logged at once, but counts only when that work
//! ends. After a failure or a crash the work begins again, and the model may say something else.

use crate::run::log::Event;

#[derive(Default)]
pub struct Repeats {
    /// The calls whose step or tool has not ended.
    unsettled: Vec<Unsettled>,
    /// The last effect that had an outcome. A request's call is logged just after that.
    last_outcome: Option<u64>,
}

struct Unsettled {
    seq: u64,
    effect: u64,
    /// Whether the step has failed. The run then either goes on, or is retried.
    has_failed: bool,
}

impl Repeats {
    /// Takes the entry `seq`, and returns the entries of the calls that no longer count.
    pub fn apply(&mut self, seq: u64, event: &Event) -> Vec<u64> {
        match event {
            Event::ModelCalled { effect, .. } if self.last_outcome != Some(*effect) => {
                self.unsettled.push(Unsettled {
                    seq,
                    effect: *effect,
                    has_failed: false,
                });
            }
            Event::EffectOutcome { effect, .. } => {
                self.last_outcome = Some(effect.number);
                self.unsettled.retain(|call| call.effect != effect.number);
            }
            Event::EffectCompleted { effect, .. } if effect.kind == "tool" => {
                self.unsettled.clear();
            }
            Event::EffectCompleted { effect, .. } => self
                .unsettled
                .retain(|call| call.effect != effect.number && !call.has_failed),
            Event::EffectFailed { effect, .. } => {
                for call in &mut self.unsettled {
                    call.has_failed |= call.effect == effect.number;
                }
            }
            Event::EffectRetrying { effect, .. } => {
                return self.take(|call| call.seq < seq && call.effect == effect.number);
            }
            Event::Retrying { .. } => return self.take(|call| call.seq < seq),
            Event::Leased { .. } => return self.take(|call| call.seq < seq && !call.has_failed),
            _ => {}
        }
        Vec::new()
    }

    fn take(&mut self, is_repeated: impl Fn(&Unsettled) -> bool) -> Vec<u64> {
        let repeated = self.unsettled.extract_if(.., |call| is_repeated(call));
        repeated.map(|call| call.seq).collect()
    }
}
