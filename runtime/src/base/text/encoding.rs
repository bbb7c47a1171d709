//! Reading bytes as text.

use crate::{ErrorKind, Result};

/// Decodes UTF-8, or UTF-16 that begins with a byte-order mark. Any such mark is dropped.
///
/// ASCII that was saved as UTF-16 without a mark is valid UTF-8, with a NUL beside each letter.
/// Parsers refuse that, and [`nul_hint`] explains why. What has no parser uses [`refuse_nul`].
pub fn decode(bytes: &[u8]) -> Result<String> {
    let (text, encoding, is_malformed) = encoding_rs::UTF_8.decode(bytes);
    if is_malformed {
        let valid = text
            .split(char::REPLACEMENT_CHARACTER)
            .next()
            .unwrap_or_default();
        let line = valid.matches('\n').count() + 1;
        let encoding = encoding.name();
        return Err(ErrorKind::InvalidRequest.error(format!(
            "line {line} is not valid {encoding}; \
             save the text in the UTF-8 encoding, or as UTF-16 with a byte-order mark"
        )));
    }
    Ok(text.into_owned())
}

/// An addition to a parser's error about `text`, which is empty unless `text` has a NUL.
pub fn nul_hint(text: &str) -> &'static str {
    if text.contains('\0') {
        "; it has NUL characters, as UTF-16 without a byte-order mark does, so save it as UTF-8"
    } else {
        ""
    }
}

/// Refuses a value that has a NUL. `what` names the value, which the error does not quote.
pub fn refuse_nul(text: &str, what: impl std::fmt::Display) -> Result<()> {
    match nul_hint(text) {
        "" => Ok(()),
        hint => Err(ErrorKind::InvalidRequest.error(format!("{what} is refused{hint}"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Limits;
    use crate::base::text::payload;

    /// In both byte orders.
    fn utf_16(text: &str) -> [Vec<u8>; 2] {
        [
            text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        ]
    }

    #[test]
    fn utf_8_and_marked_utf_16_decode_to_the_same_text() {
        let text = "name = \"é😀\"";
        let marked = format!("\u{feff}{text}");
        let [little, big] = utf_16(&marked);
        for bytes in [text.as_bytes(), marked.as_bytes(), &little[..], &big[..]] {
            assert_eq!(decode(bytes).unwrap(), text);
        }
    }

    #[test]
    fn malformed_text_is_refused_with_its_line_and_the_fix() {
        let error = decode(b"a\nb\xe9").unwrap_err();
        assert!(error.message().starts_with("line 2 is not valid UTF-8"));
        let error = decode(b"\xff\xfea\0b").unwrap_err();
        assert!(error.message().starts_with("line 1 is not valid UTF-16LE"));
        for bytes in utf_16("name = \"é\"") {
            let error = decode(&bytes).unwrap_err();
            assert!(error.message().contains("UTF-16 with a byte-order mark"));
        }
    }

    #[test]
    fn ascii_in_unmarked_utf_16_is_refused_as_json_and_as_a_plain_value() {
        for json in ["1", "\"text\"", "{\"a\": 1}", " "] {
            for bytes in utf_16(json) {
                let text = decode(&bytes).unwrap();
                let as_json = payload(&text, "it", &Limits::default()).unwrap_err();
                let as_value = refuse_nul(&text, "it").unwrap_err();
                for error in [as_json, as_value] {
                    let message = error.message();
                    assert!(message.contains("without a byte-order mark"), "{message}");
                }
            }
        }
    }
}
