//! Every key layout. All of it is stored format: add numbers, and never change or reuse one.
//!
//! ```text
//! shard:u16 0 cell table:u8 generation:u32 key    a row of a cell
//! shard:u16 1 at:u64 cell work                    due work, by time
//! shard:u16 2 index:u8 key                        an index entry, in its writer's shard
//! 0x0000    3 name                                a mark of the whole installation
//! ```
//!
//! A cell is `kind:u8 app 0 class 0 name 0`. Numbers are big-endian, so keys sort by them.

use bytes::Bytes;

use super::{Shard, record};
use crate::{Result, Timestamp};

const ROWS: u8 = 0;
const DUE: u8 = 1;
const INDEX: u8 = 2;

/// Holds a value derived from the master key, by which a wrong key is recognised.
pub const MASTER_KEY_MARK: &[u8] = b"\0\0\x03master-key";
/// Present while a backup is being loaded.
pub const RESTORING_MARK: &[u8] = b"\0\0\x03restoring";

/// A cell's tables. Each comment has the form `key: value`, where "nothing" means empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Table {
    /// Nothing: the generation of each table that has been cleared.
    Head = 0,
    /// Work: when it is due.
    Due = 1,
    /// Receiver, number: a message's body.
    Outbox = 2,
    /// Nothing: the outbox's counters.
    OutboxState = 3,
    /// Time, number: a receiver and a body.
    Delayed = 4,
    /// Sender: the number of its last accepted message.
    Received = 5,
    /// Receipt kind, key: what is remembered.
    Receipts = 6,
    /// Time, receipt kind, key: nothing, or the value that the receipt must still have to expire.
    ReceiptExpiry = 7,

    /// Nothing: an app's current and latest version numbers.
    AppState = 16,
    /// Number: a manifest and its components' digests.
    Versions = 17,
    /// Nothing: the size and the age of a whole blob. Number: one chunk of it. `written`: the
    /// chunks so far.
    Blob = 18,
    /// Name: a secret, sealed.
    Secrets = 19,
    /// Nothing: each name that a class of the app has had, with the name under which it is stored.
    ClassNames = 20,
    /// Nothing: the digest of the release that the server was last started with.
    StartRelease = 21,
    /// Class, 0, projection, 0, its version: the last version of the app to have that, before the
    /// current one.
    Reducers = 22,

    /// Nothing: an actor's fields, as its SDK wrote them.
    Fields = 32,
    /// The guest's key: the guest's value.
    Storage = 33,
    /// Nothing: the alarm's failures. `budgets`: those of the turn that set it.
    Alarm = 34,
    /// Sender, number: a message.
    Inbox = 35,
    /// Time, number: the key of a sender's first message, which is ready then.
    InboxReady = 36,
    /// Nothing: the inbox's counters.
    InboxState = 37,
    /// Number: a message that was given up.
    DeadLetters = 38,
    /// Nothing: the run that drains the inbox. `denials`: when policy is next asked for one.
    InboxRun = 39,
    /// Number: a fact.
    Facts = 40,
    /// Kind, 0, number: nothing.
    FactsByKind = 41,
    /// Nothing: the number of the last fact. A kind: that of its last fact.
    LastFacts = 42,
    /// A projection's kind: what has been folded into it.
    Projections = 43,
    /// A projection's kind, 0, an identity: a row's state.
    ProjectionRows = 44,
    /// Number: an intent that has not been settled.
    Intents = 45,
    /// Time, number: nothing. The intent is due then, or its claim expires.
    IntentsDue = 46,
    /// Nothing: the intents' counters.
    IntentState = 47,
    /// A conversation's name: how many messages it has, and the summary of the oldest.
    Conversations = 48,
    /// A conversation's id, number: a message.
    ConversationMessages = 49,
    /// The id of a deleted conversation whose messages have yet to be removed: nothing.
    DeletedConversations = 50,
    /// A conversation's id, an artifact's digest: nothing. A message of it has that file.
    ConversationFiles = 51,
    /// Number, from 1: a page of the actor's database, as `sandbox::sqlite::page` encodes it.
    SqlPages = 52,
    /// Nothing: the names of the migrations that the database has had.
    SqlState = 53,

    /// Nothing: the size of each table of an actor, a run or a blob, and the state of its history.
    Footprint = 56,
    /// Epoch, table, key: the value that the key had when the epoch began.
    Undo = 57,
    /// Number: an epoch of an actor's history, other than the latest.
    Epochs = 58,
    /// Nothing: the restore or the copy that is under way. `class`, in the actor without a name:
    /// the latest restore of its class.
    Restore = 59,
    /// Nothing: nothing. `Index::DiskUse` counts all cells of the app whose cell this is.
    DiskCounted = 60,

    /// Nothing: the fold of a run's log.
    RunHead = 64,
    /// Number: an entry.
    RunLog = 65,
    /// Name, 0, the number of its entry: when a signal came that no wait has taken.
    Signals = 66,
    /// A run's id: whether it is this one's child, and whether it has ended.
    Children = 67,
    /// Two runs' ids: the run to notify when this one ends.
    Watchers = 68,
    /// Nothing: how many descendants a root has. A descendant's id: nothing.
    Spawned = 69,
    /// As release 0.1.0 wrote it. Nothing: what a root's tree had spent. A run's id: its share of
    /// that.
    Shares = 70,
    /// Pool, 0, claim: whether the run has that slot yet.
    Holds = 71,
    /// Only release 0.1.0 wrote it. A quota's cell: the message that gave a reservation back.
    #[cfg_attr(
        not(test),
        expect(
            dead_code,
            reason = "stores still have its rows, so its number stays taken"
        )
    )]
    Owed = 72,
    /// Nothing: the report of a run that has ended.
    Report = 73,
    /// What it is about: an incident, and its key in the app's list.
    Incidents = 74,
    /// An evaluator: its score.
    Scores = 75,
    /// A flow's node: its state.
    Nodes = 76,
    /// The number of an entry: the tool call that ended there.
    ToolCalls = 77,
    /// The number of an entry, an id: an effect that reached outside, or a job that one began.
    Caused = 78,
    /// The number of an entry: nothing. That request for approval is still to be asked again.
    Reapprovals = 79,

    /// Nothing: a topic's counters.
    TopicState = 80,
    /// Class, 0, name, 0: a follower.
    Followers = 81,
    /// Number: a message that some followers have yet to get.
    TopicBacklog = 82,
    /// Nothing: the last follower to get the first of those.
    TopicCursor = 83,
    /// Number: a message that started no run of a subscription.
    TopicDeadLetters = 84,
    /// Nothing: the counters of those.
    TopicDeadState = 85,
    /// Only in an app's topic without a name. Nothing: all of the app's followers are in
    /// `Index::Follows`.
    FollowsIndexed = 86,

    /// A call's id: the actor that may keep an answer, which the run has not recorded.
    UnansweredCalls = 88,
    /// A call's id: the actor that keeps an answer, which the run has recorded and not yet
    /// released.
    AnsweredCalls = 89,
    /// The number of an effect: the seed of a fork's random numbers from there on.
    Seeds = 90,
    /// Nothing: the id of the copy of another run's log that is under way.
    PartialCopy = 91,
    /// An effect's id: the number of the entry that has its outcome.
    Outcomes = 92,

    /// Nothing: a pool's counters and health.
    PoolState = 96,
    /// Claim: who has that slot, or waits for it.
    PoolClaims = 97,
    /// Number: the claim at that position in the queue.
    PoolQueue = 98,
    /// Time, claim: nothing. An outside caller's slot lapses then.
    PoolExpiry = 99,
    /// As release 0.1.0 wrote it. Nothing: what had been used of a quota in its period.
    QuotaState = 100,
    /// Nothing: what an account has spent and reserved.
    Balance = 101,
    /// Claim: what a call has reserved in the account.
    Reservations = 102,
    /// Claim: a call of the run that has not been charged yet. In a governor's cell, time and
    /// claim: a check of a model, which is charged at that time if it has not ended.
    OpenCalls = 103,
    /// Nothing: how much of the run's working time its shared budgets have been told of.
    TimeCharged = 104,

    /// Nothing: a governor's counters and recent spending.
    GovernorCounters = 112,
    /// Nothing: an app's settings.
    Settings = 113,
    /// A run's id: whether that top-level run is active, held or awaiting approval.
    Admissions = 114,
    /// Time, a run's id: nothing. Its admission is then checked against the run.
    AdmissionChecks = 115,
    /// The number of an evaluation, a run's id: nothing. A pause holds it.
    Held = 116,
    /// Class, 0, handler, 0, a run's id: nothing. Its start awaits approval.
    Awaiting = 117,
    /// Number: an evaluation of policy.
    Evaluations = 118,
    /// A run's id, the number of an evaluation: nothing.
    EvaluationsByRun = 119,
    /// Nothing: the head of the audit chain. Number: an entry.
    Audit = 120,
    /// Dimension, day, name: what was used.
    Costs = 121,
    /// Id: a token's digest and grants.
    Tokens = 122,
    /// Name: the capabilities of an app's own role.
    Roles = 123,
    /// Its kind: how far that walk over runs has come.
    Sweeps = 124,
    /// Number: the event of a run's end.
    Events = 125,
    /// Width, time: the runs that ended in that span, and its cost.
    Stats = 126,
    /// Class, 0, handler, 0: its usual number of tool calls.
    ToolCallBaselines = 127,
    /// The number of an evaluation, a run's id: nothing. It waits for room under
    /// `max_parallel_runs`.
    AwaitingRoom = 128,
    /// Nothing: the id of the first run that claimed to succeed this run. `at`: when it did.
    Successor = 129,

    /// Nothing: nothing. `Index::DeadAlarms` has all the dead alarms of the app whose cell this is.
    DeadAlarmsIndexed = 138,

    /// Nothing: the version whose schedules are kept. Name: a schedule's next and last firing.
    Schedules = 144,
    /// Time, id: a notification that is to be sent then.
    Notifications = 145,

    /// The cell of an actor, a run or the app: its erasure, which is under way.
    Erasures = 160,
    /// That cell, and something that its erasure must remove: nothing.
    ErasureItems = 161,
    /// An actor as `class/name`, 0, and perhaps a run's id and 0: the key that seals its members of
    /// audit entries.
    AuditSubjects = 162,
    /// The id of such a key: the key.
    AuditKeys = 163,
    /// Nothing: how many apps of this name have been deleted.
    AppDeletions = 164,
    /// In a blob's cell. An actor's cell, or nothing for a caller: nothing. That one has pinned it.
    BlobHolders = 165,
    /// An artifact's digest: nothing. A conversation that the actor has deleted had that file.
    FormerFiles = 166,

    /// The digest of an MCP server's declaration: its tokens, sealed.
    OAuthTokens = 176,
    /// Nothing: the sign-in that is under way, sealed.
    OAuthLogin = 177,

    /// Nothing: the salt of the key with which an app signs its end users' tokens.
    UserKeySalt = 184,
    /// Nothing: the issuers that each of an app's `[users.NAME]` tables has had.
    UserIssuers = 185,
    /// A conversation's name, 0, number: a chat's message whose answer has not ended.
    ChatQueue = 192,
    /// Nothing: the name of the conversation in which the run answers a chat's message.
    Answering = 193,
}

/// The lists that span cells. The comments read as those of [`Table`] do.
///
/// Erasing finds entries by their keys. So begin those of a new index with the app and a zero. If
/// an actor writes it, go on with its class and name, or put its cell anywhere in the key.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Index {
    /// App: nothing.
    Apps = 0,
    /// App, 0, class, 0, name: when the actor was created.
    Actors = 1,
    /// App, 0, the names of a list each followed by 0, the time of a run's start, its id: nothing.
    Runs = 2,
    /// The time of its start, a run's cell: what the queue needs of a run that is ready or leased.
    Unfinished = 3,
    /// An actor's cell, an intent's number: nothing. The intent is claimed.
    Claims = 4,
    /// An actor's cell, an intent's number: nothing. The intent is dead.
    DeadIntents = 5,
    /// App, 0, time, a random id: an incident.
    Incidents = 6,
    /// App, 0, the id of an effect or an outside job, 0, a run's id: what it was.
    Causes = 7,
    /// App, 0, when it was last stored or found in use, a blob's cell: nothing. Pinned blobs are
    /// left out.
    Blobs = 8,
    /// App, 0, an artifact's digest, 0, a run's id: nothing. The run's log refers to it.
    References = 9,
    /// As `Actors`, of those that have dead letters: when the first came.
    DeadLetters = 10,
    /// App, 0, a topic's name, 0: nothing. The topic has dead letters.
    DeadTopics = 14,
    /// App, 0, class, 0, name, 0, a topic's name: nothing. The actor follows the topic.
    Follows = 15,
    /// As `Actors`, of those whose alarm has run out of attempts: when it was listed.
    DeadAlarms = 21,
    /// App, 0, an artifact's digest, 0, an actor's cell, a conversation's id: nothing. A message of
    /// it has that file.
    ConversationFiles = 22,
    /// App, 0, the cell of an actor, a run or the app: that cell. It is being erased.
    Erasures = 27,
    /// App, 0, the shard's number: what the app's cells in that shard store. The committer writes
    /// it.
    DiskUse = 24,
}

/// The prefix of all rows of a cell.
pub fn cell(shard: Shard, cell: &[u8]) -> Vec<u8> {
    [&shard.0.to_be_bytes()[..], &[ROWS], cell].concat()
}

/// Whether a key is a row of a cell, and so is written by that cell alone.
pub fn is_row(key: &[u8]) -> bool {
    key.get(2) == Some(&ROWS)
}

/// The prefix that [`cell`] gives for the cell that has this row.
pub fn cell_of(key: &[u8]) -> Option<&[u8]> {
    let [_, _, ROWS, cell @ ..] = key else {
        return None;
    };
    let (last, _) = cell
        .iter()
        .enumerate()
        .filter(|(_, byte)| **byte == 0)
        .nth(2)?;
    Some(&key[..3 + last + 1])
}

/// The prefix of all generations of a table.
pub fn table(shard: Shard, cell: &[u8], table: u8) -> Vec<u8> {
    [&shard.0.to_be_bytes()[..], &[ROWS], cell, &[table]].concat()
}

pub fn row(shard: Shard, cell: &[u8], table: u8, generation: u32, key: &[u8]) -> Bytes {
    [
        &shard.0.to_be_bytes()[..],
        &[ROWS],
        cell,
        &[table],
        &generation.to_be_bytes(),
        key,
    ]
    .concat()
    .into()
}

/// The table, the generation and the key of a row, if it is one of that cell.
pub fn split_row<'a>(key: &'a [u8], cell: &[u8]) -> Option<(u8, u32, &'a [u8])> {
    let [_, _, ROWS, rest @ ..] = key else {
        return None;
    };
    let (table, rest) = rest.strip_prefix(cell)?.split_first()?;
    let (generation, key) = rest.split_first_chunk()?;
    Some((*table, u32::from_be_bytes(*generation), key))
}

/// A key of [`Table::Undo`].
pub fn undo(epoch: u64, table: Table, key: &[u8]) -> Vec<u8> {
    [&epoch.to_be_bytes()[..], &[table as u8], key].concat()
}

pub fn split_undo(key: &[u8]) -> Result<(u64, u8, &[u8])> {
    match key.split_first_chunk() {
        Some((epoch, [table, key @ ..])) => Ok((u64::from_be_bytes(*epoch), *table, key)),
        _ => Err(record::damaged("a saved value lacks its epoch")),
    }
}

/// The prefix of a shard's due work. The rest of each key is `timed(at, cell work)`.
pub fn due(shard: Shard) -> Vec<u8> {
    [&shard.0.to_be_bytes()[..], &[DUE]].concat()
}

/// The prefix of all of a shard's index entries. The rest of each key begins with its index's number.
pub fn indexes(shard: Shard) -> Vec<u8> {
    [&shard.0.to_be_bytes()[..], &[INDEX]].concat()
}

pub fn index(shard: Shard, index: Index, key: &[u8]) -> Bytes {
    [&shard.0.to_be_bytes()[..], &[INDEX, index as u8], key]
        .concat()
        .into()
}

/// The timed keys that sort before this are exactly those of [`Timestamp::AT_ONCE`].
pub const AFTER_AT_ONCE: [u8; 8] = 1_u64.to_be_bytes();

/// A key that sorts by time.
pub fn timed(at: Timestamp, rest: &[u8]) -> Vec<u8> {
    [&at.unix_ms().to_be_bytes(), rest].concat()
}

pub fn split_timed(key: &[u8]) -> Result<(Timestamp, &[u8])> {
    let (at, rest) = key
        .split_first_chunk()
        .ok_or_else(|| record::damaged("a key lacks its time"))?;
    Ok((Timestamp::from_unix_ms(u64::from_be_bytes(*at)), rest))
}

/// A key that sorts by number among those with the same prefix.
pub fn numbered(prefix: &[u8], number: u64) -> Vec<u8> {
    [prefix, &number.to_be_bytes()].concat()
}

pub fn number_of(key: &[u8]) -> Result<u64> {
    key.last_chunk()
        .map(|number| u64::from_be_bytes(*number))
        .ok_or_else(|| record::damaged("a key lacks its number"))
}

/// Names without control characters, each followed by a zero byte.
pub fn names(names: &[&str]) -> Vec<u8> {
    names
        .iter()
        .flat_map(|name| name.bytes().chain([0]))
        .collect()
}
