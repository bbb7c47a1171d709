//! The body of a request or a response.

use std::fmt;
use std::io::{self, Cursor, Read};

use serde::de::DeserializeOwned;

use crate::{Error, Result};

/// Bytes that are either all there, or made as they are read. Read it in pieces with [`Read`].
///
/// A request's body can be a response's, and is then passed on as it arrives.
pub struct Body(Source);

enum Source {
    Whole(Cursor<Vec<u8>>),
    Streamed(Box<dyn Read>),
}

impl Body {
    /// A body that is sent as `reader` gives it. An error cuts the client's connection off.
    pub fn from_reader(reader: impl Read + 'static) -> Self {
        Self(Source::Streamed(Box::new(reader)))
    }

    /// A body of which each chunk is sent before the next is asked for. An error cuts the client's
    /// connection off.
    pub fn from_chunks<C: Into<Vec<u8>>>(
        chunks: impl IntoIterator<Item = Result<C>, IntoIter: 'static>,
    ) -> Self {
        Self::from_reader(Chunks {
            current: Cursor::default(),
            rest: chunks.into_iter(),
        })
    }

    /// Waits for all of it.
    pub fn bytes(mut self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.read_to_end(&mut bytes)?;
        Ok(bytes)
    }

    /// Waits for all of it, which must be UTF-8.
    pub fn text(self) -> Result<String> {
        String::from_utf8(self.bytes()?).map_err(malformed)
    }

    /// Waits for all of it, which must be JSON that fits `T`.
    pub fn json<T: DeserializeOwned>(self) -> Result<T> {
        // Unlike the host's JSON, this may be nested to any depth, so serde's limit stays on.
        serde_json::from_slice(&self.bytes()?).map_err(malformed)
    }

    /// How many bytes are left, if that is known.
    pub(super) fn known_length(&self) -> Option<u64> {
        match &self.0 {
            Source::Whole(bytes) => Some(bytes.get_ref().len() as u64 - bytes.position()),
            Source::Streamed(_) => None,
        }
    }
}

fn malformed(cause: impl fmt::Display) -> Error {
    Error::new(
        "invalid_request",
        format_args!("the request's body does not fit: {cause}"),
    )
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match &mut self.0 {
            Source::Whole(bytes) => bytes.read(buffer),
            Source::Streamed(reader) => reader.read(buffer),
        }
    }
}

struct Chunks<I> {
    current: Cursor<Vec<u8>>,
    rest: I,
}

impl<C: Into<Vec<u8>>, I: Iterator<Item = Result<C>>> Read for Chunks<I> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.current.position() == self.current.get_ref().len() as u64 {
            match self.rest.next() {
                Some(Ok(chunk)) => self.current = Cursor::new(chunk.into()),
                Some(Err(error)) => return Err(io::Error::other(error.to_string())),
                None => return Ok(0),
            }
        }
        self.current.read(buffer)
    }
}

impl fmt::Debug for Body {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Body").finish_non_exhaustive()
    }
}

impl Default for Body {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl From<Vec<u8>> for Body {
    fn from(bytes: Vec<u8>) -> Self {
        Self(Source::Whole(Cursor::new(bytes)))
    }
}

impl From<String> for Body {
    fn from(text: String) -> Self {
        text.into_bytes().into()
    }
}

impl From<&str> for Body {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl From<()> for Body {
    fn from((): ()) -> Self {
        Self::default()
    }
}
