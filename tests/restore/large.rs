//! Restores and copies that take many turns: with callers, writers and crashes in the middle.

use super::*;

const KEYS: usize = 12_000;

#[tokio::test(flavor = "multi_thread")]
async fn restore_that_a_crash_cuts_off_is_finished_and_never_seen_half_done() {
    let mut runtime = start("").await;
    let actor = runtime.probe("store", "a");
    fill(&actor, KEYS, 1).await;
    let bookmark = actor.bookmark().await.unwrap();
    let then = state(&actor).await;
    fill(&actor, KEYS + 500, 2).await;
    let later = state(&actor).await;

    let restore = async move { actor.restore(bookmark).await.map(drop) };
    crash_during(&mut runtime, restore, async |runtime| {
        let actor = runtime.probe("store", "a");
        !facts(&actor, "torpor.restored").await.is_empty()
    })
    .await;

    // The highest keys go back first and the lowest last, so a half-done restore would show here.
    let actor = runtime.probe("store", "a");
    let first_page = Paging::default().limit(1);
    let (keys, first) = tokio::join!(
        actor.ok("list", json!({"range": {"prefix": "1200"}})),
        actor.storage("", &first_page)
    );
    assert_eq!(keys, json!(["1200"]));
    assert_eq!(first.unwrap().items[0].value.len(), 1);
    assert!(state(&actor).await == then);

    let recorded = facts(&actor, "torpor.restored").await;
    let undo = recorded[0]["undo"].as_str().unwrap().into();
    actor.restore(RestorePoint::Bookmark(undo)).await.unwrap();
    assert!(state(&actor).await == later);
}

#[tokio::test(flavor = "multi_thread")]
async fn small_turn_that_deletes_far_more_than_a_turn_may_write_can_be_undone() {
    let runtime = start("").await;
    let actor = runtime.probe("store", "a");
    fill(&actor, 40, 600_000).await;
    let bookmark = actor.bookmark().await.unwrap();
    let then = storage(&actor).await;
    let limited = "[actors.store]\nlimits = { turn_writes = '64KiB' }";
    runtime.deploy(probe(limited)).await.unwrap();

    let keys: Vec<_> = then.keys().collect();
    assert_eq!(actor.ok("delete", json!({"keys": keys})).await, 40);
    let disk = actor.info().await.unwrap().disk;
    assert!(disk.data_bytes < 100 && disk.history_bytes > 24_000_000);
    actor.restore(bookmark).await.unwrap();
    assert!(storage(&actor).await == then);
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_as_of_a_time_is_exact_while_its_source_is_rewritten_and_cleared() {
    let runtime = start("").await;
    let source = runtime.probe("store", "source");
    fill(&source, KEYS, 1).await;
    put(&source, "k", "then").await;
    let then = state(&source).await;
    let at = runtime.now() + MINUTE;
    runtime.jump(2 * MINUTE);

    let rewrite = async {
        for size in 2..5 {
            fill(&source, 300, size).await;
        }
        source.ok("start-over", json!({"key": "new"})).await;
        fill(&source, 300, 9).await;
    };
    let copying = source.copy_to("copy", Some(RestorePoint::At(at)));
    let (copy, ()) = tokio::join!(copying, rewrite);
    let copy = copy.unwrap();
    assert!(state(&copy).await == then);
    assert_eq!(storage(&source).await.len(), 301);
    assert_eq!(facts(&copy, "torpor.copied").await[0]["as_of"], json!(at));
    assert_eq!(audited(&runtime, "actor.copy").await.len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn copy_whose_source_is_deleted_meanwhile_leaves_no_actor() {
    let runtime = start("").await;
    let app = runtime.app("probe");
    let before = app.disk_usage().await.unwrap().stored_bytes;
    let source = runtime.probe("store", "source");
    fill(&source, 3 * KEYS, 1).await;
    let delete = async {
        eventually("the copy has begun", async || {
            let actors = app.actors(None, &Paging::default()).await;
            actors.unwrap().items.len() == 2
        })
        .await;
        source.delete().await.unwrap();
    };
    let (copied, ()) = tokio::join!(source.copy_to("copy", None), delete);
    match copied {
        // On a very fast disk the copy can end first.
        Ok(copy) => {
            assert_eq!(storage(&copy).await.len(), 3 * KEYS);
            copy.delete().await.unwrap();
        }
        Err(error) => assert_error(&error, "gone", &["no copy was made"]),
    }
    let actors = app.actors(None, &Paging::default()).await.unwrap();
    assert!(actors.items.is_empty());
    assert_eq!(app.disk_usage().await.unwrap().stored_bytes, before);
}
