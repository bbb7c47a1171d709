//! What a tool call returns: plain data, or parts, which can hold files.

use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::files::Files;
use super::message::{Message, ToolCall};
use super::part::Part;
use crate::base::text;
use crate::blobs::BlobKind;
use crate::{Error, ErrorKind, Limit, Result};

const KNOWN_MEMBERS: &str = "`$parts` must be the result's only member, and a part has `text`, or \
    `media_type`, `name` and one of `data`, `url` and `artifact`";

pub enum ToolOutput {
    /// JSON from the app's own code, which gives parts as `{"$parts": [..]}`.
    /// [`ToolOutput::store_files`] makes it one of the other two.
    Own(String),
    /// JSON that is only data, whatever its members are called. An outside server's is always this,
    /// or it could have the model shown the app's artifacts.
    Data(String),
    Parts(Vec<Part>),
}

#[derive(Serialize, Deserialize)]
struct PartsJson<T> {
    #[serde(rename = "$parts")]
    parts: T,
}

/// JSON as a model reads it: a string as it is, and anything else as JSON.
pub fn output_text(json: &str) -> String {
    let json = text::well_formed(json);
    serde_json::from_str(&json).unwrap_or_else(|_| json.into_owned())
}

fn malformed(fault: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidRequest.error(format!("the tool's `$parts` are malformed: {fault:.500}"))
}

fn has_parts_member(json: &str) -> bool {
    json.starts_with('{') && serde_json::from_str::<PartsJson<IgnoredAny>>(json).is_ok()
}

fn read_parts(json: &str) -> Result<Vec<Part>> {
    text::check_members::<PartsJson<Vec<Part>>>(json, KNOWN_MEMBERS)
        .map_err(|error| malformed(error.message()))?;
    match serde_json::from_str(json) {
        Ok(PartsJson { parts }) => Ok(parts),
        Err(error) => Err(malformed(error.to_string())),
    }
}

impl ToolOutput {
    /// Reads what [`ToolOutput::to_json`] wrote.
    pub fn from_json(json: &str, has_parts: bool) -> Result<Self> {
        if has_parts {
            read_parts(json).map(Self::Parts)
        } else {
            Ok(Self::Data(json.into()))
        }
    }

    /// As the log, a flow and an embedding program get it.
    pub fn to_json(&self) -> String {
        match self {
            Self::Own(json) | Self::Data(json) => json.clone(),
            Self::Parts(parts) => {
                serde_json::to_string(&PartsJson { parts }).expect("parts have a JSON form")
            }
        }
    }

    /// Makes it fit to record: its text is well formed, its parts are checked, and its files are
    /// artifacts. Also returns the digests of those, which last only while something refers to them.
    pub async fn store_files(self, files: Files<'_>) -> Result<(Self, Vec<String>)> {
        let mut parts = match self {
            Self::Own(json) => {
                let json = text::well_formed(&json);
                if !has_parts_member(&json) {
                    return Ok((Self::Data(json.into()), Vec::new()));
                }
                read_parts(&json)?
            }
            Self::Data(json) => {
                let data = Self::Data(text::well_formed(&json).into());
                return Ok((data, Vec::new()));
            }
            Self::Parts(parts) => parts,
        };
        let digests = files.store(&mut parts, BlobKind::Artifacts).await?;
        let stored = Self::Parts(parts);
        let size = stored.to_json().len();
        files.limits.check(Limit::MessageSize, size, "the result")?;
        Ok((stored, digests))
    }

    /// The message that answers `call` with it.
    pub fn into_message(self, call: &ToolCall) -> Message {
        match self {
            Self::Own(json) | Self::Data(json) => Message::result(call, output_text(&json), false),
            Self::Parts(mut parts) => {
                let first_text = parts.first_mut().and_then(|first| first.text.take());
                if first_text.is_some() {
                    parts.remove(0);
                }
                Message {
                    parts,
                    ..Message::result(call, first_text.unwrap_or_default(), false)
                }
            }
        }
    }
}
