//! Damage to the commit log of a server that was killed.

use super::*;

const WRITES: u64 = 200;
const LOG: &str = "data/store/commit-0.log";
const ACKNOWLEDGED: &str = "data/store/acknowledged";

/// A store whose log has one record for each increment of a counter, and nothing else.
async fn killed_after_writes() -> TestFolder {
    let folder = TestFolder::new();
    let server = folder.start_with_probe();
    server
        .ok("POST", "probe/actors/counter/a/call/get", Value::Null)
        .await;
    stop(server).await;
    // Clear the log, so that the counter's records are the only ones in the file.
    change_file(&folder.path(LOG), |bytes| bytes[4096..].fill(0));
    let server = folder.start();
    for _ in 0..WRITES {
        server
            .ok("POST", "probe/actors/counter/a/call/increment", Value::Null)
            .await;
    }
    folder
}

/// Where each record of a log file ends.
fn record_ends(file: &[u8]) -> Vec<usize> {
    let mut ends = Vec::new();
    let mut at = 4096;
    while file[at..at + 8] == file[12..20] {
        at += 28 + u64::from_be_bytes(file[at + 20..at + 28].try_into().unwrap()) as usize;
        ends.push(at);
    }
    ends
}

fn flip_a_bit_in_the_last(records: usize, folder: &TestFolder) {
    change_file(&folder.path(LOG), |bytes| {
        for end in record_ends(bytes).into_iter().rev().take(records) {
            bytes[end - 9] ^= 1;
        }
    });
}

/// Checks that the server refuses to start, and runs `torpor recover`. Returns what that printed,
/// and how many increments are lost.
async fn recover(folder: &TestFolder) -> (String, u64) {
    assert_has(&folder.refusal(), &["store_damaged", "torpor recover"]);
    let report = folder.run("recover").unwrap();
    let server = folder.start();
    let count = server
        .ok("POST", "probe/actors/counter/a/call/increment", Value::Null)
        .await;
    drop(server);
    assert_has(&folder.run("recover").unwrap(), &["No commit is lost"]);
    let answer = folder
        .start()
        .ok("POST", "probe/actors/counter/a/call/get", Value::Null)
        .await;
    assert_eq!(answer, count);
    (report, WRITES + 1 - count.as_u64().unwrap())
}

#[tokio::test]
async fn zeroed_end_of_the_log_is_damage_and_recovery_says_how_much_is_lost() {
    let folder = killed_after_writes().await;
    change_file(&folder.path(LOG), |bytes| {
        let end = *record_ends(bytes).last().unwrap();
        bytes[end - 4096..end].fill(0);
    });
    let damaged = std::fs::read(folder.path(LOG)).unwrap();
    let (report, lost) = recover(&folder).await;
    assert!((10..100).contains(&lost), "{lost}");
    assert_has(
        &report,
        &[
            &format!("the last {lost} commits"),
            "as it was at 20",
            "can no longer be read",
        ],
    );
    let saved = report
        .split("kept in ")
        .nth(1)
        .unwrap()
        .split(',')
        .next()
        .unwrap();
    assert!(std::fs::read(Path::new(saved).join("commit-0.log")).unwrap() == damaged);
}

#[tokio::test]
async fn several_garbled_records_are_damage_even_after_a_power_cut_and_recovery_names_their_actor()
{
    let folder = killed_after_writes().await;
    flip_a_bit_in_the_last(10, &folder);
    // No commit syncs this file, so a power cut can lose it.
    std::fs::remove_file(folder.path(ACKNOWLEDGED)).unwrap();
    let (report, lost) = recover(&folder).await;
    assert_eq!(lost, 10);
    assert_has(&report, &["the last 10 commits", "actor probe/counter/a"]);
}

#[tokio::test]
async fn one_garbled_record_is_damage_if_it_was_acknowledged_and_else_is_dropped_and_logged() {
    let folder = killed_after_writes().await;
    flip_a_bit_in_the_last(1, &folder);
    assert_has(&folder.refusal(), &["store_damaged"]);

    std::fs::remove_file(folder.path(ACKNOWLEDGED)).unwrap();
    let answer = folder
        .start()
        .ok("POST", "probe/actors/counter/a/call/get", Value::Null)
        .await;
    assert_eq!(answer, WRITES - 1);
    assert_has(&folder.log(), &["dropped commit"]);
}

#[tokio::test]
async fn recovery_keeps_no_commit_that_follows_a_damaged_one() {
    let folder = killed_after_writes().await;
    change_file(&folder.path(LOG), |bytes| {
        let end = record_ends(bytes).into_iter().nth_back(49).unwrap();
        bytes[end - 9] ^= 1;
    });
    let (report, lost) = recover(&folder).await;
    assert_eq!(lost, 50);
    assert_has(&report, &["the last 50 commits", "actor probe/counter/a"]);
}

#[tokio::test]
async fn log_with_a_garbled_header_or_a_short_file_is_recovered_whole() {
    let folder = killed_after_writes().await;
    change_file(&folder.path(LOG), |bytes| {
        bytes[..24].fill(7);
        bytes.truncate(1 << 20);
    });
    let (report, lost) = recover(&folder).await;
    assert_eq!(lost, 0);
    assert_has(&report, &["No commit is lost"]);
}
