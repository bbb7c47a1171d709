//! Recognising work that comes from an erased actor or run.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Provenance;
use crate::cell::CellId;

/// The principal that stands for any actor that has been erased.
pub const ERASED_ACTOR: &str = "actor:erased";

/// Those whose messages a cell must drop, because they are being erased.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ErasedSenders {
    pub actor: Option<CellId>,
    /// The runs' ids.
    pub runs: BTreeSet<String>,
}

impl ErasedSenders {
    fn principal(&self) -> Option<String> {
        Some(format!("actor:{}", self.actor.as_ref()?))
    }

    /// Whether one of them sent or emitted the message that has this cause.
    pub fn have_sent(&self, cause: &Provenance) -> bool {
        match &cause.run {
            Some(run) if cause.source == "run" => self.runs.contains(run),
            _ => self.principal().as_ref() == Some(&cause.source),
        }
    }

    /// Takes the actor's name out of the cause of another's message. Returns whether it was there.
    pub fn anonymise(&self, cause: &mut Provenance) -> bool {
        let erased = self.principal();
        let principals = [Some(&mut cause.principal), cause.emitter.as_mut()];
        let mut was_named = false;
        for principal in principals.into_iter().flatten() {
            if erased.as_ref() == Some(&*principal) {
                *principal = ERASED_ACTOR.into();
                was_named = true;
            }
        }
        was_named
    }
}
