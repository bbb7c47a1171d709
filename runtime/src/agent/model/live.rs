//! Showing an answer in its run's feed while it arrives.

use crate::manifest::Model;
use crate::run::feed::Speaker;
use crate::sandbox::egress::Scrubber;

/// Passes on the pieces of one attempt, without the model's secrets.
pub struct LiveAnswer {
    /// `None` if the answer is not shown.
    pub speaker: Option<Speaker>,
    reasoning: Scrubber,
    text: Scrubber,
}

impl LiveAnswer {
    pub fn new(speaker: Option<Speaker>, model: &Model) -> Self {
        let scrubber = super::call::scrubber_of(model);
        Self {
            speaker,
            reasoning: scrubber.clone(),
            text: scrubber,
        }
    }

    pub fn push(&mut self, reasoning: &str, text: &str) {
        self.show(reasoning, text, false);
    }

    /// Shows what was held back because it might have been the start of a secret.
    pub fn flush(&mut self) {
        self.show("", "", true);
    }

    fn show(&mut self, reasoning: &str, text: &str, is_last: bool) {
        let Some(speaker) = &self.speaker else {
            return;
        };
        let reasoning = self.reasoning.push(reasoning.as_bytes(), is_last);
        let text = self.text.push(text.as_bytes(), is_last);
        speaker.push(
            &String::from_utf8_lossy(&reasoning),
            &String::from_utf8_lossy(&text),
        );
    }
}
