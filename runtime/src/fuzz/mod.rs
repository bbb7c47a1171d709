//! The properties that each decoder must have, whatever its input. A property test and
//! `scripts/fuzz` both run these checks.

mod network;
mod stored;

use crate::base::limits::{Unit, parse_duration};
use crate::base::text;
use crate::manifest::Manifest;
use crate::store::keys;
use crate::{Grant, Limits, Timestamp, Usd};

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
        check: stored::keys,
        samples: || vec![keys::timed(Timestamp::default(), b"aapp\0class\0name\0")],
    },
    Target {
        name: "records",
        check: stored::records,
        samples: stored::record_samples,
    },
    Target {
        name: "files",
        check: crate::store::fuzz::check,
        samples: crate::store::fuzz::samples,
    },
    Target {
        name: "backups",
        check: stored::backups,
        samples: stored::backup_samples,
    },
    Target {
        name: "allowlists",
        check: network::allowlists,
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
        samples: network::stream_samples,
    },
    Target {
        name: "headers",
        check: network::headers,
        samples: network::header_samples,
    },
    Target {
        name: "tickets",
        check: network::tickets,
        samples: network::ticket_samples,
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
