//! Pins the numbers of tables and indexes, and checks that the releases' fixtures cover them.

use std::collections::BTreeSet;

use super::keys::{Index, Table};
use super::pins::{has_unreleased_changes, pin_numbers, released_backups};

/// The third byte of the key of a cell's row.
const ROW: u8 = 0;
/// The third byte of the key of an index entry.
const INDEX_ENTRY: u8 = 2;

fn pinned_tables() -> Vec<u8> {
    pin_numbers!(Table {
        Head => 0,
        Due => 1,
        Outbox => 2,
        OutboxState => 3,
        Delayed => 4,
        Received => 5,
        Receipts => 6,
        ReceiptExpiry => 7,
        AppState => 16,
        Versions => 17,
        Blob => 18,
        Secrets => 19,
        Fields => 32,
        Storage => 33,
        Alarm => 34,
        Inbox => 35,
        InboxReady => 36,
        InboxState => 37,
        DeadLetters => 38,
        InboxRun => 39,
        Facts => 40,
        FactsByKind => 41,
        LastFacts => 42,
        Projections => 43,
        ProjectionRows => 44,
        Intents => 45,
        IntentsDue => 46,
        IntentState => 47,
        Conversations => 48,
        ConversationMessages => 49,
        DeletedConversations => 50,
        ConversationFiles => 51,
        SqlPages => 52,
        SqlState => 53,
        RunHead => 64,
        RunLog => 65,
        Signals => 66,
        Children => 67,
        Watchers => 68,
        Spawned => 69,
        Shares => 70,
        Holds => 71,
        Owed => 72,
        Report => 73,
        Incidents => 74,
        Scores => 75,
        Nodes => 76,
        ToolCalls => 77,
        Caused => 78,
        TopicState => 80,
        Followers => 81,
        TopicBacklog => 82,
        TopicCursor => 83,
        PoolState => 96,
        PoolClaims => 97,
        PoolQueue => 98,
        PoolExpiry => 99,
        QuotaState => 100,
        GovernorCounters => 112,
        Settings => 113,
        Admissions => 114,
        AdmissionChecks => 115,
        Held => 116,
        Awaiting => 117,
        Evaluations => 118,
        EvaluationsByRun => 119,
        Audit => 120,
        Costs => 121,
        Tokens => 122,
        Roles => 123,
        Sweeps => 124,
        Events => 125,
        Stats => 126,
        ToolCallBaselines => 127,
        Schedules => 144,
        Notifications => 145,
        // Added after release 0.1.0.
        Footprint => 56,
        Undo => 57,
        Epochs => 58,
        Restore => 59,
        DiskCounted => 60,
        ClassNames => 20,
        StartRelease => 21,
        Reducers => 22,
        Reapprovals => 79,
        TopicDeadLetters => 84,
        TopicDeadState => 85,
        FollowsIndexed => 86,
        UnansweredCalls => 88,
        AnsweredCalls => 89,
        Seeds => 90,
        PartialCopy => 91,
        Outcomes => 92,
        Balance => 101,
        Reservations => 102,
        OpenCalls => 103,
        TimeCharged => 104,
        AwaitingRoom => 128,
        Successor => 129,
        DeadAlarmsIndexed => 138,
        Erasures => 160,
        ErasureItems => 161,
        AuditSubjects => 162,
        AuditKeys => 163,
        AppDeletions => 164,
        BlobHolders => 165,
        FormerFiles => 166,
        OAuthTokens => 176,
        OAuthLogin => 177,
        UserKeySalt => 184,
        UserIssuers => 185,
        ChatQueue => 192,
        Answering => 193,
    })
    .to_vec()
}

fn pinned_indexes() -> Vec<u8> {
    pin_numbers!(Index {
        Apps => 0,
        Actors => 1,
        Runs => 2,
        Unfinished => 3,
        Claims => 4,
        DeadIntents => 5,
        Incidents => 6,
        Causes => 7,
        Blobs => 8,
        References => 9,
        DeadLetters => 10,
        // Added after release 0.1.0.
        DeadTopics => 14,
        Follows => 15,
        DeadAlarms => 21,
        ConversationFiles => 22,
        Erasures => 27,
        DiskUse => 24,
    })
    .to_vec()
}

/// The tables and indexes that have keys in a backup, as `(ROW, table)` and `(INDEX_ENTRY, index)`.
/// Reads the backup as docs/operations.md describes it.
fn tables_and_indexes_in(backup: &[u8]) -> BTreeSet<(u8, u8)> {
    let length = |bytes: &[u8]| u32::from_be_bytes(*bytes.first_chunk().unwrap());
    let mut rest = backup.splitn(2, |byte| *byte == b'\n').nth(1).unwrap();
    let mut found = BTreeSet::new();
    while length(rest) != 0 {
        let value_length = match length(&rest[4..]) {
            u32::MAX => 0,
            length => length as usize,
        };
        let (key, after_key) = rest[8..].split_at(length(rest) as usize);
        rest = &after_key[value_length..];
        if key[2] == ROW {
            let after_cell_id = key[4..].splitn(4, |byte| *byte == 0).nth(3).unwrap();
            found.insert((ROW, after_cell_id[0]));
        } else if key[2] == INDEX_ENTRY {
            found.insert((INDEX_ENTRY, key[3]));
        }
    }
    found
}

#[test]
fn each_table_and_index_has_a_row_in_some_release() {
    let tables = pinned_tables().into_iter().map(|table| (ROW, table));
    let indexes = pinned_indexes()
        .into_iter()
        .map(|index| (INDEX_ENTRY, index));
    let declared: BTreeSet<_> = tables.chain(indexes).collect();
    let stored: BTreeSet<_> = released_backups()
        .iter()
        .flat_map(|backup| tables_and_indexes_in(backup))
        .collect();
    let missing: Vec<_> = declared.difference(&stored).collect();
    assert!(
        missing.is_empty() || has_unreleased_changes(),
        "add {missing:?} to the scene, and record a release"
    );
    assert!(
        stored.is_subset(&declared),
        "a table or an index of a release is gone"
    );
}
