//! Targets for what concerns the network: allowlists, model streams, headers and tickets.

use std::time::Duration;

use super::texts;
use crate::cell::{CellId, Kind};
use crate::manifest::{Scheme, Webhook};
use crate::sandbox::egress::Allowlist;
use crate::sources::signature;
use crate::telemetry::Trace;
use crate::{ErrorKind, Ticket, Timestamp};

/// An entry is allowed under a ceiling of that same entry, and only a wildcard covers a host that
/// it does not name.
pub fn allowlists(bytes: &[u8]) {
    let entry = String::from_utf8_lossy(bytes).into_owned();
    let Ok(ceiling) = Allowlist::ceiling(std::slice::from_ref(&entry)) else {
        return;
    };
    let mut list = Allowlist::default().under(Some(ceiling.clone()));
    list.allow(&entry).unwrap();
    list.check_ceiling().unwrap();
    let written = url::Url::parse(entry.trim()).unwrap();
    let mut other = url::Url::parse(entry.trim()).unwrap();
    other.set_host(Some("unnamed.invalid")).unwrap();
    let may_cover_other = written
        .host_str()
        .is_some_and(|host| host.contains('*') || host.contains("unnamed"));
    assert!(!ceiling.covers(&other) || may_cover_other);
}

pub fn stream_samples() -> Vec<Vec<u8>> {
    let events = |events: &[&str]| {
        events
            .iter()
            .flat_map(|event| format!("data: {event}\n\n").into_bytes())
            .collect()
    };
    vec![
        events(&[
            concat!(
                r#"{"choices":[{"delta":{"content":"hé","tool_calls":[{"index":0,"id":"a","#,
                r#""function":{"name":"f","arguments":"{"}}]}}]}"#
            ),
            concat!(
                r#"{"choices":[{"finish_reason":"stop"}],"usage":{"prompt_tokens":9,"#,
                r#""completion_tokens":2,"prompt_tokens_details":{"cached_tokens":4}}}"#
            ),
            "[DONE]\n\nwhat follows the end is not read",
        ]),
        events(&[
            concat!(
                r#"{"type":"message_start","#,
                r#""message":{"usage":{"input_tokens":18446744073709551615,"#,
                r#""cache_read_input_tokens":2}}}"#
            ),
            concat!(
                r#"{"type":"content_block_start","index":0,"#,
                r#""content_block":{"type":"thinking","thinking":""}}"#
            ),
            concat!(
                r#"{"type":"content_block_delta","index":0,"delta":{"type":"thinking_delta","#,
                r#""thinking":"so"}}"#
            ),
            concat!(
                r#"{"type":"content_block_start","index":1,"#,
                r#""content_block":{"type":"tool_use","id":"a","name":"f"}}"#
            ),
            concat!(
                r#"{"type":"content_block_delta","index":1,"#,
                r#""delta":{"type":"input_json_delta","partial_json":"{}"}}"#
            ),
            concat!(
                r#"{"type":"message_delta","delta":{"stop_reason":"end_turn"},"#,
                r#""usage":{"output_tokens":2}}"#
            ),
            r#"{"type":"message_stop"}"#,
        ]),
    ]
}

/// No change to a delivery's headers makes their signature valid for another body, and a trace is
/// passed on as it was read.
pub fn headers(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let pairs = text.lines().filter_map(|line| line.split_once(": "));
    let headers = pairs
        .filter_map(|(name, value)| Some((name.parse().ok()?, value.parse().ok()?)))
        .collect();
    for scheme in [
        Scheme::Standard,
        Scheme::GitHub,
        Scheme::Stripe,
        Scheme::Slack,
    ] {
        let webhook = Webhook {
            scheme,
            secret: String::new(),
            replay_window: Duration::from_secs(300),
        };
        let verify =
            |body: &[u8]| signature::verify(&webhook, "key", &headers, body, Timestamp::default());
        assert_eq!(
            verify(b"another body").map_err(|error| error.kind()),
            Err(ErrorKind::Unauthorized)
        );
        let is_signed = scheme == Scheme::Standard && header_samples()[0] == bytes;
        assert!(verify(b"body").is_ok() || !is_signed);
    }
    if let Some(trace) = Trace::parse(&text, "") {
        assert_eq!(
            Trace::parse(&trace.header(), "").map(|again| again.header()),
            Some(trace.header())
        );
    }
}

pub fn header_samples() -> Vec<Vec<u8>> {
    let signed = signature::sign("key", "id", Timestamp::default(), "body");
    texts(&[
        &signed
            .map(|(name, value)| format!("{name}: {value}\n"))
            .concat(),
        "stripe-signature: t=0,v1=00ff,v0=a\nx-hub-signature-256: sha256=00ff",
        "x-slack-request-timestamp: 0\nx-slack-signature: v0=00ff",
        "00-0123456789abcdef0123456789abcdef-0123456789abcdef-01",
    ])
}

const TICKET_LIFETIME: Duration = Duration::from_secs(60);

fn room(name: &str) -> CellId {
    CellId::new(Kind::Actor, "app", "room", name)
}

/// Only an unchanged sample is accepted, and only under its key, for its actor, and before it
/// expires.
pub fn tickets(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let now = Timestamp::default();
    let is_accepted = |key: &[u8], name, at| Ticket::verify(key, &room(name), at, &text).is_some();
    assert_eq!(
        is_accepted(b"key", "a", now),
        ticket_samples().iter().any(|sample| sample == bytes)
    );
    assert!(!is_accepted(b"other", "a", now) && !is_accepted(b"key", "b", now));
    assert!(!is_accepted(b"key", "a", now + TICKET_LIFETIME));
}

/// The samples' lengths give each of base64's three endings.
pub fn ticket_samples() -> Vec<Vec<u8>> {
    let sign = |claims: &str| {
        let contents = crate::runtime::TicketContents {
            id: "1".into(),
            issuer: "host".into(),
            token_id: None,
            expires_at: Timestamp::default() + TICKET_LIFETIME,
            claims: serde_json::from_str(claims).unwrap(),
        };
        Ticket::sign(b"key", &room("a"), &contents)
    };
    ["null", "[123]", r#"{"a":"e"}"#]
        .map(|claims| sign(claims).ticket.into_bytes())
        .into()
}
