//! Reading a streamed answer, which comes as server-sent events.

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use serde_json::Value;
use sse_stream::SseStream;

use super::{Draft, Fault, Reader};
use crate::base::{numbers, text};

/// Reads a stream into `draft`. It fails unless the provider marks the answer as complete.
pub async fn read_events(
    reader: &dyn Reader,
    chunks: impl Stream<Item = Result<Bytes, Fault>>,
    draft: &mut Draft,
    on_text: &mut (dyn FnMut(&str, &str) + Send),
) -> Result<(), Fault> {
    // The parser cannot carry a `Fault`, so the fault of a failed read waits here.
    let read_fault = Mutex::new(None);
    let chunks = chunks.map_err(|fault| {
        *read_fault.lock() = Some(fault);
        std::fmt::Error
    });
    // Some servers leave out the last blank line.
    let chunks = chunks.chain(stream::iter([Ok(Bytes::from_static(b"\n\n"))]));
    let mut events = std::pin::pin!(SseStream::from_bytes_stream(chunks.flat_map(lines)));
    while let Some(event) = events.next().await {
        let event = event.map_err(|error| {
            let fault = read_fault.lock().take();
            fault.unwrap_or_else(|| Fault::malformed(error))
        })?;
        let data = event.data.as_deref().unwrap_or_default().trim();
        if data.is_empty() {
            continue;
        }
        let shown_reasoning_bytes = draft.reasoning.len();
        let shown_bytes = draft.text.len();
        let is_last = reader.read_event(data, draft)?;
        // A last event that has the whole answer may put a shorter text in place.
        on_text(
            &draft.reasoning[shown_reasoning_bytes..],
            draft.text.get(shown_bytes..).unwrap_or_default(),
        );
        if is_last {
            return Ok(());
        }
        tokio::task::consume_budget().await;
    }
    if reader.is_complete_at_close(draft) {
        return Ok(());
    }
    Err(Fault::temporary(
        "stream_cut",
        "its stream ended before its answer did",
    ))
}

/// Parses an event's data as JSON, keeping every digit of its numbers.
pub(super) fn parse_event(data: &str) -> Result<Value, Fault> {
    serde_json::from_str(&numbers::protect(&text::well_formed(data)))
        .map_err(|error| Fault::malformed(format_args!("an event is not JSON: {error}")))
}

/// Splits a chunk into lines. The parser refuses a whole chunk for one bad line, though the answer
/// may have ended before that line.
fn lines<E>(chunk: Result<Bytes, E>) -> stream::Iter<std::vec::IntoIter<Result<Bytes, E>>> {
    let lines: Vec<_> = match chunk {
        Ok(chunk) => chunk
            .split_inclusive(|byte| matches!(byte, b'\n' | b'\r'))
            .map(|line| Ok(chunk.slice_ref(line)))
            .collect(),
        Err(error) => vec![Err(error)],
    };
    stream::iter(lines)
}

/// Panics unless a stream gives the same answer, or none, however it is divided into chunks.
#[cfg(any(test, feature = "__fuzz"))]
pub fn check_stream(bytes: &[u8]) {
    use futures_util::FutureExt;

    for provider in super::PROVIDERS {
        let reply_in_chunks_of = |size: usize| {
            let chunks = bytes
                .chunks(size)
                .map(|chunk| Ok(Bytes::copy_from_slice(chunk)));
            let mut draft = Draft::default();
            let outcome = read_events(
                provider.reader(),
                stream::iter(chunks),
                &mut draft,
                &mut |_, _| (),
            )
            .now_or_never();
            let usage = draft.usage(&Default::default(), 1, true);
            outcome?.ok()?;
            let reply = draft.into_reply(usage, &Default::default(), 0);
            Some(serde_json::json!(reply))
        };
        assert_eq!(reply_in_chunks_of(usize::MAX), reply_in_chunks_of(7));
    }
}
