//! Compatibility with earlier releases: their data must open, and their interfaces must remain.
//! Each folder here records what one release stored and offered, and never changes.

mod deletion;
mod disk;
mod formats;
mod interfaces;
mod scene;

use std::path::{Path, PathBuf};
use std::process::Command;

use torpor_runtime::Status;

use self::scene::Outside;
use crate::runs::{info, launch, run};
use crate::support::*;

fn releases() -> Vec<PathBuf> {
    let entries = std::fs::read_dir(root().join("tests/releases"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let releases: Vec<_> = entries.filter(|path| path.is_dir()).collect();
    assert!(!releases.is_empty());
    releases
}

fn unpack(release: &Path) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    outcome(
        Command::new("tar")
            .arg("-xJf")
            .arg(release.join("stored.tar.xz"))
            .arg("-C")
            .arg(dir.path()),
    )
    .unwrap();
    dir
}

fn read_json(path: PathBuf) -> Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}

/// Describes the first part of `old` that `new` lacks. `new` may have more members and items.
fn first_missing(old: &Value, new: &Value) -> Option<String> {
    match (old, new) {
        (Value::Object(old), Value::Object(new)) => old.iter().find_map(|(name, old)| {
            let missing = new
                .get(name)
                .map_or(Some(" is gone".into()), |new| first_missing(old, new));
            missing.map(|rest| format!("/{name}{rest}"))
        }),
        (Value::Array(old), Value::Array(new)) => {
            let (index, old) = old
                .iter()
                .enumerate()
                .find(|(_, old)| new.iter().all(|new| first_missing(old, new).is_some()))?;
            Some(format!(
                "/{index}{}",
                first_missing(old, new.get(index).unwrap_or(&Value::Null))?
            ))
        }
        _ => (old != new).then(|| format!(" was {old}, and is {new}")),
    }
}

/// Release 0.1.0 listed an app's dead intents with `null` in place of their inputs.
fn without_withheld_inputs(path: &str, mut answer: Value) -> Value {
    if path.ends_with("/dead-intents") {
        for intent in answer["items"].as_array_mut().unwrap() {
            intent
                .as_object_mut()
                .unwrap()
                .retain(|name, value| name != "input" || !value.is_null());
        }
    }
    answer
}

/// Checks that each route answers as it did in the release, and that the waiting work ends the same
/// way.
async fn check(stored: &Path, builder: impl FnOnce(&Outside) -> Builder, data: &str) {
    let outside = Outside::start().await;
    let expected = read_json(stored.join("answers.json"));
    let runtime = TestRuntime::start_in(builder(&outside), stored.join(data))
        .await
        .unwrap();
    let client = Client::of(&runtime).await;
    for (path, answer) in expected["at first"].as_object().unwrap() {
        let answer = &without_withheld_inputs(path, answer.clone());
        assert_eq!(
            first_missing(answer, &client.ok("GET", path, Value::Null).await),
            None,
            "{path}"
        );
    }
    let ending = scene::finish(&runtime, &client, &outside, &expected["token"], stored).await;
    assert_eq!(
        first_missing(&expected["at last"], &ending)
            .or(first_missing(&ending, &expected["at last"])),
        None
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_data_folder_of_each_release_opens_whole_and_its_guest_and_waiting_work_go_on() {
    for release in releases() {
        check(unpack(&release).path(), Outside::builder, "data").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_alarm_that_died_under_a_release_is_listed() {
    for stored in releases().iter().map(|release| unpack(release)) {
        let outside = Outside::start().await;
        let runtime = TestRuntime::start_in(outside.builder(), stored.path().join("data"))
            .await
            .unwrap();
        let listed = async || {
            runtime
                .app("probe")
                .dead_alarms(&Paging::default())
                .await
                .unwrap()
                .items
        };
        eventually("the actors have been searched", async || {
            !listed().await.is_empty()
        })
        .await;
        let names: Vec<_> = listed().await.into_iter().map(|alarm| alarm.name).collect();
        assert_eq!(names, ["cracked"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_log_of_the_first_release_may_lack_a_request_and_a_timer_from_outside_steps() {
    let stored = unpack(&root().join("tests/releases/0.1.0"));
    let outside = Outside::start().await;
    let runtime = TestRuntime::start_in(outside.builder(), stored.path().join("data"))
        .await
        .unwrap();
    let client = Client::of(&runtime).await;
    let waiting = client
        .ok("GET", "probe/runs?active=true", Value::Null)
        .await;
    let is_stepped_fork = |run: &&Value| run["handler"] == "script" && !run["origin"].is_null();
    let old = waiting["items"]
        .as_array()
        .unwrap()
        .iter()
        .find(is_stepped_fork)
        .unwrap();
    let old = old["id"].as_str().unwrap();
    // The release's data has a run that spins, so the runtime never settles.
    let reaches = async |id: &str, status| {
        eventually("the run gets there", async || {
            info(&runtime, id).await.status == status
        })
        .await
    };
    let new = launch(&runtime, json!([{"step": "s"}, {"signal": "go"}])).await;
    reaches(&new, Status::Suspended).await;

    let mock = Mock::start(|_| Reply::Status(200)).await;
    let url = &mock.url;
    let manifest =
        format!("[vars]\nget_and_sleep_first = '{url}'\n[actors.job]\negress = ['{url}']");
    runtime.deploy(probe(&manifest)).await.unwrap();
    let error = run(&runtime, &new).migrate(None).await.unwrap_err();
    assert_error(&error, "replay_mismatch", &["request `GET"]);
    run(&runtime, old).migrate(None).await.unwrap();
    run(&runtime, old).signal("go", json!(null)).await.unwrap();
    reaches(old, Status::Completed).await;
    assert_eq!(mock.requests().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_backup_of_each_release_restores_whole() {
    for stored in releases().iter().map(|release| unpack(release)) {
        builder()
            .restore(stored.path().join("restored"), stored.path().join("backup"))
            .await
            .unwrap();
        check(stored.path(), Outside::builder, "restored").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_database_of_each_release_opens_whole() {
    for stored in releases().iter().map(|release| unpack(release)) {
        let database = Database::start();
        database.load_dump(&stored.path().join("postgres.sql"));
        check(
            stored.path(),
            |outside| {
                outside
                    .builder()
                    .postgres(&database.url)
                    .lease(600 * SECOND)
            },
            "node",
        )
        .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "it writes the folder of this version"]
async fn record() {
    let release = root()
        .join("tests/releases")
        .join(env!("CARGO_PKG_VERSION"));
    let dir = tempfile::tempdir().unwrap();
    std::fs::create_dir(&release).expect("a release is recorded once; raise the version");
    let stored = dir.path().join("stored");
    let outside = Outside::start().await;
    std::fs::create_dir(&stored).unwrap();
    let mut answers = scene::set(&outside, &dir.path().join("data"), &stored).await;

    let database = Database::start();
    builder()
        .postgres(&database.url)
        .restore(dir.path().join("node"), stored.join("backup"))
        .await
        .unwrap();
    database.client(
        "pg_dump",
        &[
            "--no-owner",
            "-f",
            stored.join("postgres.sql").to_str().unwrap(),
        ],
    );

    let outside = Outside::start().await;
    let runtime = TestRuntime::start_in(outside.builder(), dir.path().join("data"))
        .await
        .unwrap();
    let client = Client::of(&runtime).await;
    answers["at last"] =
        scene::finish(&runtime, &client, &outside, &answers["token"], &stored).await;
    std::fs::write(stored.join("answers.json"), format!("{answers:#}")).unwrap();
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "-cJf"])
        .arg(release.join("stored.tar.xz"))
        .arg("-C")
        .arg(stored)
        .arg(".");
    outcome(tar.env("XZ_OPT", "-9")).unwrap();
    interfaces::record(&release, &client).await;
}
