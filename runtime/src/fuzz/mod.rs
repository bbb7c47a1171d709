//! The properties that each decoder must have, whatever its input. A property test and
//! `scripts/fuzz` both run these checks.

use std::time::Duration;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::base::limits::{Unit, parse_duration};
use crate::base::text;
use crate::cell::{CellId, Kind, Work};
use crate::manifest::{Manifest, Scheme, Webhook};
use crate::sandbox::egress::Allowlist;
use crate::sources::signature;
use crate::store::archive::{Reader, Writer};
use crate::store::record::Record;
use crate::store::{Scan, Writes, keys, record};
use crate::telemetry::Trace;
use crate::{Bundle, Error, ErrorKind, Grant, Limits, Paging, Ticket, Timestamp, Usd, run};

/// A decoder to fuzz, with sample inputs.
pub struct Target {
    /// The name by which `scripts/fuzz` selects the target.
    pub name: &'static str,
    /// Decodes the input, and panics if a property does not hold.
    pub check: fn(&[u8]),
    /// Valid inputs, which the fuzzer mutates.
    pub samples: fn() -> Vec<Vec<u8>>,
}

/// Every fuzz target.
pub const TARGETS: &[Target] = &[
    Target {
        name: "keys",
        check: keys,
        samples: || vec![keys::timed(Timestamp::default(), b"aapp\0class\0name\0")],
    },
    Target {
        name: "records",
        check: records,
        samples: record_samples,
    },
    Target {
        name: "files",
        check: crate::store::fuzz::check,
        samples: crate::store::fuzz::samples,
    },
    Target {
        name: "backups",
        check: backups,
        samples: backup_samples,
    },
    Target {
        name: "allowlists",
        check: allowlists,
        samples: || {
            texts(&[
                "https://*.example.test:8443/v1/*",
                "http://[::1]:80",
                "HTTP://Bücher.test./a/../b",
                "http://*",
            ])
        },
    },
    Target {
        name: "streams",
        check: crate::agent::check_stream,
        samples: stream_samples,
    },
    Target {
        name: "headers",
        check: headers,
        samples: header_samples,
    },
    Target {
        name: "tickets",
        check: tickets,
        samples: ticket_samples,
    },
    Target {
        name: "audits",
        check: crate::audit::fuzz::check,
        samples: crate::audit::fuzz::samples,
    },
    Target {
        name: "texts",
        check: written_by_people,
        samples: || {
            texts(&[
                "{\"b\": [1.5e3, \"\\u00e9\"], \"a\": {}}",
                "1.5h",
                "0.25",
                "1.5 MiB",
                "caller:shop/buy",
                "postgres://ann:s3cret@db.test:5432/app?schema=a%62&sslmode=disable",
                "[actors.a]\negress = ['{vars.u}']\n[vars]\nu = 1",
            ])
        },
    },
];

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

fn keys(bytes: &[u8]) {
    if let Ok(number) = keys::number_of(bytes) {
        assert_eq!(keys::numbered(&bytes[..bytes.len() - 8], number), bytes);
    }
    cursors(bytes);
    let Ok((at, rest)) = keys::split_timed(bytes) else {
        return;
    };
    assert_eq!(keys::split_timed(&keys::timed(at, rest)), Ok((at, rest)));
    if let Ok(cell) = CellId::decode(rest) {
        assert_eq!(CellId::decode(cell.as_bytes()).as_ref(), Ok(&cell));
        #[cfg(feature = "postgres")]
        {
            let row = keys::row(cell.shard(), cell.as_bytes(), 0, 0, bytes);
            let prefix = keys::cell(cell.shard(), cell.as_bytes());
            assert_eq!(keys::cell_of(&row), Some(&prefix[..]));
        }
    }
}

/// No cursor, well formed or not, takes a page out of its list.
fn cursors(bytes: &[u8]) {
    for (cursor, reverse) in [
        (String::from_utf8_lossy(bytes).into(), false),
        (URL_SAFE_NO_PAD.encode(bytes), bytes.len().is_multiple_of(2)),
    ] {
        let list = Scan::prefix(b"\0").reversed(reverse);
        match Paging::default().cursor(cursor).narrow(list.clone()) {
            Ok(page) => {
                assert!(page.start >= list.start && page.end.is_some() && page.end <= list.end)
            }
            Err(error) => assert_eq!(error.kind(), ErrorKind::InvalidRequest),
        }
    }
}

fn records(bytes: &[u8]) {
    /// A record that decodes must survive a round trip.
    fn check<T: Record + Serialize + DeserializeOwned>(bytes: &[u8]) {
        if let Ok(written) = record::decode::<T>(bytes).map(|read| record::encode(&read)) {
            assert_eq!(
                record::decode::<T>(&written).map(|read| record::encode(&read)),
                Ok(written)
            );
        }
    }
    check::<Work>(bytes);
    check::<Error>(bytes);
    check::<run::Head>(bytes);
    check::<(Timestamp, run::Mail)>(bytes);
    drop(record::decode::<crate::cell::PeerRequest>(bytes));
    if let Ok(entry) = record::decode::<run::Stored>(bytes)
        && let Ok(written) = entry
            .event()
            .and_then(|event| run::Stored::new(entry.at, &event))
    {
        let kind = |entry: &run::Stored| entry.kind_and_payload().map(|(kind, _)| kind);
        assert!(written.event().is_ok() && kind(&written) == kind(&entry));
    }
}

fn record_samples() -> Vec<Vec<u8>> {
    let signal = run::Mail::Signal {
        name: "go".into(),
        payload: "{}".into(),
    };
    let deliver = Work::Deliver(CellId::new(Kind::Run, "app", "", "id"));
    // Zeros are an empty value of nearly every type.
    let zeros = [&[1][..], &[0; 120]].concat().into();
    // In a run's head, the start options come after 20 such zeros.
    let head = [&[1][..], &[0; 20], b"\x02{}", &[0; 120]].concat().into();
    let entry = record::encode(&(
        Timestamp::default(),
        r#"{"run.suspended":{"on":["signal:go"],"until":null}}"#,
    ));
    [
        signal.encode(Timestamp::default()),
        record::encode(&deliver),
        record::encode(&Error::stopping()),
        zeros,
        head,
        entry,
    ]
    .map(Vec::from)
    .into()
}

fn read_archive(bytes: &[u8]) -> crate::Result<Writes> {
    let mut reader = Reader::new(bytes, "store")?;
    let mut writes = Writes::new();
    while let Some(page) = reader.page()? {
        writes.extend(page);
    }
    Ok(writes)
}

fn archive(writes: &Writes) -> Vec<u8> {
    let (mut writer, header) = Writer::begin("store", Timestamp::default());
    [header, writer.push(writes), writer.end()].concat()
}

/// Both formats end in a checksum, so only an unchanged sample may be accepted. Once the checksum
/// is corrected, whatever decodes must survive a round trip.
fn backups(bytes: &[u8]) {
    let is_accepted = read_archive(bytes).is_ok() || Bundle::unpack(bytes).is_ok();
    assert_eq!(
        is_accepted,
        backup_samples().iter().any(|sample| sample == bytes)
    );
    let content = &bytes[..bytes.len().saturating_sub(32)];
    let resealed = [content, &Sha256::digest(content)].concat();
    if let Ok(writes) = read_archive(&resealed) {
        assert_eq!(read_archive(&archive(&writes)), Ok(writes));
    }
    if let Ok(packed) = Bundle::unpack(&resealed).map(|bundle| bundle.pack()) {
        assert_eq!(
            Bundle::unpack(&packed).map(|bundle| bundle.pack()),
            Ok(packed)
        );
    }
}

fn backup_samples() -> Vec<Vec<u8>> {
    let writes = [("key".into(), Some("value".into())), ("gone".into(), None)].into();
    vec![
        archive(&writes),
        Bundle::new("app", "")
            .component("build/app.wasm", *b"code")
            .pack(),
    ]
}

/// An entry is allowed under a ceiling of that same entry, and only a wildcard covers a host that
/// it does not name.
fn allowlists(bytes: &[u8]) {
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

fn stream_samples() -> Vec<Vec<u8>> {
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
fn headers(bytes: &[u8]) {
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

fn header_samples() -> Vec<Vec<u8>> {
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
fn tickets(bytes: &[u8]) {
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
fn ticket_samples() -> Vec<Vec<u8>> {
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

/// Manifests, JSON, durations, sizes, amounts, grants and the store's URL.
fn written_by_people(bytes: &[u8]) {
    let Ok(written) = text::decode(bytes) else {
        return;
    };
    if let Ok(json) = text::payload(&written, "it", &Limits::default()) {
        let canonical = text::canonical(&json);
        assert_eq!(text::canonical(&canonical), canonical);
    }
    if let Ok(amount) = written.parse::<Usd>() {
        assert_eq!(amount.to_string().parse(), Ok(amount));
    }
    let errors = [
        parse_duration(&written).err(),
        Unit::Size.parse(&written).err(),
        written.parse::<Grant>().err(),
        Manifest::parse(&written).err(),
        // With these two parameters, the parser would read files.
        #[cfg(feature = "postgres")]
        crate::store::PostgresTarget::parse(
            &written.replace("sslrootcert", "").replace("sslcert", ""),
            "node",
        )
        .err(),
    ];
    assert!(
        errors
            .iter()
            .flatten()
            .all(|error| error.kind().http_status() == 400)
    );
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::sample::{Index, select};
    use proptest::test_runner::{Config, RngSeed, TestRunner};

    #[test]
    fn each_decoder_holds_on_its_samples_with_bytes_changed_moved_and_cut() {
        for target in super::TARGETS {
            let edits = prop::collection::vec((any::<[Index; 2]>(), any::<u8>(), 0..4), 0..5);
            let config = Config {
                cases: 2000,
                rng_seed: RngSeed::Fixed(1),
                failure_persistence: None,
                ..Config::default()
            };
            let result = TestRunner::new(config).run(
                &(select((target.samples)()), edits),
                |(mut bytes, edits)| {
                    for (positions, byte, kind) in edits {
                        let [at, from] = positions.map(|position| position.index(bytes.len() + 1));
                        let end = bytes.len().min(at + 1);
                        let moved = bytes[from..bytes.len().min(from + 8)].to_vec();
                        match kind {
                            0 => drop(bytes.splice(at..end, [byte])),
                            1 => drop(bytes.splice(at..at, moved)),
                            2 => drop(bytes.drain(at..end)),
                            _ => bytes.truncate(at.max(from)),
                        }
                    }
                    (target.check)(&bytes);
                    Ok(())
                },
            );
            assert!(result.is_ok(), "{}: {result:?}", target.name);
        }
    }
}
