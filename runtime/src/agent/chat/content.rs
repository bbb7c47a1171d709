//! Reads the text and the files of a user's message, in the AI SDK's form or in AG-UI's.

use data_url::DataUrl;
use serde::Deserialize;
use serde_json::value::RawValue;

use super::post::{MAX_ITEMS, Tail, malformed};
use crate::agent::message::Message;
use crate::agent::part::Part;
use crate::base::text;
use crate::{ErrorKind, Result};

/// About a third of the tokens that a run may send by default.
const MAX_TEXT_BYTES: usize = 128 << 10;
const MAX_FILES: usize = 20;
const MAX_NAME_BYTES: usize = 255;
const MAX_URL_BYTES: usize = 8 << 10;
const UNKNOWN_TYPE: &str = "application/octet-stream";

/// A part in any of the forms. It has no member for an artifact, since a user who could name one
/// would be shown another user's file.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct ClientPart<'a> {
    #[serde(rename = "type")]
    kind: String,
    text: Option<String>,
    #[serde(alias = "mimeType")]
    media_type: Option<String>,
    filename: Option<String>,
    url: Option<String>,
    /// The AI SDK's `data-*` parts have any JSON here, and AG-UI's `binary` has base64.
    #[serde(borrow)]
    data: Option<&'a RawValue>,
    source: Option<Source>,
}

/// Where AG-UI has a file.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Source {
    #[serde(rename = "type")]
    kind: String,
    value: String,
    mime_type: Option<String>,
}

/// `content` is a text, or a list of parts.
pub fn read(content: Option<&RawValue>) -> Result<Message> {
    let json = content.map_or("[]", RawValue::get);
    let message = if json.starts_with('"') {
        Message::user(serde_json::from_str(json).map_err(malformed)?)
    } else {
        from_parts(serde_json::from_str(json).map_err(malformed)?)?
    };
    if message.text.trim().is_empty() && message.parts.is_empty() {
        return Err(malformed("the message has neither text nor a file"));
    }
    if message.text.len() > MAX_TEXT_BYTES || message.parts.len() > MAX_FILES {
        return Err(ErrorKind::LimitExceeded.error(format!(
            "a message can have {MAX_TEXT_BYTES} bytes of text and {MAX_FILES} files; send less"
        )));
    }
    Ok(message)
}

fn from_parts(parts: Tail<ClientPart>) -> Result<Message> {
    if parts.has_dropped {
        return Err(malformed(format!("the message has over {MAX_ITEMS} parts")));
    }
    let mut texts = Vec::new();
    let mut files = Vec::new();
    for part in parts.items {
        match part.kind.as_str() {
            "text" => texts.extend(part.text),
            "file" | "binary" | "image" | "audio" | "video" | "document" => {
                files.push(part.into_file()?);
            }
            // Other parts are for the page, such as the AI SDK's `data-*`.
            _ => {}
        }
    }
    Ok(Message {
        parts: files,
        ..Message::user(texts.join("\n\n"))
    })
}

impl ClientPart<'_> {
    fn into_file(self) -> Result<Part> {
        let mut media_type = self.media_type;
        let mut file = match (self.source, self.url, self.data) {
            (Some(source), ..) => {
                media_type = source.mime_type;
                match source.kind.as_str() {
                    "data" => from_base64(source.value),
                    "url" => from_url(source.value)?,
                    _ => return Err(malformed("a file's `source` must be `data` or `url`")),
                }
            }
            (None, Some(url), _) => from_url(url)?,
            (None, None, Some(data)) => {
                from_base64(serde_json::from_str(data.get()).map_err(malformed)?)
            }
            (None, None, None) => return Err(malformed("a file has neither a URL nor data")),
        };
        // A browser gives no type for a file whose extension it does not know.
        let media_type = media_type.filter(|given| !given.is_empty());
        let media_type = media_type.or(file.media_type);
        let media_type = media_type.unwrap_or_else(|| UNKNOWN_TYPE.into());
        if media_type.len() > MAX_NAME_BYTES {
            return Err(malformed("a file's media type is too long"));
        }
        file.media_type = Some(media_type);
        file.name = self
            .filename
            .map(|name| text::excerpt(&name, MAX_NAME_BYTES));
        Ok(file)
    }
}

fn from_base64(data: String) -> Part {
    Part {
        data: Some(data),
        ..Part::default()
    }
}

fn from_url(url: String) -> Result<Part> {
    if let Ok(data_url) = DataUrl::process(&url) {
        let (bytes, _) = data_url
            .decode_to_vec()
            .map_err(|_| malformed("a file's data URL is not valid base64"))?;
        return Ok(Part::of_bytes(&data_url.mime_type().to_string(), &bytes));
    }
    if url.len() > MAX_URL_BYTES {
        return Err(malformed("a file's URL is too long"));
    }
    Ok(Part {
        url: Some(url),
        ..Part::default()
    })
}
