//! Positions: how far a client has read, as text that it can pass to any node.
//!
//! A position names no run. It only chooses among the children that the feed's run has, so a client
//! that makes one up can reach nothing else.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::{Deserialize, Serialize};

use super::options::Filter;
use crate::{Error, ErrorKind, Result};

/// Separates an approval's id from a position that has been added to it.
pub const APPROVAL_SEPARATOR: char = '~';
/// Begins every position. No run's id, and so no approval's, begins with it.
const PREFIX: &str = "p";
const MAX_BYTES: usize = 8 << 10;

/// How far a client has read of one run. Clients keep these, and they are encoded by position, so a
/// change of fields needs a new [`PREFIX`].
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Place {
    /// The start of the run's id.
    pub run: u32,
    /// The first entry that has not been passed.
    pub next: u64,
    /// How many events the client has of that entry, or of the end of the `open` call.
    pub given: usize,
    /// A later entry, whose call the client has had while it was being written.
    pub early: Option<u64>,
    pub open: Option<OpenCall>,
}

/// What a client has of a call that was still being written.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct OpenCall {
    pub effect: u64,
    pub reasoning: Prefix,
    pub text: Prefix,
}

/// The start of a text. It is known by its content, since an attempt leaves no trace in a crash.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Prefix {
    pub bytes: usize,
    pub checksum: u32,
}

impl Place {
    /// The place without what it says of hidden text. A client must not get that text's checksum,
    /// nor learn whether a checksum that it has guessed is right.
    pub fn without_hidden(&self, filter: &Filter) -> Self {
        let mut place = self.clone();
        if let Some(open) = &mut place.open {
            if filter.hides_text {
                open.text = Prefix::default();
            }
            if filter.hides_text || filter.hides_reasoning {
                open.reasoning = Prefix::default();
            }
        }
        place
    }
}

impl Prefix {
    pub fn extend(&mut self, piece: &[u8]) {
        let mut hasher = crc32fast::Hasher::new_with_initial(self.checksum);
        hasher.update(piece);
        self.checksum = hasher.finalize();
        self.bytes = self.bytes.saturating_add(piece.len());
    }

    /// What follows this prefix in `text`, if `text` begins with it.
    pub fn rest_of(self, text: &str) -> Option<&str> {
        let (start, rest) = text.split_at_checked(self.bytes)?;
        (crc32fast::hash(start.as_bytes()) == self.checksum).then_some(rest)
    }
}

impl OpenCall {
    pub fn is_start_of(&self, effect: u64, reasoning: &str, text: &str) -> bool {
        self.effect == effect
            && self.reasoning.rest_of(reasoning).is_some()
            && self.text.rest_of(text).is_some()
    }
}

/// What [`Place::run`] has of a run's id.
pub fn short_id(run: &str) -> u32 {
    u32::from_str_radix(run.get(..8).unwrap_or_default(), 16).unwrap_or_default()
}

/// `places` has the feed's own run first, and each other run after its parent.
pub fn encode(places: &[Place]) -> String {
    let bytes = postcard::to_stdvec(places).unwrap_or_default();
    format!("{PREFIX}{}", URL_SAFE_NO_PAD.encode(bytes))
}

/// Where a client asks to begin.
pub enum After {
    Places(Vec<Place>),
    /// The request for the approval with this id.
    Approval(String),
}

impl After {
    pub fn parse(after: &str) -> Result<Self> {
        let after = after.rsplit(APPROVAL_SEPARATOR).next().unwrap_or(after);
        if after.len() > MAX_BYTES {
            return Err(unknown_position());
        }
        let Some(encoded) = after.strip_prefix(PREFIX) else {
            return Ok(Self::Approval(after.into()));
        };
        let bytes = URL_SAFE_NO_PAD
            .decode(encoded)
            .map_err(|_| unknown_position())?;
        let places = postcard::from_bytes(&bytes).map_err(|_| unknown_position())?;
        Ok(Self::Places(places))
    }
}

pub fn unknown_position() -> Error {
    ErrorKind::InvalidRequest.error(
        "`after` or Last-Event-ID is no position or approval of this run's feed; \
         leave it out to read from the start",
    )
}
