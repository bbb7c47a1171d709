//! Targets for what is read from the store and from files: keys, cursors, records and backups.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Serialize;
use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use crate::cell::{CellId, Kind, Work};
use crate::store::archive::{Reader, Writer};
use crate::store::record::Record;
use crate::store::{Scan, Writes, keys, record};
use crate::{Bundle, Error, ErrorKind, Paging, Timestamp, run};

pub fn keys(bytes: &[u8]) {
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

pub fn records(bytes: &[u8]) {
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
    if let Ok(entry) = record::decode::<run::StoredEntry>(bytes)
        && let Ok(written) = entry
            .event()
            .and_then(|event| run::StoredEntry::new(entry.at, &event))
    {
        let kind = |entry: &run::StoredEntry| entry.kind_and_payload().map(|(kind, _)| kind);
        assert!(written.event().is_ok() && kind(&written) == kind(&entry));
    }
}

pub fn record_samples() -> Vec<Vec<u8>> {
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
pub fn backups(bytes: &[u8]) {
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

pub fn backup_samples() -> Vec<Vec<u8>> {
    let writes = [("key".into(), Some("value".into())), ("gone".into(), None)].into();
    vec![
        archive(&writes),
        Bundle::new("app", "")
            .component("build/app.wasm", *b"code")
            .pack(),
    ]
}
