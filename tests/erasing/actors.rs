//! Erasing an actor.

use torpor_runtime::{Dimension, RunFilter, Status};

use super::scene::{self, CLASSES, DATA, NAME, SCORED, Scene, TOOL_FILE};
use super::search::{self, assert_has, assert_lacks, backup};
use super::{compacted, is_embedded, verified_audit, with_action};
use crate::runs::{self, list};
use crate::support::*;

const ALL: [&str; 3] = [NAME, DATA, TOOL_FILE];

#[tokio::test]
async fn actor_that_was_used_in_every_way_leaves_nothing_in_a_backup_or_the_compacted_folder() {
    let scene = Scene::new().await;
    let dir = tempfile::tempdir().unwrap();
    let mut runtime = TestRuntime::start_in(builder(), dir.path()).await.unwrap();
    scene.deploy(&runtime).await;
    let token = scene.play(&runtime, NAME, DATA).await;
    assert_has(&backup(&runtime).await, &ALL);
    runtime.restart().await.unwrap();
    if is_embedded() {
        let file = std::fs::read(dir.path().join("store/sled/db")).unwrap();
        assert_has(&search::blocks(&file), &ALL);
    }

    let app = runtime.app("probe");
    // The restart has emptied the app's log. This makes a line there.
    let poison = json!({"to": NAME, "texts": ["poison"]});
    runtime.probe("peer", NAME).ok("tell", poison).await;
    runtime.advance(5 * SECOND).await;
    let spent = app.spending().await.unwrap().spent_usd;
    let before = json!(verified_audit(&app).await).to_string();
    assert_has(before.as_bytes(), &[NAME, DATA]);
    assert_has(
        json!(app.logs(0).await.unwrap()).to_string().as_bytes(),
        &[NAME],
    );
    for class in CLASSES {
        runtime.probe(class, NAME).erase().await.unwrap();
    }

    assert_lacks(&backup(&runtime).await, &ALL);
    assert_lacks(
        json!(app.logs(0).await.unwrap()).to_string().as_bytes(),
        &ALL,
    );
    let audit = verified_audit(&app).await;
    assert_lacks(json!(audit).to_string().as_bytes(), &ALL);
    assert_eq!(with_action(&audit, "actor.erase").len(), CLASSES.len());
    let decision = with_action(&audit, "approval.decide")[0];
    assert_eq!(decision["details"]["comment"], "[erased]");

    let spending = app.spending().await.unwrap();
    assert_eq!(spending.spent_usd, spent);
    assert_eq!(spending.active_runs + spending.awaiting_runs, 0);
    let costs = app.costs(Dimension::Principal, None).await.unwrap();
    assert!(costs.iter().any(|cost| cost.name == "actor:erased"));
    let client = Client::of(&runtime).await;
    let request = client.http.get(format!("{}/v1/apps/probe", client.url));
    assert_eq!(
        Client::answer(request.bearer_auth(token)).await.unwrap().0,
        401
    );
    let friend = runtime.probe("peer", "friend");
    assert_eq!(friend.fields().await["heard"], json!(["hello"]));
    assert_eq!(friend.info().await.unwrap().dead_letters, 0);
    assert_eq!(runtime.probe("counter", "tally").fields().await["count"], 1);

    // No timer, retry or release brings anything back.
    runtime.advance(48 * HOUR).await;
    assert_lacks(&backup(&runtime).await, &ALL);
    assert_eq!(list(&runtime, RunFilter::default()).await.len(), 0);
    if is_embedded() {
        assert_lacks(&compacted(&runtime, dir.path()).await, &ALL);
        runtime.restart().await.unwrap();
        assert_eq!(
            runtime.probe("counter", "tally").ok("get", json!({})).await,
            1
        );
    }
}

#[tokio::test]
async fn erasure_spares_an_actor_whose_name_begins_the_same_and_the_artifacts_that_it_shares() {
    let runtime = start("[evaluators.length]\nstart = 'agent/grade'\nof = ['job']").await;
    let app = runtime.app("probe");
    let ops = json!({"ops": [{"step": scene::long("shared")}]});
    let mut pinned = Vec::new();
    for (name, own_bytes) in [("ann", 700), ("anna", 800)] {
        let run = runtime.probe(SCORED, name).start("script", &ops).await;
        run.unwrap().output::<Value>().await.unwrap();
        for bytes in [600, own_bytes] {
            let book = runtime.probe("book", name);
            let mut stored = book.ok("file", json!({"bytes": bytes})).await;
            pinned.push(stored[0].take().as_str().unwrap().to_owned());
        }
    }
    runtime.settle().await;
    let is_stored = async |position: usize| app.artifact(&pinned[position]).await.is_ok();

    let mistyped = runtime.probe("boook", "ann").erase().await.unwrap_err();
    assert_error(&mistyped, "not_found", &["no class `boook`"]);
    for class in [SCORED, "book"] {
        runtime.probe(class, "ann").erase().await.unwrap();
    }
    assert!(is_stored(0).await && !is_stored(1).await && is_stored(3).await);
    let left = list(&runtime, RunFilter::default()).await;
    let names: Vec<_> = left.iter().map(|run| run.name.as_str()).collect();
    assert_eq!(names, ["anna", "anna"]);
    let own = left.iter().find(|run| run.class == SCORED).unwrap();
    runtime.check_replay(&app.run(&own.id)).await.unwrap();
    let audit = verified_audit(&app).await;
    let ends = with_action(&audit, "run.end");
    let mut actors: Vec<_> = ends
        .iter()
        .map(|end| end["details"]["actor"].to_string())
        .collect();
    actors.sort();
    let expected = ["[erased]", "[erased]", "agent/anna", "job/anna"];
    assert_eq!(actors, expected.map(|actor| json!(actor).to_string()));

    runtime.probe("book", "anna").erase().await.unwrap();
    assert!(!is_stored(0).await && !is_stored(3).await);
}

#[tokio::test]
async fn erased_name_is_a_new_actor_whose_messages_arrive() {
    let runtime = start("").await;
    let sender = runtime.probe("peer", "a").idempotency_key("k");
    for text in ["first", "second"] {
        let tell = json!({"to": "b", "texts": [text], "id": "same"});
        sender.ok("tell", tell).await;
        runtime.settle().await;
        sender.erase().await.unwrap();
        assert_error(&sender.info().await.unwrap_err(), "not_found", &[]);
    }
    let heard = &runtime.probe("peer", "b").fields().await["heard"];
    assert_eq!(*heard, json!(["first", "second"]));
}

#[tokio::test]
async fn erasure_hides_its_actor_at_once_and_resumes_after_a_crash() {
    const RUNS: usize = 6;
    for entries in [1, 4] {
        let mut runtime = start("").await;
        let actor = runtime.probe("job", NAME);
        for _ in 0..RUNS {
            let input = json!({"ops": [{"step": scene::long(DATA)}, {"signal": "go"}]});
            actor.start("script", input).await.unwrap();
        }
        actor.ok("emit", json!({"topic": "t", "texts": []})).await;
        runtime.settle().await;

        // The erasure ends each run with one entry.
        runtime.crash_after(entries);
        actor.erase().await.unwrap_err();
        assert!(runtime.has_crashed());
        assert_has(&backup(&runtime).await, &[NAME, DATA]);
        assert_eq!(list(&runtime, RunFilter::default()).await.len(), 0);
        assert_error(&actor.info().await.unwrap_err(), "unavailable", &["erased"]);

        runtime.restart().await.unwrap();
        assert_eq!(list(&runtime, RunFilter::default()).await.len(), 0);
        runtime.settle().await;
        assert_lacks(&backup(&runtime).await, &[NAME, DATA]);
        let audit = verified_audit(&runtime.app("probe")).await;
        let [erased] = with_action(&audit, "actor.erase")[..] else {
            panic!("not one entry: {audit:#?}");
        };
        assert_eq!(erased["details"], json!({"class": "job", "runs": RUNS}));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn callers_during_an_erasure_see_the_old_actor_an_error_or_a_new_one() {
    let runtime = start("").await;
    let store = runtime.probe("store", "a");
    for _ in 0..50 {
        store.ok("step", json!({"padding": 0})).await;
    }
    let erasing = store.clone();
    let erasure = tokio::spawn(async move { erasing.erase().await });
    let mut last = 50;
    let mut restarts = 0;
    while !erasure.is_finished() || restarts == 0 {
        match store.call::<u64>("step", json!({"padding": 0})).await {
            Ok(1) => (last, restarts) = (1, restarts + 1),
            Ok(next) => {
                assert_eq!(next, last + 1);
                last = next;
            }
            Err(error) => assert_error(&error, "unavailable", &["being erased"]),
        }
    }
    erasure.await.unwrap().unwrap();
    assert_eq!(restarts, 1);
    assert_eq!(
        store.ok("steps", json!({})).await,
        json!([last, last, last])
    );
}

#[tokio::test]
async fn erasure_frees_a_slot_and_ends_the_wait_of_another_actors_run() {
    let runtime = start("[pools.gpu]\nslots = 1").await;
    let holder = runtime.probe("agent", NAME);
    let held = holder.start("occupy", ()).await.unwrap();
    runtime.settle().await;
    let next = runtime
        .probe("agent", "b")
        .start("occupy", ())
        .await
        .unwrap();
    let watcher = runs::script(&runtime, json!([{"join": held.id()}])).await;

    holder.erase().await.unwrap();
    next.signal("go", ()).await.unwrap();
    runs::output(&runtime, next.id()).await;
    runtime.advance(HOUR).await;
    let error = runs::failure(&runtime, &watcher, Status::Failed).await;
    assert!(error.message().contains("erased"), "{error}");
    assert_lacks(&backup(&runtime).await, &[NAME]);
}

#[tokio::test(flavor = "multi_thread")]
async fn only_an_admins_token_erases_and_the_command_line_does() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let client = Client::of(&runtime).await;
    let counter = runtime.probe("counter", "a");
    for (role, path, method, status) in [
        ("operator", "/actors/counter/a/erase", "POST", 403),
        ("admin", "", "DELETE", 403),
        ("admin", "/actors/counter/a/erase", "POST", 204),
    ] {
        counter.ok("increment", json!({})).await;
        let token = app
            .create_token(role.repeat(2).as_str(), scene::token_for(role), HOUR)
            .await;
        let url = format!("{}/v1/apps/probe{path}", client.url);
        let request = client.http.request(method.parse().unwrap(), url);
        let answer = Client::answer(request.bearer_auth(token.unwrap().token)).await;
        assert_eq!(answer.unwrap().0, status, "{role} {path}");
        assert_eq!(counter.info().await.is_ok(), status == 403);
    }

    let cli = |arguments: &[&str]| tokio::task::block_in_place(|| client.cli(arguments));
    let run = runs::script(&runtime, json!([])).await;
    assert!(
        cli(&["audit", "list", "probe", "--json"])
            .unwrap()
            .contains("job/a")
    );
    assert!(
        !cli(&["audit", "export", "probe"])
            .unwrap()
            .contains("job/a")
    );
    let run = format!("probe/{run}");
    cli(&["runs", "erase", &run]).unwrap();
    assert!(
        cli(&["runs", "erase", &run])
            .unwrap_err()
            .contains("no run")
    );
    cli(&["actors", "erase", "probe/job/a"]).unwrap();
    assert!(
        !cli(&["audit", "list", "probe", "--json"])
            .unwrap()
            .contains("job/a")
    );
    assert!(
        cli(&["delete-app", "probe"])
            .unwrap_err()
            .contains("--confirm probe")
    );
}
